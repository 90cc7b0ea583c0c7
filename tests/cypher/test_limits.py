"""A runaway or oversized statement ends with a clear error."""

import threading
import time

import pytest

from geolayer.errors import Cancelled, DeadlineExceeded, Error, LimitExceeded
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher import Statement, prepare
from tests.cypher.memory_graph import MemoryGraph
from tests.support.inprocess import Nodes, eventually

CLIQUE = """
    UNWIND range(1, 30) AS n CREATE (v:V {id: n}) WITH collect(v) AS all
    UNWIND all AS a UNWIND all AS b CREATE (a)-[:E]->(b)
"""
ENDLESS = """
    MATCH (a), (b), (c), (d), (e), (f), (g), (h)
    WHERE a.id + b.id + c.id + d.id + e.id + f.id + g.id + h.id < 0 RETURN a
"""
WIDE = "WITH " + ", ".join(f"1 AS a{n}" for n in range(3000))
PATIENCE_S = 600  # each of these would run for hours


@pytest.fixture(scope="module")
def graph():
    graph = MemoryGraph()
    graph.query(CLIQUE)
    return graph


@pytest.mark.parametrize(
    "text",
    [
        ENDLESS,
        "MATCH (:V {id: 1})-[*..9]-(b) RETURN count(*)",
        "WITH range(1, 100000) AS xs UNWIND xs AS a UNWIND xs AS b UNWIND xs AS c RETURN sum(a % 2)",
        "WITH range(1, 100000) AS xs RETURN any(a IN xs WHERE any(b IN xs WHERE any(c IN xs WHERE c < 0)))",
        "WITH range(1, 100000) AS xs RETURN reduce(s = 0, a IN xs | reduce(t = s, b IN xs | t + 1))",
        "WITH range(1, 100000) AS xs UNWIND xs AS a RETURN count(xs + a = xs + 0)",
        "WITH range(1, 100000) AS xs UNWIND xs AS a RETURN count(a + 0.5 IN xs)",
        "MATCH p = shortestPath((:V {id: 1})-[*..9]-(:V {id: 2})) WHERE length(p) > 10 RETURN p",
    ],
)
def test_the_deadline_or_the_memory_cap_ends_it(graph, text):
    with pytest.raises((DeadlineExceeded, LimitExceeded)):
        graph.query(text, budget=Budget.of_seconds(0.2, 128 << 20))


@pytest.mark.parametrize(
    "text",
    [
        "RETURN range(0, 9223372036854775807)",
        "RETURN " + ", ".join(f"range({n}, 200000)" for n in range(40)),
        "RETURN reduce(s = 'a', n IN range(1, 60) | s + s)",
        "RETURN reduce(s = [1], n IN range(1, 60) | s + s)",
        "RETURN reduce(s = [1], n IN range(1, 60) | s || s)",
        "RETURN reduce(s = [], n IN range(1, 60) | [s, s])",
        "RETURN reduce(s = {}, n IN range(1, 60) | {a: s, b: s})",
        "RETURN reduce(s = 'aa', n IN range(1, 9) | replace(s, 'a', s))",
        "WITH range(1, 50000) AS xs RETURN [x IN xs | xs]",
        "WITH range(1, 50000) AS xs UNWIND xs AS x RETURN xs[x..]",
        "MATCH (a), (b), (c), (d), (e), (f) RETURN a, f ORDER BY a.id",
        "MATCH (a), (b), (c), (d), (e), (f) RETURN collect(f)",
        "MATCH (a), (b), (c), (d), (e), (f) RETURN count(*), a, b, c, d, e, f",
        "MATCH (a), (b), (c), (d), (e), (f) WITH DISTINCT a, b, c, d, e, f RETURN count(*)",
        "MATCH (a), (b), (c), (d), (e), (f) SET a.x = 1",
        "MATCH (:V {id: 1})-[*]-(b) RETURN count(*)",
    ],
)
def test_the_memory_cap_ends_it(graph, text):
    with pytest.raises(LimitExceeded, match="32 MiB"):
        graph.query(text, budget=Budget.of_seconds(PATIENCE_S, 32 << 20))


@pytest.mark.parametrize(
    "text",
    [
        "CREATE()" * 32000,
        WIDE + " WITH DISTINCT *" * 98 + " RETURN 1",
        WIDE + " RETURN [" + "[x IN []], " * 18000 + "1]",
        "MATCH (n) WHERE n" + "".join(f":L{n}" for n in range(30000)) + " RETURN n",
        "WITH {} AS x RETURN DISTINCT x ORDER BY " + "[" * 95 + "x{.*}," * 1300 + "x" + "]" * 95,
    ],
    ids=["clauses", "columns", "loops", "labels", "sort key"],
)
def test_the_deadline_ends_parsing_and_binding(text):
    """Each of these is within the limits, and takes seconds."""
    started_s = time.process_time()
    with pytest.raises(DeadlineExceeded):
        prepare(text, Budget.of_seconds(0.3))
    assert time.process_time() - started_s < 2


def test_a_statement_is_cached_whatever_the_budget():
    text = "RETURN 'prepared only here'"
    with pytest.raises(DeadlineExceeded):
        prepare(text, Budget.of_seconds(-1))
    assert prepare(text, Budget.of_seconds(PATIENCE_S)) is prepare(text)


def test_memory_is_given_back(graph):
    budget = Budget.of_seconds(PATIENCE_S, 64 << 20)
    text = """
        MATCH (a)-[*1..2]->(b) WITH a, collect(DISTINCT b) AS near, range(1, 50000) AS xs ORDER BY a.id
        MATCH p = shortestPath((a)-[*]-(:V {id: 1})) RETURN DISTINCT length(p), size(near), size(xs)
    """
    assert graph.query(text, budget=budget) == [[1, 30, 50000]]
    assert budget.memory_bytes == 0


def test_rows_stream_and_cancelling_stops_them(graph):
    budget = Budget.of_seconds(PATIENCE_S, 32 << 20)
    batches = prepare("MATCH (a), (b), (c), (d), (e), (f), (g) RETURN g.id").run(graph, {}, budget)
    assert next(batches)
    budget.cancelled = True
    with pytest.raises(Cancelled):
        next(batches)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("RETURN " + "(" * 5000 + "1" + ")" * 5000, "line 1, column 108.*100 levels"),
        ("RETURN " + "[" * 5000, "100 levels"),
        ("RETURN " + "NOT " * 5000 + "true", "100 levels"),
        ("RETURN 1" + " + 1" * 5000, "100 levels"),
        ("RETURN $a" + ".b" * 5000, "100 levels"),
        ("MATCH " + "(" * 5000, "100 levels"),
        ("RETURN " + "EXISTS { RETURN " * 5000, "100 levels"),
        ("FOREACH (x IN [] | " * 5000, "100 clauses"),
        ("WITH 1 AS a " * 101 + "RETURN a", "100 clauses"),
        ("MATCH ()" + "-->()" * 32 + " RETURN 1", "64 vertices and edges"),
        ("RETURN '" + "a" * 300000 + "'", "262,144"),
        ("RETURN reduce(s = [], n IN range(1, 200) | [s])", "100 levels"),
    ],
    ids=lambda value: value[:30],
)
def test_a_stated_limit_is_named(graph, text, message):
    with pytest.raises(LimitExceeded, match=message):
        graph.query(text)


@pytest.mark.parametrize(
    "text",
    [
        "RETURN size(" + "[" * 97 + "1" + "]" * 97 + ")",
        "RETURN 1" + " * 1" * 97,
        "RETURN " + "coalesce(" * 97 + "1" + ")" * 97,
        "WITH 1 AS a " + "WITH DISTINCT a + 0 AS a ORDER BY a LIMIT 1 WHERE a > 0 " * 98 + "RETURN a",
        "RETURN CASE WHEN " + " OR ".join(["false"] * 5000) + " THEN 0 ELSE 1 END",
        "OPTIONAL MATCH ()" + "-[:NONE]->()" * 31 + " RETURN 1",
    ],
    ids=lambda value: value[:30],
)
def test_a_statement_just_within_the_limits_runs(graph, text):
    assert graph.query(text) == [[1]]


def test_a_regular_expression_cannot_run_away(graph):
    assert graph.query("RETURN $text =~ '(a+)+b'", {"text": "a" * 10000}) == [[False]]


def test_other_clients_are_served_while_a_query_runs_away(tmp_path, monkeypatch):
    errors, budgets, run = [], [], Statement.run

    def noting_the_budget(statement, graph, parameters, budget, *rest):
        if statement.text == ENDLESS:
            budgets.append(budget)
        return run(statement, graph, parameters, budget, *rest)

    def run_away(client):
        try:
            client.query(ENDLESS, timeout=PATIENCE_S)
        except Error as error:
            errors.append(error)

    monkeypatch.setattr(Statement, "run", noting_the_budget)
    with Nodes(tmp_path, 1) as nodes:
        other = nodes.connect(0)
        other.query(CLIQUE)
        thread = threading.Thread(target=run_away, args=(nodes.connect(0, bookmark=other.bookmark),))
        thread.start()
        eventually(lambda: budgets)
        for _ in range(3):
            assert other.query("MATCH (v:V) RETURN count(v)").rows == [[30]]
        assert thread.is_alive()
        budgets[-1].deadline_s = 0
        thread.join()
    assert [type(error) for error in errors] == [DeadlineExceeded]
