"""The openCypher TCK, in memory and on real nodes."""

import dataclasses
import re
from itertools import cycle

import pytest

from geolayer_node.cypher.procedures import PROCEDURES
from tests.cypher.scattered import scattering_nodes
from tests.cypher.tck.features import read_cases
from tests.cypher.tck.runner import InMemory, failure_of, known_failures

KNOWN_FAILURES_MAX = 11  # lower it with each that is mended; never raise it
DEPENDS_ON_THE_SYSTEM = "expressions/temporal/Temporal2[6]#5"


@pytest.fixture(scope="module")
def tck(shared):
    return shared / "data" / "opencypher-tck"


@pytest.fixture(scope="module")
def cases(tck):
    return read_cases(tck / "features")


def test_exactly_the_known_cases_fail(tck, cases):
    failures = {case.name: why for case in cases if (why := failure_of(case, InMemory(), tck / "graphs"))}
    known = known_failures()
    assert not {name: why for name, why in failures.items() if name not in known}
    assert known - failures.keys() <= {DEPENDS_ON_THE_SYSTEM}, (
        "these pass now: take them out of known_failures.txt"
    )
    assert len(known) <= KNOWN_FAILURES_MAX
    assert len(cases) == 3897


@pytest.mark.parametrize(
    ("name", "step", "old", "new"),
    [
        ("clauses/create/Create1[8]", "the result", "'foo'", "'bar'"),
        ("clauses/create/Create1[8]", "the result", "p", "q"),
        ("clauses/create/Create1[8]", "the side effects", "1", "2"),
        ("expressions/literals/Literals2[1]", "the result", "1", "1.0"),
        ("clauses/return-orderby/ReturnOrderBy1[1]", "executing", "ORDER BY bools", "ORDER BY bools DESC"),
        ("clauses/match/Match6[4]", "executing", "<--", "-->"),
        ("clauses/create/Create1[13]", "a SyntaxError", "SyntaxError", "TypeError"),
        ("clauses/create/Create1[13]", "a SyntaxError", "VariableAlreadyBound", "UndefinedVariable"),
    ],
)
def test_the_runner_notices_a_wrong_answer(tck, cases, name, step, old, new):
    (case,) = [case for case in cases if case.name == name]

    def spoilt(each):
        table = [[cell.replace(old, new) for cell in row] for row in each.table]
        changes = {"text": each.text.replace(old, new), "block": each.block.replace(old, new), "table": table}
        return dataclasses.replace(each, **changes) if each.text.startswith(step) else each

    assert failure_of(case, InMemory(), tck / "graphs") is None
    case = dataclasses.replace(case, steps=list(map(spoilt, case.steps)))
    assert failure_of(case, InMemory(), tck / "graphs")


class OnNodes:
    """Each statement goes over gRPC to the next DC, with the bookmark of the last."""

    procedures = PROCEDURES

    def __init__(self, nodes):
        self.clients = cycle([nodes.connect(shard) for shard in range(len(nodes.topology))])
        self.bookmark = None
        self._contents = {}, {}  # None after a statement that may have written

    def _query(self, text, parameters=None):
        result = next(self.clients).query(text, parameters, bookmark=self.bookmark)
        self.bookmark = result.bookmark
        return result

    def set_up(self, text):
        self.execute(text, {})

    def execute(self, text, parameters):
        if any(word in text.upper() for word in ("CREATE", "MERGE", "SET", "REMOVE", "DELETE")):
            self._contents = None
        result = self._query(text, parameters)
        return result.columns, result.rows

    def contents(self):
        if self._contents is None:
            rows = self._query("MATCH (v) RETURN v, [(v)-[e]->() | e]").rows
            vertices = {vertex.id: (vertex.labels, vertex.properties) for vertex, _ in rows}
            self._contents = vertices, {edge.id: edge.properties for _, edges in rows for edge in edges}
        return self._contents

    def empty(self):
        if self.contents()[0]:
            self._query("MATCH (v) DETACH DELETE v")
            self._contents = {}, {}


def touches_the_graph(case):
    if any(step.text.startswith("there exists a procedure") for step in case.steps):
        return False  # a node has only the built-in ones
    if any("at compile time" in step.text for step in case.steps):
        return False
    return any(re.search(r"\b(MATCH|CREATE|MERGE)\b", step.block) for step in case.steps)


def test_cases_pass_with_the_vertices_scattered_over_three_dcs(tck, cases, tmp_path):
    known, failures = known_failures(), {}
    with scattering_nodes(tmp_path, 3) as nodes:
        database = OnNodes(nodes)
        for case in filter(touches_the_graph, cases):
            if case.name not in known and (why := failure_of(case, database, tck / "graphs")):
                failures[case.name] = why
            database.empty()
    assert not failures
