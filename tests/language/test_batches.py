"""CALL { } IN TRANSACTIONS, reading a snapshot that its batches do not change."""

from copy import deepcopy

import pytest

from geolayer.errors import QueryError
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher import Facilities, prepare
from tests.cypher.memory_graph import MemoryGraph

DIVIDING = (
    "UNWIND [1, 2, 0, 4, 5] AS n CALL (n) { CREATE (x:X {n: n, m: 20 / n}) RETURN x.m AS m } IN TRANSACTIONS"
)


def run(graph, text, memory_bytes=1 << 28):
    """Each transaction runs twice, as after a conflict."""

    def transact(work):
        work(deepcopy(graph))
        return graph.transact(work)

    statement, budget = prepare(text), Budget.of_seconds(600, memory_bytes)
    assert statement.commits_in_batches
    pages = statement.run(deepcopy(graph), {"size": 2}, budget, Facilities(transact=transact))
    return [row for page in pages for row in page]


def stored(graph):
    return graph.query("MATCH (x:X) WITH x ORDER BY x.n RETURN collect(x.n)")[0][0]


def test_each_batch_commits_and_later_clauses_see_it():
    graph = MemoryGraph()
    rows = run(
        graph,
        "UNWIND range(1, 5) AS n CALL (n) { CREATE (x:X {n: n}) RETURN x } IN TRANSACTIONS OF $size ROWS "
        "MATCH (y:X {n: x.n + 1}) CALL (x, y) { CREATE (x)-[:NEXT]->(y) } IN 2 CONCURRENT TRANSACTIONS "
        "RETURN y.n, COUNT { (y)--() }",
    )
    assert rows == [[2, 2], [3, 2], [4, 2], [5, 1]]
    assert graph.calls["transact"] == 3 + 1 + 1 + 1
    assert graph.counters.nodes_created == 5


def test_a_failure_keeps_the_batches_before_it_and_says_so():
    graph = MemoryGraph()
    with pytest.raises(QueryError, match=r"column 65: division by zero.*and stay: 1\."):
        run(graph, f"{DIVIDING} OF 2 ROWS RETURN m")
    assert stored(graph) == [1, 2]


@pytest.mark.parametrize(
    ("mode", "last", "kept"),
    [("CONTINUE", [4, True, True], [1, 2, 5]), ("BREAK", [None, False, False], [1, 2])],
)
def test_errors_can_be_reported_instead(mode, last, kept):
    graph = MemoryGraph()
    rows = run(
        graph, f"{DIVIDING} OF 2 ROWS ON ERROR {mode} REPORT STATUS AS s RETURN m, s.started, s.committed"
    )
    assert rows == [[20, True, True], [10, True, True], [None, True, False], [None, True, False], last]
    assert stored(graph) == kept


def test_a_batch_sees_what_earlier_ones_did_to_its_rows():
    graph = MemoryGraph()
    graph.query("CREATE ()-[:R {n: 0}]->()")
    repeated = "MATCH (a)-[r]->() UNWIND [1, 2, 3] AS i"
    assert (
        run(graph, f"{repeated} CALL (r, i) {{ SET r.n = r.n + i }} IN TRANSACTIONS OF 1 ROW RETURN r.n")
        == [[6]] * 3
    )
    run(graph, f"{repeated} CALL (a, r) {{ DELETE r, a }} IN TRANSACTIONS OF 1 ROW")
    assert (graph.counters.nodes_deleted, graph.counters.relationships_deleted) == (1, 1)


def test_a_batch_gives_its_memory_back():
    graph = MemoryGraph()
    text = "x" * 8000
    run(
        graph,
        f"UNWIND range(1, 200) AS n CALL (n) {{ CREATE (:X {{n: n, s: '{text}'}}) }} "
        "IN TRANSACTIONS OF 50 ROWS",
        1 << 20,
    )
    assert len(stored(graph)) == 200


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("CREATE (a) CALL { CREATE () } IN TRANSACTIONS", "after a clause that writes"),
        ("CALL { CALL { CREATE () } IN TRANSACTIONS }", "inside a subquery"),
        ("CALL { CREATE () } IN TRANSACTIONS OF 0 ROWS", "at least 1"),
        ("CALL { CREATE () } IN TRANSACTIONS REPORT STATUS AS s", "needs ON ERROR"),
    ],
)
def test_what_cannot_be_batched_is_refused(text, message):
    graph = MemoryGraph()
    with pytest.raises(QueryError, match=message):
        run(graph, text)
    assert not graph.vertices


def test_it_is_refused_inside_a_transaction():
    with pytest.raises(QueryError, match="in an implicit transaction"):
        list(prepare("CALL { CREATE () } IN TRANSACTIONS").run(MemoryGraph(), {}, Budget.of_seconds(600)))
