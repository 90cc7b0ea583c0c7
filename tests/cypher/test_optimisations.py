"""No shortcut changes an answer, or makes the work grow faster."""

import math
import random
from collections import Counter, defaultdict

import pytest

from geolayer.errors import QueryError
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher import prepare
from geolayer_node.cypher.running import pacing
from geolayer_node.cypher.running.few import plan as list_plan
from geolayer_node.cypher.running.few.table import Declined, Table
from geolayer_node.cypher.semantics.comparison import group_key, order_key
from tests.cypher import equivalents
from tests.cypher.equivalents import SOUGHT, STORABLE
from tests.cypher.memory_graph import MemoryGraph
from tests.cypher.naive import random_model
from tests.cypher.test_random_patterns import INDEXES, use_tiny_batches


def random_graph(rng, vertices, edges):
    graph = MemoryGraph()
    for statement in (random_model(rng, vertices, edges).creation(), *INDEXES):
        graph.query(statement)
    return graph


def outcome(graph, text, parameters):
    try:
        return repr(graph.query(text, parameters))
    except QueryError as error:
        return error.detail, error.line, error.column


def decline(*_):
    raise Declined


@pytest.mark.parametrize("seed", range(4))
def test_lists_and_batches_give_the_same_rows_in_the_same_order(seed, monkeypatch):
    rng = random.Random(seed)
    graph, ended_on_lists, run = random_graph(rng, 6, 24), [], list_plan.ListPlan.run
    graph.all_local = seed % 3 == 0
    if seed % 2:
        monkeypatch.setattr("geolayer_node.cypher.running.few.table.ROWS_MAX", 3)

    def noting_the_end(plan, state):
        done, rows = run(plan, state)
        ended_on_lists.append(done > 2 and isinstance(rows, Table) and rows.size > 0)
        return done, rows

    monkeypatch.setattr(list_plan.ListPlan, "run", noting_the_end)
    for _ in range(80):
        graph.query("MATCH (n) SET n.any = $all[n.id]", {"all": rng.choices([*STORABLE, None], k=6)})
        text, parameters = (
            equivalents.small_statement(rng),
            {"v": rng.choice(SOUGHT), "some": rng.sample(SOUGHT, 3)},
        )
        on_lists = outcome(graph, text, parameters)
        with monkeypatch.context() as patch:
            patch.setattr(list_plan, "_compile", decline)
            patch.setattr(list_plan.ListPlan, "_two_hops", decline)
            assert outcome(graph, text + " // planned anew", parameters) == on_lists, (text, parameters)
    assert sum(ended_on_lists) > 5


@pytest.mark.parametrize("hops", ["-[:R]->(b)-[:R]->", "-[:R]->(b:V)<-[:R]-", "<-[:R]-(b)-[:R]->"])
def test_two_hops_on_lists_use_no_edge_twice(hops, monkeypatch):
    graph = MemoryGraph()
    graph.query(INDEXES[0])
    graph.query(
        """CREATE (a:V {id: 0}), (b:V {id: 1}), (a)-[:R]->(a), (a)-[:R]->(a), (b)-[:R]->(b),
                  (a)-[:R]->(b), (a)-[:R]->(b), (b)-[:R]->(a)"""
    )
    text = f"MATCH (a:V {{id: $id}}){hops}(c:V) RETURN b.id, c.id"
    named = text.replace("[:R]", "[r:R]", 1) + ", r"
    expected = [[row[:2] for row in graph.query(named, {"id": start})] for start in (0, 1)]
    monkeypatch.setattr("geolayer_node.cypher.running.expanding.expansion", None)
    assert [graph.query(text, {"id": start}) for start in (0, 1)] == expected


def test_a_right_guess_spares_the_seek(monkeypatch):
    graph = random_graph(random.Random(0), 6, 24)
    by_id = {record.properties["id"]: vertex for vertex, record in graph.vertices.items()}
    text = "UNWIND $pairs AS p MATCH (a:V {id: p[0]})-[:R]->(b:V {id: p[1]}) RETURN a.id, b.id"
    parameters = {"pairs": [[a, b] for a in range(6) for b in range(6)]}
    expected, guess = graph.query(text, parameters), graph.guess
    monkeypatch.setattr(graph, "guess", lambda *asked: 0 * guess(*asked) + [by_id[v] for v in asked[2]])
    graph.calls.clear()
    assert graph.query(text, parameters) == expected != []
    assert (graph.calls["prefetch"], graph.calls["seek"]) == (1, 0)
    graph.all_local = True
    assert graph.query(text, parameters) == expected
    assert graph.calls["prefetch"] == 1


@pytest.mark.parametrize("seed", range(4))
def test_pages_cover_each_row_once(seed, monkeypatch):
    rng = random.Random(seed)
    graph = random_graph(rng, 6, 16)
    graph.all_local = seed % 3 == 0
    use_tiny_batches(monkeypatch)
    if seed % 2:
        graph.analyse()
    for _ in range(12):
        equivalents.check_pages(graph.query, equivalents.unordered_statement(rng), rng.randint(1, 4))


@pytest.mark.parametrize("seed", range(4))
def test_a_span_is_its_hops_written_out(seed, monkeypatch):
    rng = random.Random(seed)
    graph = random_graph(rng, 6, 10)
    if seed % 2:
        use_tiny_batches(monkeypatch)
    if seed > 1:
        graph.analyse()
    for _ in range(15):
        equivalents.check_span(graph.query, rng)


@pytest.fixture(scope="module")
def star():
    graph = MemoryGraph()
    graph.query("CREATE (h:Hub) WITH h UNWIND range(1, 5000) AS i CREATE (h)-[:F]->(:A {i: i})-[:G]->(:B)")
    graph.analyse()
    return graph


def edges_read(graph, text, monkeypatch):
    counts, expand = [], graph.expand

    def counting(*arguments):
        counts.append(len((edges := expand(*arguments)).ids))
        return edges

    with monkeypatch.context() as patch:
        patch.setattr(graph, "expand", counting)
        assert len(graph.query(text)) == 20
    return sum(counts)


@pytest.mark.parametrize(
    ("span", "ending"), [("*2", "length(p)"), ("*2", "p"), ("*2..", "x"), ("*1..2", "DISTINCT x")]
)
def test_a_limit_cuts_a_span_as_short_as_its_hops(star, span, ending, monkeypatch):
    written_out = edges_read(star, "MATCH p = (:Hub)--()--(x) RETURN length(p) LIMIT 20", monkeypatch)
    text = f"MATCH p = (:Hub)-[{span}]-(x) RETURN {ending} LIMIT 20"
    assert edges_read(star, text, monkeypatch) <= written_out < 5000
    assert sum(line.startswith("Scan") for line in prepare(text).explain(star)) == 1


@pytest.mark.parametrize(
    ("text", "all_local", "at_hand", "grows"),
    [
        ("UNWIND range(1, 5000) AS i RETURN i + 1", False, False, True),
        ("MATCH (a:A) WHERE a.i > 0 RETURN a", False, True, True),
        ("MATCH (a:A) WHERE a.i > 0 RETURN a", False, False, False),
        ("MATCH (a:A) RETURN COUNT { (a)--() }", False, True, False),
        ("MATCH (a:A)-[:G]->(b) RETURN a.i, b", True, False, True),
    ],
)
def test_first_rows_leave_early_where_that_takes_no_round(star, text, all_local, at_hand, grows, monkeypatch):
    monkeypatch.setattr(star, "all_local", all_local)
    monkeypatch.setattr(star, "has_at_hand", lambda *_: at_hand)
    sizes = [len(rows) for rows in prepare(text).run(star, {}, Budget.of_seconds(600))]
    assert sizes == ([pacing.FIRST_BATCH_ROWS, 5000 - pacing.FIRST_BATCH_ROWS] if grows else [5000])


def test_an_expansion_too_large_for_memory_goes_in_parts():
    graph = MemoryGraph()
    graph.query(
        "UNWIND range(1, 40) AS i CREATE (a:A) WITH a UNWIND range(1, 250) AS w CREATE (a)-[:R {w: w}]->(a)"
    )
    budget = Budget.of_seconds(600, 460_000)
    graph.calls.clear()
    assert graph.query("MATCH (:A)-[r:R]->() RETURN sum(r.w)", budget=budget) == [[40 * 250 * 251 // 2]]
    assert graph.calls["expand"] == 3


POOLS = {
    "integers": [0, 1, -7, 40, 2**40],
    "large integers": [2**61, -(2**61), 2**62, 1],
    "floats": [0.0, -0.0, 0.25, -3.5, math.inf, math.nan],
    "numbers and nulls": [1, 2, 0.5, None, None],
    "strings": [f"{n:b}" + "\0" * (n % 2) for n in range(40)],
    "equal strings that are not one object": ["ab", "".join("ab"), "c"],
    "anything": SOUGHT,
}


@pytest.mark.parametrize("tiny", [False, True])
@pytest.mark.parametrize("keys", POOLS)
def test_grouping_and_sorting_agree_with_plain_python(keys, tiny, monkeypatch):
    rng, graph = random.Random(keys), MemoryGraph()
    if tiny:
        use_tiny_batches(monkeypatch)
    for numbers in list(POOLS.values())[:4]:
        rows = [[rng.choice(POOLS[keys]), rng.choice(numbers)] for _ in range(120)]
        groups = defaultdict(list)
        for key, number in rows:
            groups[group_key(key)] += [] if number is None else [number]
        text = """UNWIND $rows AS row WITH row[0] AS key, row[1] AS n
                  RETURN key, count(n), count(DISTINCT n), min(n), max(n), avg(n), sum(n / 1024)"""
        found = graph.query(text, {"rows": rows})
        assert [group_key(row[0]) for row in found] == list(groups)
        for (_, *actual), values in zip(found, groups.values(), strict=True):
            least, most = (pick(values, key=order_key, default=None) for pick in (min, max))
            mean = sum(values) / float(len(values)) if values else None
            total = sum(int(n / 1024) if type(n) is int else n / 1024 for n in values)
            expected = [len(values), len(Counter(map(group_key, values))), least, most, mean, total]
            assert list(map(group_key, actual)) == list(map(group_key, expected))
    text = "UNWIND $rows AS row RETURN row[0], row[1] ORDER BY row[0]"
    for order, descending in (("", False), (" DESC", True)):
        expected = sorted(rows, key=lambda row: order_key(row[0]), reverse=descending)
        assert repr(graph.query(text + order, {"rows": rows})) == repr(expected)
        assert repr(graph.query(f"{text}{order} LIMIT 4", {"rows": rows})) == repr(expected[:4])
