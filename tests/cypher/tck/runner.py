"""Runs one TCK case, checking its columns, rows, side effects and error."""

import re
from collections import Counter
from pathlib import Path

from geolayer.errors import ConstraintViolation, Error, QueryError
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher import prepare
from geolayer_node.cypher.procedures import PROCEDURES
from geolayer_node.cypher.procedures.declaring import procedure
from geolayer_node.cypher.semantics.signatures import Argument
from tests.cypher.memory_graph import MemoryGraph
from tests.cypher.tck.notation import comparable, read_value

KNOWN_FAILURES = Path(__file__).with_name("known_failures.txt")


def known_failures():
    lines = KNOWN_FAILURES.read_text().splitlines()
    return {line.split()[0] for line in lines if line.strip() and not line.startswith("#")}


class InMemory:
    """What a case runs against. It starts empty."""

    def __init__(self):
        self.graph = MemoryGraph()
        self.procedures = PROCEDURES

    def set_up(self, text):
        self.graph.query(text)

    def execute(self, text, parameters):
        before = dict(self.graph.vertices), dict(self.graph.edges)
        try:
            statement = prepare(text, procedures=self.procedures)
            pages = statement.run(self.graph, parameters, Budget.of_seconds(120))
            return statement.columns, [row for page in pages for row in page]
        except Error:  # a MemoryGraph has no transactions, so only real nodes test the rollback
            self.graph.vertices, self.graph.edges = before
            raise

    def contents(self):
        """Labels and properties by vertex id, and properties by edge id."""
        vertices = {
            vertex: (record.labels, record.properties) for vertex, record in self.graph.vertices.items()
        }
        return vertices, {edge: parts[3] for edge, parts in self.graph.edges.items()}


def _procedure_from(name, inputs, outputs, table):
    """It gives those rows of the table that start with its arguments."""
    inputs, outputs = (
        [(field, kind.lower()) for field, kind in re.findall(r"(\w+) :: (\w+)", part)]
        for part in (inputs, outputs)
    )
    rows = [list(map(read_value, row)) for row in table[1:]]

    def call(run, *values):
        return [row[len(values) :] for row in rows if repr(row[: len(values)]) == repr(list(values))]

    return procedure(name, ", ".join(map(": ".join, outputs)), *(Argument(*each) for each in inputs))(call)


def _facts(database):
    vertices, edges = database.contents()
    owners = [(("vertex", v), properties) for v, (_, properties) in vertices.items()] + list(edges.items())
    return {
        "nodes": set(vertices),
        "relationships": set(edges),
        "labels": {label for labels, _ in vertices.values() for label in labels},
        "properties": {
            (owner, key, comparable(value)) for owner, held in owners for key, value in held.items()
        },
    }


def _effects(before, after):
    added = {f"+{name}": len(after[name] - before[name]) for name in before}
    return +Counter(added | {f"-{name}": len(before[name] - after[name]) for name in before})


class CaseRun:
    def __init__(self, database, graphs):
        self.database = database
        self.graphs = graphs
        self.parameters = {}
        self.text = self.error = self.columns = self.rows = self.effects = None

    def follow(self, step):
        text = step.text
        if found := re.fullmatch(r"the (\S+) graph", text):
            self.database.set_up((self.graphs / found[1] / f"{found[1]}.cypher").read_text())
        elif text == "having executed:":
            self.database.set_up(step.block)
        elif found := re.fullmatch(r"there exists a procedure (\S+)\((.*)\) :: \((.*)\) ?:", text):
            self.database.procedures = {found[1].lower(): _procedure_from(*found.groups(), step.table)}
        elif text == "parameters are:":
            self.parameters = {name: read_value(value) for name, value in step.table}
        elif text.startswith("executing"):
            self._execute(step.block or text.partition(":")[2], control="control" in text)
        elif text.startswith("the result should be"):
            self._check_rows(text, step.table)
        elif "side effects" in text:
            expected = +Counter({name: int(count) for name, count in step.table})
            assert self.effects == expected, f"side effects {dict(self.effects)}, expected {dict(expected)}"
        elif found := re.fullmatch(r"an? (\w+) should be raised at (.+): (\S+)", text):
            self._check_error(*found.groups())
        else:
            assert text in ("an empty graph", "any graph"), f"cannot follow the step: {text}"

    def _execute(self, text, control):
        before = _facts(self.database)
        self.text, self.error = text, None
        try:
            self.columns, self.rows = self.database.execute(text, self.parameters)
        except Error as error:
            self.error = error
        if not control:
            self.effects = _effects(before, _facts(self.database))

    def _check_rows(self, text, table):
        assert self.error is None, f"{type(self.error).__name__}: {self.error}"
        assert not table or self.columns == table[0], f"columns {self.columns}, expected {table[0]}"
        sort_lists = "ignoring element order" in text
        expected = [[comparable(read_value(cell), sort_lists) for cell in row] for row in table[1:]]
        actual = [[comparable(value, sort_lists) for value in row] for row in self.rows]
        if "in order" not in text:
            expected, actual = sorted(expected), sorted(actual)
        assert actual == expected, f"rows {actual}, expected {expected}"

    def _check_error(self, kind, phase, detail):
        error = self.error
        assert error is not None, f"no error, expected {kind} {detail}"
        assert not self.effects, f"a failed statement left {dict(self.effects)}"
        if kind == "ConstraintVerificationFailed":
            assert isinstance(error, ConstraintViolation), repr(error)
            return
        assert isinstance(error, QueryError), repr(error)
        assert error.kind == kind and detail in ("*", error.detail), (
            f"{error.kind} {error.detail} ({error}), expected {kind} {detail}"
        )
        if phase == "compile time" and kind != "ParameterMissing":
            assert not _prepares(self.text, self.database.procedures), (
                "the error came only when the statement ran"
            )


def _prepares(text, procedures):
    try:
        prepare(text, procedures=procedures)
    except QueryError:
        return False
    return True


def failure_of(case, database, graphs):
    """Why the case fails, or None."""
    run = CaseRun(database, graphs)
    try:
        for step in case.steps:
            run.follow(step)
    except (AssertionError, Error) as error:
        return f"{error}\n    {' '.join((run.text or '').split())[:400]}"
    return None
