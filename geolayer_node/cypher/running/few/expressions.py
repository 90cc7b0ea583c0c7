"""Expressions on a few rows. None builds a large value or takes long, so none consults the budget."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Final, NamedTuple

from geolayer.values import Value
from geolayer_node.cypher.planning.needs import LABELS, NOTHING, Need
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.few.table import Declined, Table
from geolayer_node.cypher.running.hints import compile_need
from geolayer_node.cypher.semantics import operators
from geolayer_node.cypher.semantics.comparison import ORDERINGS, is_member
from geolayer_node.cypher.semantics.model import NUMBERS, STORABLE, NoneType, VertexRef
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression
from geolayer_node.model.graph import Record

Values = Callable[[Table, Run], list[Any]]  # callers must not change the list

SCALARS: Final = STORABLE | {NoneType, VertexRef}
_NUMBERS: Final = NUMBERS | {NoneType}
_TRUTHS: Final[frozenset[type]] = frozenset((bool, NoneType))
_VERTICES: Final[frozenset[type]] = frozenset((VertexRef, NoneType))
_MAPS: Final[frozenset[type]] = frozenset((dict, NoneType))
_LISTS: Final[frozenset[type]] = frozenset((list,))
_INDEXABLE: Final = _MAPS | _LISTS
_COMPARISONS: Final = ("=", "<>", *ORDERINGS, "STARTS WITH", "ENDS WITH")
_ARITHMETIC: Final = ("+", "-", "*", "/", "%")
_ITEMS_MAX: Final = 64  # of a list that IN searches
_NO_RECORD: Final = Record((), {})


def of_kinds(kinds: frozenset[type], values: list[Any]) -> list[Any]:
    if not kinds.issuperset(map(type, values)):
        raise Declined
    return values


def true_rows(values: list[Any]) -> list[int]:
    return [row for row, value in enumerate(of_kinds(_TRUTHS, values)) if value]


class ListCompiler(NamedTuple):
    """Compiles the expressions of one stage, or raises Declined."""

    needs: dict[str, Need]

    def compile(self, expression: Expression) -> Values:
        match expression:
            case tree.Constant(value):
                return lambda table, run: [value] * table.size
            case tree.Parameter(name):
                return lambda table, run: [run.parameters[name]] * table.size
            case tree.Variable(slot):
                return lambda table, run: table.columns[slot]
            case tree.Property(subject, key):
                return self._property(subject, key)
            case tree.HasLabel(tree.Variable(slot), label):
                records = self._records(slot, LABELS)
                return lambda table, run: [each and label in each.labels for each in records(table, run)]
            case tree.Operation("[]", (subject, tree.Constant(int(index)))) if (
                type(index) is int and index >= 0
            ):
                lists = self.compile(subject)
                return lambda table, run: [
                    each[index] if index < len(each) else None for each in of_kinds(_LISTS, lists(table, run))
                ]
            case tree.Operation(operator, operands):
                return _operation(operator, [self.compile(operand) for operand in operands])
            case tree.Call("coalesce", arguments):
                return _coalesce([self.compile(argument) for argument in arguments])
            case tree.Call("id", (argument,)):
                vertices = self.compile(argument)
                return lambda table, run: [
                    None if each is None else int(each) for each in of_kinds(_VERTICES, vertices(table, run))
                ]
            case tree.ListOf(items) if items:
                return _list([self.compile(item) for item in items])
        raise Declined

    def _property(self, subject: Expression, key: str) -> Values:
        owners = self.compile(subject)
        records = (
            self._records(subject.name, Need(frozenset((key,)))) if type(subject) is tree.Variable else None
        )

        def evaluate(table: Table, run: Run) -> list[Any]:
            values = owners(table, run)
            if records is not None and VertexRef in map(type, values):
                return [each and each.properties.get(key) for each in records(table, run)]
            return [None if each is None else each.get(key) for each in of_kinds(_MAPS, values)]

        return evaluate

    def _records(self, slot: str, at_least: Need) -> Callable[[Table, Run], list[Record | None]]:
        """None for a null vertex. They are read once, with all that the rest of the plan needs of them."""
        need = self.needs.get(slot, NOTHING)
        ahead, name = compile_need(need | at_least), f"record({slot})"
        if (need | at_least).keys != need.keys:
            raise Declined  # the plan did not foresee it, so an earlier step may have read too little

        def records(table: Table, run: Run) -> list[Record | None]:
            if (known := table.columns.get(name)) is not None:
                return known
            vertices = of_kinds(_VERTICES, table.columns[slot])
            present = [int(vertex) for vertex in vertices if vertex is not None]
            found = run.graph.records_few(present, ahead(run)) if present else []
            if len(present) < len(vertices) or not all(found):
                rest = iter(found)
                found = [None if each is None else next(rest) or _NO_RECORD for each in vertices]
            table.columns[name] = found
            return found

        return records


def _operation(operator: str, operands: Sequence[Values]) -> Values:
    left, right = operands[0], operands[-1]
    if operator in _COMPARISONS or operator in _ARITHMETIC:
        kinds = SCALARS if operator in _COMPARISONS else _NUMBERS
        return _strict(operators.STRICT[operator], left, kinds, right, kinds)
    match operator:
        case "AND" | "OR":
            return _connective(operands, decisive=operator == "OR")
        case "NOT":
            return lambda table, run: [
                None if each is None else not each for each in of_kinds(_TRUTHS, left(table, run))
            ]
        case "IS NULL":
            return lambda table, run: [each is None for each in left(table, run)]
        case "IS NOT NULL":
            return lambda table, run: [each is not None for each in left(table, run)]
        case "IN":
            return lambda table, run: list(
                map(_member, of_kinds(SCALARS, left(table, run)), right(table, run))
            )
        case "[]":
            return _strict(operators.element, left, _INDEXABLE, right, SCALARS)
    raise Declined


def _strict(
    call: Callable[[Value, Value], Value],
    left: Values,
    left_kinds: frozenset[type],
    right: Values,
    right_kinds: frozenset[type],
) -> Values:
    def evaluate(table: Table, run: Run) -> list[Any]:
        pairs = zip(
            of_kinds(left_kinds, left(table, run)), of_kinds(right_kinds, right(table, run)), strict=True
        )
        return [None if one is None or other is None else call(one, other) for one, other in pairs]

    return evaluate


def _member(value: Value, items: Value) -> bool | None:
    if type(items) is not list or len(items) > _ITEMS_MAX:
        raise Declined
    return is_member(value, items)


def _list(items: Sequence[Values]) -> Values:
    if len(items) > _ITEMS_MAX:
        raise Declined
    return lambda table, run: list(
        map(list, zip(*[of_kinds(SCALARS, item(table, run)) for item in items], strict=True))
    )


def _on_rows(evaluate: Values, table: Table, rows: list[int], run: Run) -> list[Any]:
    return evaluate(table if len(rows) == table.size else table.take(rows), run)


def _connective(operands: Sequence[Values], *, decisive: bool) -> Values:
    """OR, which one true operand decides, or AND, which a false one does."""

    def evaluate(table: Table, run: Run) -> list[Any]:
        answers: list[bool | None] = [not decisive] * table.size
        rows = list(range(table.size))
        for operand in operands:
            for row, value in zip(rows, of_kinds(_TRUTHS, _on_rows(operand, table, rows, run)), strict=True):
                if value is None or value is decisive:
                    answers[row] = value
            rows = [row for row in rows if answers[row] is not decisive]
        return answers

    return evaluate


def _coalesce(candidates: Sequence[Values]) -> Values:
    def evaluate(table: Table, run: Run) -> list[Any]:
        answers: list[Value] = [None] * table.size
        rows = list(range(table.size))
        for candidate in candidates:
            for row, value in zip(rows, _on_rows(candidate, table, rows, run), strict=True):
                answers[row] = value
            rows = [row for row in rows if answers[row] is None]
        return answers

    return evaluate
