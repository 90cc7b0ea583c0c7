"""Seeded random patterns on random graphs, against an evaluator that tries every assignment."""

import random
import sys

import pytest

from geolayer.cluster.placement import ItemSet
from geolayer.cluster.policy import Policy, Residency
from geolayer_node.cypher.planning import joins
from geolayer_node.cypher.running import hints
from geolayer_node.cypher.semantics.comparison import group_key
from geolayer_node.reading import columnar_graph, item_graph
from tests.cypher import equivalents
from tests.cypher.equivalents import LOOKUPS, SOUGHT, STORABLE, bag
from tests.cypher.memory_graph import MemoryGraph
from tests.cypher.naive import Link, Question, random_model, random_question, random_search
from tests.cypher.scattered import scattering_nodes
from tests.support.inprocess import EVERYTHING, eventually

INDEXES = ("CREATE CONSTRAINT FOR (v:V) REQUIRE v.id IS UNIQUE", "CREATE INDEX FOR (v:V) ON (v.x)")


def use_tiny_batches(monkeypatch):
    """So that a small graph takes the paths that large ones do."""
    for name, module in list(sys.modules.items()):
        if name.startswith("geolayer_node.cypher.running.") and hasattr(module, "BATCH_ROWS"):
            monkeypatch.setattr(module, "BATCH_ROWS", 5)
    monkeypatch.setattr("geolayer_node.cypher.running.keys._SMALL", 1)
    monkeypatch.setattr("geolayer_node.cypher.running.ranking.STRIDE", 4)
    monkeypatch.setattr("geolayer_node.cypher.running.pacing.FIRST_BATCH_ROWS", 1)
    monkeypatch.setattr("geolayer_node.cypher.running.few.table.ROWS_MAX", 3)
    monkeypatch.setattr("geolayer_node.cypher.running.expanding._LOCAL_VERTICES_MAX", 2)
    monkeypatch.setattr("geolayer_node.cypher.running.aggregates._EDGE_BATCH_ROWS", 2)
    monkeypatch.setattr("geolayer_node.cypher.running.keys._SHARED_ROWS_MIN", 2)
    monkeypatch.setattr("geolayer_node.cypher.running.keys._SAMPLE_ROWS", 8)
    monkeypatch.setattr(hints, "_LOSSY_ROWS_MIN", 1)
    monkeypatch.setattr(hints, "_LOSSY_FACTOR", 1)


@pytest.mark.parametrize("seed", range(16))
def test_patterns_in_memory(seed, monkeypatch):
    rng, graph = random.Random(seed), MemoryGraph()
    model = random_model(rng, rng.randint(4, 7), rng.randint(5, 12))
    graph.query(model.creation())
    graph.all_local = seed % 7 < 3
    if seed % 2:
        use_tiny_batches(monkeypatch)
    if seed % 3:
        graph.analyse()
    if seed % 5 < 2:
        monkeypatch.setattr(joins, "_DETACHED_GAIN_MIN", 0)  # join whenever it is possible
    for statement in INDEXES if seed % 4 < 2 else ():
        graph.query(statement)
    questions = [random_question(rng, model) for _ in range(60)] + [
        random_search(rng, model) for _ in range(15)
    ]
    assert sum(bool(question.rows) for question in questions) > 25
    for question in questions:
        question.check(graph.query(question.text))


@pytest.mark.parametrize("seed", range(40))
def test_reach_without_listing_trails(seed):
    """A vertex reaches itself only around a cycle that is short enough."""
    rng, graph = random.Random(seed), MemoryGraph()
    model = random_model(rng, 7, rng.randint(4, 8))
    graph.query(model.creation())
    for direction in ("both", "out"):
        for span in ((1, 1), (1, 2), (1, 3), (1, 4), (0, 2), (1, None)):
            link = Link("", "a", "b", (), direction, span)
            pairs = {(start, end) for start in range(7) for _, end in link.trails(model, start)}
            text = f"MATCH {link.text('(a)', '(b)')} RETURN DISTINCT a.id, b.id"
            Question(text, [list(pair) for pair in pairs]).check(graph.query(text))


def random_copies(rng, vertices):
    copies = ItemSet()
    for facet in ("", ">R", "<R", ">S", "<S"):
        copies.add(facet, rng.sample(vertices, rng.randrange(len(vertices))))
    return rng.choice((copies, copies, copies, ItemSet(), EVERYTHING))


def random_policy(rng):
    """Some vertices may be copied nowhere, or to one other DC."""
    rules = [
        Residency(rng.choice(("*", "A", "B")), (home,), (home, rng.choice("abc")))
        for home in rng.sample("abc", 2)
    ]
    return Policy(tuple(rules[: rng.randint(0, 2)]))


def asking(client, consistency="session"):
    return lambda text, parameters: client.query(text, parameters, consistency=consistency).rows


@pytest.mark.parametrize("seed", range(3))
def test_patterns_from_any_dc_under_any_placement(seed, tmp_path, monkeypatch):
    rng = random.Random(seed)
    model = random_model(rng, 9, 16)
    if seed:
        use_tiny_batches(monkeypatch)
        monkeypatch.setattr(columnar_graph, "BATCH_MIN", 1)
        monkeypatch.setattr(item_graph, "_FACET_BY_FACET_MIN", 2)
    with scattering_nodes(tmp_path, 3, seed) as nodes:
        writer = nodes.connect(0)
        for statement in (*INDEXES[:seed], model.creation()):
            writer.query(statement)
        vertices = [vertex for (vertex,) in writer.query("MATCH (v) RETURN id(v)").rows]
        clients = [nodes.connect(shard, bookmark=writer.bookmark) for shard in range(3)]

        def ask_anywhere(text, parameters):
            return asking(rng.choice(clients), rng.choice(("session", "strong")))(text, parameters)

        # A page's order is that of its plan, which follows the statistics.
        eventually(lambda: all(nodes.graph(n).statistics().vertices_by_label.get("") == 9 for n in range(3)))
        rounds = 0
        for _ in range(3):
            copies = [random_copies(rng, vertices) for _ in range(3)]
            nodes.place(copies, rng.choice(("nearest", "stepwise")), random_policy(rng))
            for number in range(25):
                question = (random_question if number % 5 else random_search)(rng, model)
                level = rng.choice(("session", "strong"))
                result = rng.choice(clients).query(question.text, consistency=level)
                question.check(result.rows)
                rounds += result.stats.wan_rounds
            for _ in range(3):
                equivalents.check_pages(ask_anywhere, equivalents.unordered_statement(rng), 2)
            equivalents.check_span(ask_anywhere, rng)
        assert rounds > 0


def test_an_index_never_changes_an_answer(tmp_path):
    """Over values of every type, with indexes built before and after the data, and a unique key."""
    rng, reference = random.Random(0), MemoryGraph()
    creation = "UNWIND range(0, size($all) - 1) AS id CREATE (:%s {id: id, x: $all[id]})"
    distinct = list({group_key(value): value for value in STORABLE}.values())
    values_by_label = {"Plain": STORABLE, "Early": STORABLE, "Late": STORABLE, "Unique": distinct}
    with scattering_nodes(tmp_path, 2) as nodes:
        query = asking(nodes.connect(0))
        query("CREATE INDEX FOR (n:Early) ON (n.x)", {})
        query("CREATE CONSTRAINT FOR (n:Unique) REQUIRE n.x IS UNIQUE", {})
        for label, values in values_by_label.items():
            for ask in (query, reference.query):
                ask(creation % label, {"all": values})
        query("CREATE INDEX FOR (n:Late) ON (n.x)", {})
        for value in SOUGHT:
            parameters = {"v": value, "some": [value, *rng.sample(SOUGHT, 6)]}
            asked = [(LOOKUPS[0], label) for label in values_by_label]
            asked += [(text, rng.choice(list(values_by_label))) for text in rng.sample(LOOKUPS[1:], 2)]
            for text, label in asked:
                statement = text.replace("%s", label)
                expected = reference.query(statement, parameters)
                assert bag(query(statement, parameters)) == bag(expected), (statement, parameters)
