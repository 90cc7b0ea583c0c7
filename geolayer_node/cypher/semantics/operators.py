"""Operators on single values. Those in STRICT give null if an operand is null, and are not called then."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, Final

from geolayer.values import Duration, Value
from geolayer_node.cypher.faults import Fault, argument_fault, type_fault
from geolayer_node.cypher.semantics import durations
from geolayer_node.cypher.semantics.comparison import ORDERINGS, compare, differs, equals
from geolayer_node.cypher.semantics.conversions import to_string
from geolayer_node.cypher.semantics.model import NUMBERS, STORABLE, TEMPORALS, checked_integer, describe


def _mismatch(operator: str, *operands: Value) -> Fault:
    return type_fault(f"{operator} cannot be applied to {' and '.join(map(describe, operands))}.")


def _are_numbers(left: Value, right: Value) -> bool:
    return type(left) in NUMBERS and type(right) in NUMBERS


def _checked(number: int | float) -> int | float:
    return checked_integer(number) if type(number) is int else number


def add(left: Value, right: Value) -> Value:
    if _are_numbers(left, right):
        return _checked(left + right)
    kinds = type(left), type(right)
    if list in kinds:
        return (left if kinds[0] is list else [left]) + (right if kinds[1] is list else [right])
    if str in kinds and bytes not in kinds and STORABLE.issuperset(kinds):
        return to_string(left) + to_string(right)
    if Duration in kinds and TEMPORALS.issuperset(kinds):
        return durations.add(left, right) if kinds[1] is Duration else durations.add(right, left)
    raise _mismatch("+", left, right)


def _concatenate(left: Value, right: Value) -> Value:
    if type(left) is not type(right) or type(left) not in (str, list):
        raise type_fault(f"|| joins two strings or two lists, not {describe(left)} and {describe(right)}.")
    return left + right


def _subtract(left: Value, right: Value) -> Value:
    if _are_numbers(left, right):
        return _checked(left - right)
    if type(left) in TEMPORALS and type(right) is Duration:
        return durations.add(left, durations.scale(right, -1))
    raise _mismatch("-", left, right)


def _multiply(left: Value, right: Value) -> Value:
    if _are_numbers(left, right):
        return _checked(left * right)
    span, factor = (left, right) if type(left) is Duration else (right, left)
    if type(span) is Duration and type(factor) in NUMBERS:
        return durations.scale(span, factor)
    raise _mismatch("*", left, right)


def _check_divisor(divisor: int | float) -> None:
    if divisor == 0:
        raise Fault("ArithmeticError", "DivisionByZero", "division by zero.")


def divide(left: Value, right: Value) -> Value:
    if type(left) is Duration and type(right) in NUMBERS:
        _check_divisor(right)
        return durations.scale(left, 1, right)
    if not _are_numbers(left, right):
        raise _mismatch("/", left, right)
    if type(left) is int and type(right) is int:
        _check_divisor(right)
        quotient = abs(left) // abs(right)
        return checked_integer(quotient if (left < 0) == (right < 0) else -quotient)
    return left / right if right else left * math.copysign(math.inf, right)


def _remainder(left: Value, right: Value) -> Value:
    if not _are_numbers(left, right):
        raise _mismatch("%", left, right)
    if type(left) is int and type(right) is int:
        _check_divisor(right)
        return abs(left) % abs(right) * (-1 if left < 0 else 1)
    return math.fmod(left, right) if right and not math.isinf(left) else math.nan


def _power(base: Value, exponent: Value) -> Value:
    if not _are_numbers(base, exponent):
        raise _mismatch("^", base, exponent)
    try:
        return math.pow(base, exponent)
    except OverflowError:
        return -math.inf if base < 0 and exponent % 2 == 1 else math.inf
    except ValueError:
        return math.inf if base == 0 else math.nan


def _negate(value: Value) -> Value:
    if type(value) is Duration:
        return durations.scale(value, -1)
    if type(value) not in NUMBERS:
        raise _mismatch("-", value)
    return _checked(-value)


def _slice(items: Value, start: Value, end: Value) -> Value:
    if type(items) is not list or type(start) is not int or type(end) is not int:
        raise _mismatch("[..]", items, start, end)
    return items[start:end]


def element(subject: Value, index: Value) -> Value:
    if type(subject) is dict:
        if type(index) is not str:
            raise type_fault(f"a key is a string, not {describe(index)}.", "MapElementAccessByNonString")
        return subject.get(index)
    if type(subject) is not list or type(index) is not int:
        raise _mismatch("[]", subject, index)
    return subject[index] if -len(subject) <= index < len(subject) else None


def _on_strings(test: Callable[[str, str], bool]) -> Callable[[Value, Value], bool | None]:
    return lambda left, right: test(left, right) if type(left) is str and type(right) is str else None


@lru_cache(maxsize=64)
def _regular_expression(pattern: str) -> Any:
    # RE2 runs in linear time. A backtracking match could hold the interpreter past any deadline.
    import re2

    options = re2.Options()
    options.log_errors = False
    try:
        return re2.compile(pattern, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise argument_fault(
            f"the regular expression is not valid ({cause}). "
            "The syntax is RE2's, which has no look-around or back-references."
        ) from None


STRICT: Final[dict[str, Callable[..., Value]]] = {
    "+": add,
    "||": _concatenate,
    "-": _subtract,
    "*": _multiply,
    "/": divide,
    "%": _remainder,
    "^": _power,
    "NEGATE": _negate,
    "=": equals,
    "<>": differs,
    **{symbol: partial(compare, holds) for symbol, holds in ORDERINGS.items()},
    "[..]": _slice,
    "STARTS WITH": _on_strings(str.startswith),
    "ENDS WITH": _on_strings(str.endswith),
    "CONTAINS": _on_strings(str.__contains__),
    "=~": _on_strings(lambda text, pattern: _regular_expression(pattern).fullmatch(text) is not None),
}
