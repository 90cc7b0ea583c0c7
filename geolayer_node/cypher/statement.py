"""A statement that is parsed and bound once, and may then run many times, from many threads."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple, cast

from geolayer.errors import LimitExceeded
from geolayer.plumbing.budget import Budget
from geolayer.values import Value
from geolayer_node.cypher import schema_commands, steps
from geolayer_node.cypher.binding.queries import BoundQuery, bind
from geolayer_node.cypher.facilities import NO_FACILITIES, Facilities
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.limits import (
    CACHED_CHARACTERS_MAX,
    CACHED_STATEMENTS_MAX,
    EXPLAIN_S_MAX,
    PREPARE_S_MAX,
)
from geolayer_node.cypher.planning.explain import explain
from geolayer_node.cypher.planning.planner import plan_query
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.procedures import PROCEDURES
from geolayer_node.cypher.running.batching import compile_batched
from geolayer_node.cypher.running.boundary import checked_parameters
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.execution import Execution, compile_execution
from geolayer_node.cypher.running.writing import check_nothing_dangles
from geolayer_node.cypher.semantics.signatures import Procedures
from geolayer_node.cypher.syntax.clauses import Mode, parse
from geolayer_node.cypher.syntax.tree import SchemaCommand
from geolayer_node.model.counters import Counters
from geolayer_node.model.graph import Graph, Schema, Statistics, WritableGraph

Rows = list[list[Value]]


class Statement(ABC):
    text: str
    mode: Mode
    columns: list[str]
    writes: bool  # also true if it alters the schema
    alters_schema: bool = False
    commits_in_batches: bool = False  # it writes through `Facilities.transact`, and only reads its `graph`

    def explain(self, graph: Graph) -> list[str]:
        """The plan's lines."""
        try:
            return self._explain(graph)
        except (Fault, RecursionError) as error:
            raise _public(error, self.text) from None

    def run(
        self,
        graph: Graph,
        parameters: Mapping[str, Value],
        budget: Budget,
        facilities: Facilities = NO_FACILITIES,
    ) -> Iterator[Rows]:
        """Batches of rows. A statement that writes needs a WritableGraph, and must be iterated to its end."""
        try:
            yield from self._run(graph, parameters, budget, facilities)
        except (Fault, RecursionError) as error:
            raise _public(error, self.text) from None

    @abstractmethod
    def _explain(self, graph: Graph) -> list[str]: ...

    @abstractmethod
    def _run(
        self, graph: Graph, parameters: Mapping[str, Value], budget: Budget, facilities: Facilities
    ) -> Iterator[Rows]: ...


class _Plan(NamedTuple):
    schema: Schema
    statistics: Statistics
    stages: list[Stage]
    execute: Execution


class _Query(Statement):
    def __init__(self, text: str, mode: Mode, query: BoundQuery) -> None:
        self.text, self.mode = text, mode
        self.columns = list(query.columns)
        self.writes = steps.writes(query.steps)
        self.commits_in_batches = any(isinstance(step, steps.InTransactions) for step in query.steps)
        self._query = query
        self._latest: _Plan | None = None

    def _plan(self, graph: Graph, budget: Budget) -> _Plan:
        plan, schema, statistics = self._latest, graph.schema(), graph.statistics()
        if (
            plan is None
            or plan.statistics is not statistics
            or (plan.schema is not schema and plan.schema != schema)
        ):
            stages = plan_query(self._query, schema, statistics, budget)
            slots = list(self._query.columns.values())
            if self.commits_in_batches:
                execute = compile_batched(stages, slots, self.text)
            else:
                execute = compile_execution(stages, slots)
            plan = self._latest = _Plan(schema, statistics, stages, execute)
        return plan

    def _explain(self, graph: Graph) -> list[str]:
        stages = self._plan(graph, Budget.of_seconds(EXPLAIN_S_MAX)).stages
        return explain(stages) + [f"Return {', '.join(self.columns)}"] * bool(self.columns)

    def _run(
        self, graph: Graph, parameters: Mapping[str, Value], budget: Budget, facilities: Facilities
    ) -> Iterator[Rows]:
        values = checked_parameters(self._query.parameters, parameters)
        run = Run(graph, values, budget, writes=self.writes, facilities=facilities)
        yield from self._plan(graph, budget).execute(run)
        check_nothing_dangles(run)


class _SchemaStatement(Statement):
    def __init__(self, text: str, mode: Mode, command: SchemaCommand) -> None:
        self.text, self.mode = text, mode
        self.writes = self.alters_schema = True
        self.columns = []
        self._command = command

    def _explain(self, graph: Graph) -> list[str]:
        return [self._command.action.title() + self._command.kind.title()]

    def _run(
        self, graph: Graph, parameters: Mapping[str, Value], budget: Budget, facilities: Facilities
    ) -> Iterator[Rows]:
        command, writable = self._command, cast(WritableGraph, graph)
        if (schema := schema_commands.altered(command, graph.schema().declared())) is not None:
            writable.alter_schema(schema)
            rules = "indexes" if command.kind == "index" else "constraints"
            change = "added" if command.action == "create" else "removed"
            writable.counters.add(Counters(**{f"{rules}_{change}": 1}))
        yield from ()


class _Source(str):
    """The key of the cache, which only the text decides."""

    budget: Budget


def prepare(text: str, budget: Budget | None = None, procedures: Procedures = PROCEDURES) -> Statement:
    """Raises QueryError or LimitExceeded if `text` is not one statement that this engine can run.

    Within the limits, binding can still take minutes, so `budget` ends it.
    """
    source = _Source(text)
    source.budget = budget or Budget.of_seconds(PREPARE_S_MAX)
    is_cached = len(text) <= CACHED_CHARACTERS_MAX and procedures is PROCEDURES
    return _cached(source) if is_cached else _prepare(source, procedures)


def _prepare(source: _Source, procedures: Procedures = PROCEDURES) -> Statement:
    text, budget = str(source), source.budget
    try:
        mode, parsed = parse(text, budget)
        if isinstance(parsed, SchemaCommand):
            return _SchemaStatement(text, mode, parsed)
        return _Query(text, mode, bind(parsed, budget, procedures))
    except (Fault, RecursionError) as error:
        raise _public(error, text) from None


_cached = lru_cache(CACHED_STATEMENTS_MAX)(_prepare)


def _public(error: Fault | RecursionError, text: str) -> Exception:
    if isinstance(error, Fault):
        return error.in_statement(text)
    # Each limit on nesting holds alone, but a statement that nears several can still exhaust the stack.
    return LimitExceeded("the statement nests too deeply. Split it up.")
