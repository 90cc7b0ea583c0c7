"""Operators and functions over whole columns: numpy where it gives exactly Cypher's answer, else a loop."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, Final

import numpy as np

from geolayer.values import Value
from geolayer_node.cypher.faults import type_fault
from geolayer_node.cypher.running.columns import (
    NULLS,
    Column,
    EdgesAt,
    Mask,
    Same,
    Vertices,
    column_of,
    identities,
    null_mask,
    values_of,
)
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.semantics.comparison import ORDERINGS, is_member
from geolayer_node.cypher.semantics.model import CONTAINERS, INTEGER_MAX, NoneType, VertexRef, describe
from geolayer_node.cypher.semantics.operators import STRICT

COMPARISONS: Final[dict[str, Callable[[Any, Any], Any]]] = {"=": operator.eq, "<>": operator.ne, **ORDERINGS}
_ARITHMETIC: Final[dict[str, Callable[[Any, Any], Any]]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
}
_EXACT_IN_FLOAT: Final = 2**53
_STRIDE_MAX: Final = 512
_ISIN_ROWS_MIN: Final = 17  # below this, a set beats numpy's fixed costs
_SMALL_RESULT_BYTES: Final = 256
_NUMBER_BYTES: Final = 24  # that a number loses when it goes into an array
_INDEXABLE: Final = frozenset((int, str, VertexRef))


def map_rows(
    call: Callable[..., Value],
    columns: Sequence[Column],
    size: int,
    run: Run,
    check: Callable[[list[list[Value]], list[set[type]]], None] | None = None,
) -> Column:
    """`call` on each row, or null where an argument is null. `check` first sees values and types."""
    same = all(type(column) is Same for column in columns)
    arguments = [values_of(column, 1 if same else size) for column in columns]
    kinds = [set(map(type, values)) for values in arguments]
    if check is not None:
        check(arguments, kinds)
    present = set[type]().union(*kinds)
    if NoneType in present:
        call = _null_safe(call)
    if same or size == 1:
        value = call(*[values[0] for values in arguments])
        return run.hold(Same(value), 40 * len(value) if type(value) is list else sys.getsizeof(value))
    return _in_strides(call, arguments, run, 4 if present & CONTAINERS else _STRIDE_MAX)


def _null_safe(call: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *row: None if None in row else call(*row)


def _in_strides(
    call: Callable[..., Value], arguments: list[list[Value]], run: Run, stride_max: int
) -> Column:
    """Checks time and memory between strides, which lengthen while the results stay small."""
    results: list[Value] = []
    stride, total_bytes = 1, 0
    while (done := len(results)) < len(arguments[0]):
        part = list(map(call, *[values[done : done + stride] for values in arguments]))
        part_bytes = sum(map(sys.getsizeof, part))
        total_bytes += part_bytes
        run.budget.check()
        run.budget.check_room(total_bytes)
        stride = min(stride_max, stride * 32) if part_bytes <= stride * _SMALL_RESULT_BYTES else 1
        results += part
    return run.hold(column_of(results), total_bytes - _NUMBER_BYTES * len(results))


def _numeric(column: Column) -> tuple[Any, str]:
    """The array or the one number, and "i" or "f"; or "" if the column holds anything else."""
    if isinstance(column, np.ndarray):
        return column, column.dtype.kind if column.dtype.kind in "if" else ""
    if isinstance(column, Same):
        return column.value, "i" if type(column.value) is int else "f" if type(column.value) is float else ""
    return None, ""


def magnitude(numbers: Any) -> int:
    return abs(numbers) if type(numbers) is int else max(int(numbers.max()), -int(numbers.min()))


def _integer_arithmetic(symbol: str, left: Any, right: Any) -> Any:
    """None if some row might overflow or divide by zero."""
    if symbol in _ARITHMETIC:
        bound = magnitude(left) * magnitude(right) if symbol == "*" else magnitude(left) + magnitude(right)
        return _ARITHMETIC[symbol](left, right) if bound <= INTEGER_MAX else None
    if not np.all(right) or magnitude(left) > INTEGER_MAX:
        return None
    remainder = np.fmod(left, right)
    return remainder if symbol == "%" else (left - remainder) // right


def _on_numbers(symbol: str, left: Any, right: Any, kinds: str) -> Any:
    if symbol in COMPARISONS:
        exact = kinds[0] == kinds[1] or magnitude(left if kinds[0] == "i" else right) <= _EXACT_IN_FLOAT
        return COMPARISONS[symbol](left, right) if exact else None
    if symbol not in ("+", "-", "*", "/", "%"):
        return None
    if kinds == "ii":
        return _integer_arithmetic(symbol, left, right)
    with np.errstate(all="ignore"):
        return _ARITHMETIC.get(symbol, np.divide if symbol == "/" else np.fmod)(left, right)


def _strings(column: Column) -> Any:
    if isinstance(column, Same):
        # A bare str would become a numpy string, which drops trailing NUL characters.
        return np.array(column.value, object) if type(column.value) is str else None
    is_text = (
        isinstance(column, np.ndarray) and column.dtype.hasobject and set(map(type, column.tolist())) == {str}
    )
    return column if is_text else None


def _vectorised(symbol: str, left: Column, right: Column) -> Any:
    (left_numbers, left_kind), (right_numbers, right_kind) = _numeric(left), _numeric(right)
    if left_kind and right_kind:
        return _on_numbers(symbol, left_numbers, right_numbers, left_kind + right_kind)
    if symbol not in COMPARISONS:
        return None
    if isinstance(left, Vertices) and isinstance(right, Vertices):
        plain = symbol in ("=", "<>") and not (left.nullable or right.nullable)
        return COMPARISONS[symbol](left.ids, right.ids) if plain else None
    if (right_text := _strings(right)) is not None and (left_text := _strings(left)) is not None:
        return COMPARISONS[symbol](left_text, right_text)
    return None


def binary(symbol: str, left: Column, right: Column, size: int, run: Run) -> Column:
    if type(left) is not Same or type(right) is not Same:
        fast: Column | None = _vectorised(symbol, left, right)
        if fast is not None:
            return fast
    result = map_rows(STRICT[symbol], (left, right), size, run)
    if symbol in ("+", "||") and list in map(type, values := values_of(result, 1)):
        run.check_built(values)
    return result


def share_no_edge(left: Column, right: Column) -> Mask | None:
    return (
        np.not_equal(left.ids, right.ids)
        if isinstance(left, EdgesAt) and isinstance(right, EdgesAt)
        else None
    )


def truth(column: Column, size: int) -> tuple[Mask, Mask | None]:
    """Where the column is true, and where it is null, if it can be."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "b":
        return column, None
    if isinstance(column, np.ndarray) and column.dtype.hasobject:
        held = identities(column)
        true, nulls = np.equal(held, id(True)), np.equal(held, id(None))
        if (true | nulls | np.equal(held, id(False))).all():
            return true, nulls if nulls.any() else None
    values = values_of(column, size)
    for value in values:
        if value is not None and type(value) is not bool:
            raise type_fault(f"a condition must be a boolean, not {describe(value)}.")
    return np.array(values, np.bool_), null_mask(column, size) if None in values else None


def with_nulls(answers: Mask, nulls: Mask | None) -> Column:
    if nulls is None or not nulls.any():
        return answers
    column = answers.astype(object)
    column[nulls] = None
    return column


def _membership_test(items: Value) -> Callable[[Value], bool | None]:
    if items is None:
        return lambda _: None
    if type(items) is not list:
        raise type_fault(f"the right side of IN must be a list, not {describe(items)}.")
    kinds = set(map(type, items))
    if len(kinds) != 1 or not kinds <= _INDEXABLE:
        return lambda value: is_member(value, items)
    members = set(items)
    return lambda value: value in members if type(value) in kinds else is_member(value, items)


def membership(left: Column, right: Column, size: int, run: Run) -> Column:
    if isinstance(right, Same) or size == 1:
        items = values_of(right, 1)[0]
        if items is None:
            return NULLS
        kinds = set(map(type, items)) if type(items) is list and size >= _ISIN_ROWS_MIN else None
        if kinds == {VertexRef} and isinstance(left, Vertices) and not left.nullable:
            return np.isin(left.ids, np.array(items, np.int64))
        if kinds == {int} and isinstance(left, np.ndarray) and left.dtype.kind == "i":
            return np.isin(left, np.array(items, np.int64))
    answers = []
    latest, test = None, _membership_test(None)
    for value, items in zip(values_of(left, size), values_of(right, size), strict=True):
        run.budget.check()
        if items is not latest:  # rows that share a list usually lie together
            latest, test = items, _membership_test(items)
        answers.append(test(value))
    return column_of(answers)
