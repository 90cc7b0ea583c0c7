"""MERGE does linear work, and its tables change no answer."""

import math
import random
from collections import Counter

import pytest

from geolayer_node.cypher.running import merge_search, merge_tables
from tests.cypher.memory_graph import MemoryGraph
from tests.cypher.tck.notation import comparable


class CountingGraph(MemoryGraph):
    """Counts the vertices and edges that it hands to the engine."""

    items_read = 0

    def _counted(self, result, count):
        self.items_read += count
        return result

    def scan(self, label, *arguments):
        return self._counted(super().scan(label, *arguments), len(self._labelled(label)))

    def seek(self, *arguments):
        return self._counted(found := super().seek(*arguments), sum(map(len, found)))

    def expand(self, *arguments):
        return self._counted(found := super().expand(*arguments), len(found.ids))


@pytest.mark.parametrize(
    "merge",
    [
        "MERGE (:X {id: i})",
        "MERGE (x:X {id: i}) ON CREATE SET x.n = 1 ON MATCH SET x.n = x.n + 1",
        "MERGE (:X {tenant: 1, id: i})",
        "MERGE (:Indexed {tenant: 1, id: i})",
        "MERGE (hub)-[:O]->(:Act {s: i})",
        "MERGE (hub)-[:O {s: i}]-(:Act)",
        "MERGE (hub)-[:O {s: i}]->(hub)",
        "MERGE (x:X {id: i}) MERGE (hub)-[:O]->(x)",
        "MERGE (:X {id: i})-[:O]->(:Y {id: i})",
        "MERGE (hub)-[:O]->(:Act {s: i})-[:P]->(:Y)",
        "MERGE (u:User {id: i}) MERGE (u)-[:O]->(:Indexed {tenant: 1})",
        "MERGE (hub)-[:O {s: i}]->(:Indexed {tenant: 1})",
        "MERGE (:$('X') {id: i})",
        "FOREACH (j IN [i] | MERGE (:X {id: j}))",
        "CALL (hub, i) { MERGE (hub)-[:O]->(:Act {s: i}) }",
        "CALL apoc.merge.node(['X'], {id: i}) YIELD node "
        "CALL apoc.merge.relationship(hub, 'O', {}, {}, node)",
    ],
)
def test_work_is_linear(merge):
    graph, rows = CountingGraph(), 120
    graph.query("CREATE INDEX FOR (n:Indexed) ON (n.tenant)")
    graph.query("CREATE (:Hub)")
    sizes = []
    for _ in ("creating", "matching"):
        graph.items_read = 0
        graph.query(f"MATCH (hub:Hub) UNWIND range(1, {rows}) AS i {merge}")
        assert graph.items_read <= 25 * rows  # quadratic is 60 times
        sizes.append(len(graph.vertices) + len(graph.edges))
    assert sizes[0] == sizes[1] > rows


PATTERNS = [
    "(n:X {k: v})",
    "(n:X:Y {k: v, j: w})",
    "(n {k: v})",
    "(a)-[r:R]->(n:X {k: v})",
    "(a)-[r:R {k: w}]-(n:X)",
    "(a)<-[r:R {k: w}]-(n {k: v})",
    "(n:Y {j: w})-[r:R]-(:X {k: v})",
    "(a)-[r:R]-(b)-[:R]->(n:Y {k: v})",
    "(b)-[r:R {k: v}]-(a)-[:S]->(n)",
]
ENDS = "UNWIND [0, 1] AS id CREATE (:End {id: id})"
CONTENTS = "MATCH (v) OPTIONAL MATCH (v)-[e]->(w) RETURN v, e, w"
CHANGES = ["n.k = w", "n:Y", "n:X", "n += {j: v}", "a.k = v", "b:X"]
SEQUELS = [
    "REMOVE n:X",
    "DETACH DELETE n",
    "SET n.k = null",
    "MERGE (b)-[:R]->(n)",
    "SET r.k = v",
    "DELETE r",
]


def random_merge(rng):
    pattern = rng.choice(PATTERNS)
    merge = f"MERGE {pattern}" + "".join(
        f" ON {event} SET {rng.choice(CHANGES)}" for event in ("CREATE", "MATCH") if rng.random() < 0.5
    )
    if rng.random() < 0.5:
        sequel = rng.choice(SEQUELS if "[r" in pattern else SEQUELS[:4])
        merge = f"CALL (*) {{ {merge} WITH * WHERE v = w AND NOT n:End {sequel} }}"
    return (
        "MATCH (e:End) WITH e ORDER BY e.id WITH collect(e) AS ends UNWIND $rows AS row "
        f"WITH ends[row[0]] AS a, ends[row[1]] AS b, row[2] AS v, row[3] AS w {merge} RETURN count(*)"
    )


def random_statements(rng):
    values = [1, 2, True, "1", [1]]
    return [
        (random_merge(rng), [[*rng.choices((0, 1), k=2), *rng.choices(values, k=2)] for _ in range(12)])
        for _ in range(3)
    ]


def outcome(statements, indexed):
    graph = MemoryGraph()
    graph.query(ENDS)
    if indexed:
        graph.query("CREATE INDEX FOR (n:X) ON (n.k)")
    answers = [graph.query(text, {"rows": rows}) for text, rows in statements]
    contents = graph.query(CONTENTS)
    return answers, Counter(map(comparable, contents))


@pytest.mark.parametrize("seed", range(40))
def test_tables_change_no_answer(seed, monkeypatch):
    statements = random_statements(rng := random.Random(seed))
    monkeypatch.setattr(merge_search, "ROWS_WITHOUT_TABLE", math.inf)
    expected = outcome(statements, indexed=False)
    monkeypatch.setattr(merge_search, "ROWS_WITHOUT_TABLE", rng.choice((0, 0, 15)))
    monkeypatch.setattr(merge_search, "_FOUND_PER_ROW_MAX", rng.choice((0.01, 8)))
    if seed % 10 == 0:  # any table that has to load something is too large
        monkeypatch.setattr(merge_tables, "_ENTRY_BYTES", 1 << 30)
    assert outcome(statements, indexed=seed % 2) == expected
