"""What the planner chooses, and how often a plan calls the graph."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from geolayer_node.cypher import prepare
from tests.cypher.memory_graph import MemoryGraph


def shop(customers, stores):
    graph = MemoryGraph()
    graph.query("CREATE CONSTRAINT FOR (c:Customer) REQUIRE c.id IS UNIQUE")
    graph.query("UNWIND range(1, $n) AS id CREATE (:Store {id: id})", {"n": stores})
    graph.query(
        """UNWIND range(1, $n) AS id MATCH (s:Store {id: id % $stores + 1})
           CREATE (:Customer {id: id})-[:BUYS_AT]->(s)""",
        {"n": customers, "stores": stores},
    )
    graph.analyse()
    graph.calls.clear()
    return graph


def operators(graph, text):
    return [line.split()[0] for line in prepare(text).explain(graph)]


def test_the_start_follows_the_statistics():
    statement = prepare("MATCH (c:Customer)-[:BUYS_AT]->(s:Store) RETURN c, s")
    assert statement.explain(shop(200, 2))[0] == "Scan (s:Store)"
    assert statement.explain(shop(2, 200))[0] == "Scan (c:Customer)"


def test_a_pattern_with_a_better_start_of_its_own_is_joined():
    graph = shop(2000, 100)
    text = """
        MATCH (c:Customer) WITH DISTINCT c
        MATCH (c)-[:BUYS_AT]->(:Store)<--(:Customer {id: 7}) RETURN count(c)
    """
    assert operators(graph, text)[:4] == ["Scan", "Distinct", "Join", "IndexSeek"]
    assert graph.query(text) == [[19]]


def test_a_new_index_changes_the_plan():
    graph, text = shop(5, 200), "MATCH (s:Store) WHERE s.id = $id RETURN s"
    assert operators(graph, text)[0] == "Scan"
    graph.query("CREATE INDEX FOR (s:Store) ON (s.id)")
    assert operators(graph, text)[0] == "IndexSeek"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("MATCH (s:Store)<--(c:Customer {id: 1}) RETURN s", "IndexSeek Expand Filter Return"),
        ("MATCH (s) WHERE s:Store RETURN count(*)", "CountVertices Aggregate Return"),
        ("MATCH (:Customer {id: 1})-[r]->() RETURN count(r)", "IndexSeek CountEdges Aggregate Return"),
        ("MATCH (c:Customer) RETURN c.a ORDER BY c.id LIMIT 3", "Scan Top Limit Project Return"),
        ("MATCH (:Customer {id: 1})-[*]-(x) RETURN DISTINCT x", "IndexSeek Reach Distinct Return"),
        ("UNWIND $ids AS id MATCH (s:Store {id: id}) RETURN s", "Unwind HashJoin Return"),
        (
            "MATCH (a:Customer {id: 1})-[r:KNOWS]->(b:Customer {id: $id}) RETURN r",
            "Prefetch IndexSeek IndexSeek ExpandInto Return",
        ),
        ("MATCH (a:Customer {id: 1}) MATCH (b:Customer {id: a.twin}) RETURN b", "IndexSeek IndexSeek Return"),
        ("MATCH (n) WHERE id(n) = $id RETURN n", "IdSeek Filter Return"),
    ],
)
def test_shortcuts(text, expected):
    assert operators(shop(200, 20), text) == expected.split()


@pytest.mark.parametrize(
    "text",
    [
        "MATCH (c:Customer) OPTIONAL MATCH (c)-->(s) WHERE s.id > 1 RETURN c, s",
        "MATCH (c:Customer) WHERE (c)-->(:Store {id: 1}) OR NOT EXISTS { (c)-->()<--() } RETURN c.id",
        "MATCH (c:Customer) RETURN [(c)-->(s) | s {.id, customers: COUNT { (s)<--() }}]",
        "MATCH p = (:Customer)-[*2]-() RETURN [n IN nodes(p) | labels(n)], p",
        "MATCH (c:Customer) WITH collect(c) AS all RETURN any(c IN all WHERE c.id < 0), [c IN all | c['id']]",
        "MATCH (c:Customer) WITH collect(c) AS all RETURN size(all), {all: all}",
        "MATCH (c:Customer) MERGE (same:Customer {id: c.id}) RETURN same",
    ],
)
def test_calls_to_the_graph_do_not_grow_with_the_rows(text):
    small, large = shop(10, 2), shop(100, 2)
    assert small.query(text) and large.query(text)
    assert large.calls.total() <= small.calls.total() + 1


def test_a_limit_reads_few_edges(monkeypatch):
    graph, limits = shop(50, 1), []
    expand = graph.expand

    def noting_the_limit(vertices, hop, *rest):
        limits.append(hop.limit)
        return expand(vertices, hop, *rest)

    monkeypatch.setattr(graph, "expand", noting_the_limit)
    assert (
        len(graph.query("MATCH (s:Store) WITH s LIMIT 1 MATCH (s)<--(c) RETURN c SKIP 2 LIMIT $n", {"n": 3}))
        == 3
    )
    assert limits == [5]


def test_one_statement_runs_in_many_threads():
    graph, text = shop(40, 4), "MATCH (:Customer {id: $id})-->(s)<--(other) RETURN s.id, count(other)"
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda number: graph.query(text, {"id": number}), range(1, 41)))
    assert answers == [[[number % 4 + 1, 9]] for number in range(1, 41)]
