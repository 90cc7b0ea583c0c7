"""Random writes and placements against a model in plain dicts: every DC must show the model's graph."""

import random

import numpy as np
import pytest

from geolayer.cluster.placement import ItemSet, Rule
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import Hop, Lookahead, Pairs, Schema
from geolayer_node.reading import columnar_graph
from geolayer_node.storage import lists
from geolayer_node.transactions.runner import transact
from tests.support.inprocess import Nodes

FACETS = ["", ">A", "<A", ">B", "<B"]

WEIGHT_BY_ACTION = {
    "add vertex": 25,
    "set vertex": 10,
    "add edge": 50,
    "set edge": 6,
    "delete edge": 6,
    "delete vertex": 3,
}


class Model:
    def __init__(self, vertices=None, edges=None):
        self.vertices = dict(vertices or {})  # id: (labels, properties)
        self.edges = dict(edges or {})  # id: (source, type, target, properties)

    def change(self, tx, rng):
        (action,) = rng.choices(list(WEIGHT_BY_ACTION), WEIGHT_BY_ACTION.values())
        ids, weight = sorted(self.vertices), {"w": rng.random()}
        content = rng.sample("LM", rng.randint(0, 2)), {"k": rng.choice([1, 2, 2.5, "x"]), "pad": "p" * 150}
        if action == "add vertex" or not ids:
            self.vertices[tx.create_vertex(*content)] = content
        elif action == "set vertex":
            self.vertices[vertex := rng.choice(ids)] = content
            tx.update_vertex(vertex, *content)
        elif action == "add edge" or not self.edges:
            edge = rng.choice(ids[:3]), rng.choice("AB"), rng.choice(ids), rng.choice([{}, weight])
            self.edges[tx.create_edge(*edge)] = edge
        elif action == "set edge":
            edge = rng.choice(sorted(self.edges))
            self.edges[edge] = (*self.edges[edge][:3], weight)
            tx.update_edge(edge, *self.edges[edge])
        elif action == "delete edge":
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

    def _edges_along(self, hop):
        expected = {}
        for edge, (source, edge_type, target, properties) in self.edges.items():
            if edge_type in (hop.types or "AB"):
                if hop.direction != "out":
                    expected[target, edge] = source, "<" + edge_type, properties
                if hop.direction != "in":
                    expected[source, edge] = target, ">" + edge_type, properties
        return expected

    def _check_hop(self, graph, ids, hop):
        expected = self._edges_along(hop)
        owners = [vertex for vertex, _ in expected]
        assert graph.degrees(ids, hop).tolist() == [owners.count(vertex) for vertex in ids.tolist()]
        edges = graph.expand(ids, hop)
        assert described(ids, edges) == expected
        weights = [each.get("w") for each in edges.properties(np.arange(len(edges.ids)))]
        assert edges.column(np.arange(len(edges.ids)), "w").tolist() == weights
        assert [list(ends) for ends in graph.expand_few(ids.tolist(), hop, Lookahead())] == [
            edges.neighbours[edges.origins == position].tolist() for position in range(len(ids))
        ]

    def check_pairs(self, graph, rng):
        """Call it first, while `graph` has no whole lists at hand."""
        ids = sorted(self.vertices)
        for hop in (Hop(("A",), "both"), Hop(("B",), "out"), Hop((), "in")):
            drawn = {(rng.choice(ids[:4]), rng.choice(ids)) for _ in range(30)}
            pairs = Pairs(*np.array(sorted(drawn)).T)
            if hop.types == ("A",):
                graph.prefetch([], [(hop, pairs)])
            sources = np.unique(pairs.sources)
            found = described(sources, graph.expand(sources, hop, pairs=pairs))
            assert between(found, drawn) == between(self._edges_along(hop), drawn)


def described(vertices, found):
    """By vertex and edge: the neighbour, the facet and the properties."""
    names = zip(vertices[found.origins].tolist(), found.ids.tolist(), strict=True)
    facets = [found.facets[code] for code in found.facet_codes]
    ends = zip(found.neighbours.tolist(), facets, found.properties(np.arange(len(found.ids))), strict=True)
    edges = dict(zip(names, ends, strict=True))
    assert len(edges) == len(found.ids)
    return edges


def between(edges, pairs):
    return {(vertex, edge): end for (vertex, edge), end in edges.items() if (vertex, end[0]) in pairs}


def random_copies(model, rng):
    copies = ItemSet(rng.choice([set(), set(), {Rule(facet=rng.choice(FACETS))}, {Rule()}]))
    for facet in FACETS:
        copies.add(facet, [vertex for vertex in model.vertices if rng.random() < 0.4])
    return copies


@pytest.mark.parametrize(("seed", "columnar_from"), [(0, 1), (1, 10), (2, 1000)])
def test_every_dc_shows_the_model_now_and_in_the_past(tmp_path, monkeypatch, seed, columnar_from):
    monkeypatch.setattr(lists, "CHUNK_ENTRIES_MAX", 4)
    monkeypatch.setattr(lists, "LONG_LIST_CHUNKS", 3)
    monkeypatch.setattr(columnar_graph, "BATCH_MIN", columnar_from)
    rng, history = random.Random(seed), [(0, Model())]
    with Nodes(tmp_path, 3) as nodes:
        nodes.transact(0, lambda tx: tx.alter_schema(Schema(indexes=(("L", "k"),))))
        for step in range(20):

            def work(tx, step=step):
                model, own_rng = Model(**vars(history[-1][1])), random.Random(f"{seed}/{step}")
                for _ in range(16):
                    model.change(tx, own_rng)
                model.check_pairs(tx, own_rng)
                model.check(tx)  # a transaction sees its own writes
                return model

            outcome = transact(nodes[rng.randrange(3)].gateway, work, Budget.of_seconds(60))
            history.append((outcome.ts, outcome.result))
            if step % 5 == 2:
                nodes.place(
                    [random_copies(outcome.result, rng) for _ in range(3)], rng.choice(["stepwise", "random"])
                )
            for ts, model in (history[-1], rng.choice(history[1:])):
                graph = columnar_graph.graph_at(nodes[rng.randrange(3)].sources, ts, Budget.of_seconds(60))
                model.check_pairs(graph, rng)
                model.check(graph)
        assert len(history[-1][1].edges) > 30
