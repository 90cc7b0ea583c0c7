"""Compiles expressions into functions from a batch to a column."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from geolayer.values import Value
from geolayer_node.cypher.faults import Fault, type_fault
from geolayer_node.cypher.planning.needs import EVERYTHING, LABELS, NOTHING, Need
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running import branching, elements, kernels, loops, nesting
from geolayer_node.cypher.running.branching import Part
from geolayer_node.cypher.running.columns import (
    NULLS,
    Batch,
    Column,
    Same,
    Vertices,
    column_of,
    null_mask,
    objects,
    values_of,
)
from geolayer_node.cypher.running.context import Evaluator, Run
from geolayer_node.cypher.running.hints import Ahead, compile_need
from geolayer_node.cypher.semantics import operators
from geolayer_node.cypher.semantics.functions import FUNCTIONS
from geolayer_node.cypher.semantics.model import CONTAINERS, TYPE_NAMES, NoneType, with_article
from geolayer_node.cypher.semantics.signatures import Function
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression
from geolayer_node.model.graph import WHOLE_RECORD


@dataclass(frozen=True)
class Compiler:
    """Compiles the expressions of one stage."""

    needs: dict[str, Need]
    nested: Callable[[list[Stage], frozenset[str]], nesting.NestedPlan]

    def ahead(self, subject: Expression | str, at_least: Need = NOTHING) -> Ahead:
        slot = subject if isinstance(subject, str) else subject.name if type(subject) is tree.Variable else ""
        return compile_need(self.needs.get(slot, NOTHING) | at_least)

    def part(self, expression: Expression) -> Part:
        return Part(self.compile(expression), frozenset(tree.free_slots(expression)))

    def compile(self, expression: Expression) -> Evaluator:
        match expression:
            case tree.Constant(value):
                constant = NULLS if value is None else Same(value)
                return lambda batch, run: constant
            case tree.Parameter(name):
                return lambda batch, run: Same(run.parameters[name])
            case tree.Variable(slot):
                return lambda batch, run: batch.columns[slot]
        return _placed(self._compound(expression), expression.at)

    def _compound(self, expression: Expression) -> Evaluator:
        match expression:
            case tree.Property(subject, key):
                owner, ahead = self.compile(subject), self.ahead(subject, Need(frozenset((key,))))
                return lambda batch, run: elements.read_property(
                    owner(batch, run), key, batch.size, run, ahead(run)
                )
            case tree.HasLabel(subject, label):
                owner, ahead = self.compile(subject), self.ahead(subject, LABELS)
                return lambda batch, run: elements.has_label(
                    owner(batch, run), label, batch.size, run, ahead(run)
                )
            case tree.ListOf(items):
                return _container(list, [self.compile(item) for item in items])
            case tree.MapOf(keys, values):
                return _container(
                    lambda row: dict(zip(keys, row, strict=True)), [self.compile(v) for v in values]
                )
            case tree.Operation(operator, operands):
                return self._operation(operator, operands)
            case tree.Call(name, arguments):
                return self._call(name, arguments)
            case tree.Case(subject, conditions, results, default):
                branches = list(zip(map(self.part, conditions), map(self.part, results), strict=True))
                return branching.case(
                    self.compile(subject) if subject else None, branches, self.part(default)
                )
            case tree.Comprehension("list", slot, source, condition, result):
                test, item = (
                    self.part(condition) if condition else None,
                    self.part(result or tree.Variable(slot)),
                )
                return loops.comprehension(slot, self.compile(source), test, item)
            case tree.Comprehension(kind, slot, source, Expression() as condition):
                return loops.quantifier(kind, slot, self.compile(source), self.part(condition))
            case tree.Reduce(total, initial, slot, source, step):
                return loops.reduction(
                    total, self.compile(initial), slot, self.compile(source), self.part(step)
                )
        assert isinstance(expression, tree.Correlated)
        return nesting.subquery(
            expression.kind, self.nested(expression.body, expression.inputs), expression.result
        )

    def _operation(self, operator: str, operands: tuple[Expression, ...]) -> Evaluator:
        if operator in ("AND", "OR"):
            return branching.connective(
                [self.part(operand) for operand in operands], decisive=operator == "OR"
            )
        compiled = [self.compile(operand) for operand in operands]
        left, right = compiled[0], compiled[-1]
        match operator:
            case "XOR":
                return branching.exclusive_or(compiled)
            case "NOT":
                return branching.negation(left)
            case "IS NULL":
                return lambda batch, run: null_mask(left(batch, run), batch.size)
            case "IS NOT NULL":
                return lambda batch, run: ~null_mask(left(batch, run), batch.size)
            case "IN":
                return lambda batch, run: kernels.membership(
                    left(batch, run), right(batch, run), batch.size, run
                )
            case "[]":
                return _row_by_row(operators.element, [_as_maps(left), right])
            case "NEGATE" | "[..]":
                return _row_by_row(operators.STRICT[operator], compiled)
        return lambda batch, run: kernels.binary(
            operator, left(batch, run), right(batch, run), batch.size, run
        )

    def _call(self, name: str, arguments: tuple[Expression, ...]) -> Evaluator:
        if name == "coalesce":
            return branching.coalesce([self.part(argument) for argument in arguments])
        compiled = [self.compile(argument) for argument in arguments]
        if name not in ("labels", "properties", "keys"):
            return _function(name, FUNCTIONS[name], compiled)
        read = elements.read_labels if name == "labels" else elements.read_properties
        ahead = self.ahead(arguments[0], LABELS if name == "labels" else EVERYTHING)

        def evaluate(batch: Batch, run: Run) -> Column:
            return read(compiled[0](batch, run), batch.size, run, ahead(run))

        return _row_by_row(list, [evaluate]) if name == "keys" else evaluate


def _placed(inner: Evaluator, at: int) -> Evaluator:
    def evaluate(batch: Batch, run: Run) -> Column:
        try:
            return inner(batch, run)
        except Fault as fault:
            fault.place(at)
            raise

    return evaluate


def _as_maps(subject: Evaluator) -> Evaluator:
    return lambda batch, run: elements.as_maps(subject(batch, run), batch.size, run, WHOLE_RECORD)


def _row_by_row(call: Callable[..., Value], operands: Sequence[Evaluator]) -> Evaluator:
    return lambda batch, run: kernels.map_rows(
        call, [operand(batch, run) for operand in operands], batch.size, run
    )


def _container(build: Callable[[Any], Value], items: Sequence[Evaluator]) -> Evaluator:
    def evaluate(batch: Batch, run: Run) -> Column:
        columns = [item(batch, run) for item in items]
        same = all(type(column) is Same for column in columns)
        size = 1 if same else batch.size
        size_bytes = size * (64 + 48 * len(columns))
        run.budget.check_room(size_bytes)
        values = [values_of(column, size) for column in columns]
        built = list(map(build, zip(*values, strict=True))) if values else [build(())]
        if any(not CONTAINERS.isdisjoint(map(type, column)) for column in values):
            size_bytes += run.check_built(built)
        return run.hold(Same(built[0]) if same else objects(built), size_bytes)

    return evaluate


def check_types(name: str, accepted: frozenset[str], kinds: set[type]) -> None:
    for kind in kinds:
        if kind is not NoneType and TYPE_NAMES[kind] not in accepted:
            raise type_fault(
                f"{name}() cannot take {with_article(TYPE_NAMES[kind])}.", "InvalidArgumentValue"
            )


def _function(name: str, function: Function, arguments: Sequence[Evaluator]) -> Evaluator:
    def check(run: Run, values: list[list[Value]], kinds: list[set[type]]) -> None:
        for position, found in enumerate(kinds):
            check_types(name, function.accepted(position), found)
        if function.size_bytes is not None:
            rows = zip(*values, strict=True)
            run.budget.check_room(sum(function.size_bytes(*row) for row in rows if None not in row))

    def evaluate(batch: Batch, run: Run) -> Column:
        assert function.call is not None
        call = partial(function.call, run.now) if function.takes_clock else function.call
        columns = [argument(batch, run) for argument in arguments]
        if function.volatile and not columns:
            return column_of([call() for _ in range(batch.size)])
        if name == "id" and isinstance(columns[0], Vertices) and not columns[0].nullable:
            return columns[0].ids
        if name == "#disjoint" and (answers := kernels.share_no_edge(*columns)) is not None:
            return answers
        return kernels.map_rows(call, columns, batch.size, run, partial(check, run))

    return evaluate
