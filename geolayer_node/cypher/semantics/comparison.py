"""Cypher's four ways to compare: equality and comparability (with null), equivalence and order (without)."""

from __future__ import annotations

import datetime as dt
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Final

from geolayer.values import Duration, NanoDateTime, NanoTime, Value, nanosecond_of
from geolayer_node.cypher.semantics.model import INSTANTS, NUMBERS, EdgeRef, NoneType, PathRef, VertexRef

SELF_KEYED: Final = frozenset((NoneType, int, str))  # Python's own equality is right among these
ORDERINGS: Final[dict[str, Callable[[Any, Any], Any]]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MAP, _VERTEX, _EDGE, _LIST, _PATH, _DATETIME, _LOCAL_DATETIME, _DATE = range(8)
_TIME, _LOCAL_TIME, _DURATION, _STRING, _BOOLEAN, _NUMBER, _NAN, _NULL = range(8, 16)
_BYTES: Final = -1
_DAY_NANOSECONDS: Final = 86_400 * 10**9
_MONTH_NANOSECONDS: Final = 2_629_746 * 10**9


def equals(left: Value, right: Value) -> bool | None:
    if left is None or right is None:
        return None
    kind = type(left)
    if kind in INSTANTS:
        return type(right) in INSTANTS and order_key(left) == order_key(right)
    if kind is not type(right):
        return kind in NUMBERS and type(right) in NUMBERS and left == right
    if kind is list:
        return len(left) == len(right) and _all_equal(zip(left, right, strict=True))
    if kind is dict:
        return left.keys() == right.keys() and _all_equal((left[key], right[key]) for key in left)
    if kind is EdgeRef or kind is PathRef:
        return order_key(left) == order_key(right)
    return bool(left == right)


def _all_equal(pairs: Iterable[tuple[Value, Value]]) -> bool | None:
    answer: bool | None = True
    for left, right in pairs:
        same = equals(left, right)
        if same is False:
            return False
        if same is None:
            answer = None
    return answer


def differs(left: Value, right: Value) -> bool | None:
    same = equals(left, right)
    return None if same is None else not same


def compare(holds: Callable[[Any, Any], Any], left: Value, right: Value) -> bool | None:
    """Apply one of ORDERINGS. Values that cannot be compared give null."""
    kind = type(left)
    if kind in NUMBERS:
        return holds(left, right) if type(right) in NUMBERS else None
    if kind in INSTANTS and type(right) in INSTANTS:
        left_key, right_key = order_key(left), order_key(right)
        return holds(left_key, right_key) if left_key[0] == right_key[0] else None
    if kind is not type(right):
        return None
    if kind is str or kind is bool or kind is bytes:
        return bool(holds(left, right))
    if kind is list:
        for mine, theirs in zip(left, right, strict=False):
            if not equals(mine, theirs):
                return compare(holds, mine, theirs)
        return bool(holds(len(left), len(right)))
    return None


def is_member(value: Value, items: list[Value]) -> bool | None:
    answer: bool | None = False
    for item in items:
        same = equals(value, item)
        if same:
            return True
        if same is None:
            answer = None
    return answer


def group_key(value: Value) -> Hashable:
    """Equal for values that DISTINCT takes as one."""
    kind = type(value)
    if kind in SELF_KEYED or (kind is float and value == value):
        return value  # type: ignore[no-any-return]
    return order_key(value)


def order_key(value: Value) -> tuple[Any, ...]:
    """Sorts all values as ORDER BY does."""
    kind = type(value)
    if kind in NUMBERS:
        return (_NUMBER, value) if value == value else (_NAN,)
    return _ORDER_KEYS[kind](value)


def nanosecond_of_second(clock: dt.time | dt.datetime) -> int:
    return clock.microsecond * 1000 + nanosecond_of(clock)


def nanosecond_of_day(clock: dt.time | dt.datetime) -> int:
    return ((clock.hour * 60 + clock.minute) * 60 + clock.second) * 10**9 + nanosecond_of_second(clock)


def _clock_key(clock: dt.time | dt.datetime) -> tuple[Any, ...]:
    """The same instant in two zones is two values, ordered from west to east."""
    dated = isinstance(clock, dt.datetime)
    local = nanosecond_of_day(clock)
    if isinstance(clock, dt.datetime):
        local += clock.toordinal() * _DAY_NANOSECONDS
    offset = clock.utcoffset()
    if offset is None:
        return _LOCAL_DATETIME if dated else _LOCAL_TIME, local
    instant = local - offset // dt.timedelta(microseconds=1) * 1000
    return _DATETIME if dated else _TIME, instant, offset, getattr(clock.tzinfo, "key", "")


def _duration_key(span: Duration) -> tuple[Any, ...]:
    length = span.months * _MONTH_NANOSECONDS + span.days * _DAY_NANOSECONDS + span.total_nanoseconds
    return _DURATION, length, span.months, span.days


_ORDER_KEYS: Final[dict[type, Callable[[Any], tuple[Any, ...]]]] = {
    NoneType: lambda _: (_NULL,),
    bool: lambda value: (_BOOLEAN, value),
    str: lambda value: (_STRING, value),
    list: lambda items: (_LIST, tuple(map(order_key, items))),
    dict: lambda entries: (_MAP, tuple((key, order_key(entries[key])) for key in sorted(entries))),
    VertexRef: lambda vertex: (_VERTEX, vertex),
    EdgeRef: lambda edge: (_EDGE, edge.id),
    PathRef: lambda path: (_PATH, path.vertices[0], tuple(edge.id for edge in path.edges)),
    dt.date: lambda date: (_DATE, date),
    dt.time: _clock_key,
    dt.datetime: _clock_key,
    NanoTime: _clock_key,
    NanoDateTime: _clock_key,
    bytes: lambda value: (_BYTES, value),
    Duration: _duration_key,
}
