"""Random writes and placements against a model in plain dicts: every DC must show the model's graph."""

import random

import numpy as np
import pytest

from geolayer.budget import Budget
from geolayer.placement import ItemSet, Rule
from geolayer_node.graph import Hop, Lookahead, Schema
from geolayer_node.reading import columnar_graph
from geolayer_node.storage import lists
from tests.support.inprocess import EVERYTHING, Nodes

FACETS = ["", ">A", "<A", ">B", "<B"]


class Model:
    def __init__(self, vertices=None, edges=None):
        self.vertices = dict(vertices or {})  # id: (labels, properties)
        self.edges = dict(edges or {})  # id: (source, type, target, properties)

    def change(self, tx, rng):
        action, ids = rng.random(), sorted(self.vertices)
        content = rng.sample("LM", rng.randint(0, 2)), {"k": rng.choice([1, 2, 2.5, "x"]), "pad": "p" * 150}
        if action < 0.25 or not ids:
            self.vertices[tx.create_vertex(*content)] = content
        elif action < 0.35:
            self.vertices[vertex := rng.choice(ids)] = content
            tx.update_vertex(vertex, *content)
        elif action < 0.85 or not self.edges:
            edge = rng.choice(ids[:3]), rng.choice("AB"), rng.choice(ids), rng.choice([{}, {"w": action}])
            self.edges[tx.create_edge(*edge)] = edge
        elif action < 0.91:
            edge = rng.choice(sorted(self.edges))
            self.edges[edge] = (*self.edges[edge][:3], {"w": action})
            tx.update_edge(edge, *self.edges[edge])
        elif action < 0.97:
            edge = rng.choice(sorted(self.edges))
            tx.delete_edge(edge, *self.edges.pop(edge)[:3])
        else:
            del self.vertices[vertex := rng.choice(ids)]
            tx.delete_vertex(vertex)
            for edge in [edge for edge, (a, _, b, _) in self.edges.items() if vertex in (a, b)]:
                tx.delete_edge(edge, *self.edges.pop(edge)[:3])

    def check(self, graph):
        ids = np.array(sorted(self.vertices), np.int64)
        ahead = Lookahead(keys=("k",), hops=(Hop(("A",), "both", Lookahead(keys=("k",)), 1, 2),))
        assert graph.column(ids, "k", ahead).tolist() == [self.vertices[v][1]["k"] for v in ids.tolist()]
        assert [(list(r.labels), r.properties) for r in graph.records(ids)] == [
            self.vertices[v] for v in ids.tolist()
        ]
        labelled = [v for v in ids.tolist() if "L" in self.vertices[v][0]]
        assert sorted(graph.scan("").tolist()) == ids.tolist()
        assert sorted(graph.scan("L").tolist()) == labelled == ids[graph.has_label(ids, "L")].tolist()
        assert graph.count("L") == len(labelled)
        assert sorted(graph.seek("L", "k", [2.0])[0].tolist()) == [
            v for v in labelled if self.vertices[v][1]["k"] == 2
        ]
        for hop in (Hop(("A",), "out"), Hop(("B", "A"), "in"), Hop((), "both")):
            self._check_hop(graph, ids, hop)

    def _check_hop(self, graph, ids, hop):
        expected = {}
        for edge, (source, edge_type, target, properties) in self.edges.items():
            if edge_type in (hop.types or "AB"):
                if hop.direction != "out":
                    expected[target, edge] = source, "<" + edge_type, properties
                if hop.direction != "in":
                    expected[source, edge] = target, ">" + edge_type, properties
        owners = [vertex for vertex, _ in expected]
        assert graph.degrees(ids, hop).tolist() == [owners.count(vertex) for vertex in ids.tolist()]
        found = graph.expand(ids, hop)
        facets = [found.facets[code] for code in found.facet_codes]
        ends = zip(
            found.neighbours.tolist(), facets, found.properties(np.arange(len(found.ids))), strict=True
        )
        assert len(found.ids) == len(expected)
        assert (
            dict(zip(zip(ids[found.origins].tolist(), found.ids.tolist(), strict=True), ends, strict=True))
            == expected
        )


def random_copies(model, rng):
    copies = (
        rng.choice([ItemSet(), ItemSet(), ItemSet({Rule(facet=rng.choice(FACETS))}), EVERYTHING]) | ItemSet()
    )
    for facet in FACETS:
        copies.add(facet, [vertex for vertex in model.vertices if rng.random() < 0.4])
    return copies


@pytest.mark.parametrize("seed", range(3))
def test_every_dc_shows_the_model_now_and_in_the_past(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(lists, "CHUNK_ENTRIES_MAX", 4)
    monkeypatch.setattr(columnar_graph, "BATCH_MIN", [1, 10, 1000][seed])
    rng, history = random.Random(seed), [(0, Model())]
    with Nodes(tmp_path, 3) as nodes:
        nodes.transact(0, lambda tx: tx.alter_schema(Schema(indexes=(("L", "k"),))))
        for step in range(40):

            def work(tx, step=step):
                model, own_rng = Model(**vars(history[-1][1])), random.Random(f"{seed}/{step}")
                for _ in range(8):
                    model.change(tx, own_rng)
                model.check(tx)  # a transaction sees its own writes
                return model

            outcome = nodes[rng.randrange(3)].transact(work, Budget.of_seconds(60))
            history.append((outcome.ts, outcome.result))
            if step % 8 == 3:
                nodes.place(
                    [random_copies(outcome.result, rng) for _ in range(3)], rng.choice(["stepwise", "random"])
                )
            for ts, model in (history[-1], rng.choice(history[1:])):
                model.check(nodes[rng.randrange(3)].graph(ts, Budget.of_seconds(60)))
        assert len(history[-1][1].edges) > 30
