"""Values as the engine holds them. Graph elements stay references until a result row needs their content.

Code tests `type(value) is int`, never isinstance: booleans and vertex references are ints to Python.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from typing import Any, Final

import msgspec

from geolayer.cluster.items import Ids
from geolayer.errors import LimitExceeded
from geolayer.values import Duration, NanoDateTime, NanoTime, Properties, Value
from geolayer_node.cypher.faults import Fault, type_fault
from geolayer_node.cypher.limits import NESTING_MAX

INTEGER_MIN: Final = -(2**63)
INTEGER_MAX: Final = 2**63 - 1


class VertexRef(int):
    __slots__ = ()


class EdgeRef(msgspec.Struct, eq=False):
    """`decode` gives, for positions, the properties that edges had when they were read."""

    id: int
    type: str
    source: int
    target: int
    decode: Callable[[Ids], list[Properties]]
    position: int

    def other_end(self, vertex: int) -> int:
        return self.target if vertex == self.source else self.source


class PathRef(msgspec.Struct, eq=False):
    vertices: list[VertexRef]
    edges: list[EdgeRef]


NoneType: Final = type(None)
NUMBERS: Final = frozenset((int, float))
TIMES: Final = frozenset((dt.time, NanoTime))
DATETIMES: Final = frozenset((dt.datetime, NanoDateTime))
INSTANTS: Final[frozenset[type]] = TIMES | DATETIMES | {dt.date}
TEMPORALS: Final = INSTANTS | {Duration}
STORABLE: Final = frozenset((bool, int, float, str, bytes)) | TEMPORALS
CONTAINERS: Final = frozenset((list, dict))
TYPE_NAMES: Final[dict[type, str]] = {
    NoneType: "null",
    bool: "boolean",
    int: "integer",
    float: "float",
    str: "string",
    bytes: "bytes",
    list: "list",
    dict: "map",
    VertexRef: "vertex",
    EdgeRef: "edge",
    PathRef: "path",
    dt.date: "date",
    dt.time: "time",
    dt.datetime: "datetime",
    NanoTime: "time",
    NanoDateTime: "datetime",
    Duration: "duration",
}


def with_article(type_name: str) -> str:
    if type_name in ("null", "bytes"):
        return type_name
    return f"{'an' if type_name[0] in 'aeiou' else 'a'} {type_name}"


def describe(value: Value) -> str:
    return with_article(TYPE_NAMES[type(value)])


def checked_integer(value: int) -> int:
    if not INTEGER_MIN <= value <= INTEGER_MAX:
        raise Fault("ArithmeticError", "IntegerOverflow", "the result does not fit in a 64-bit integer.")
    return value


def is_storable(value: Value) -> bool:
    return type(value) in STORABLE or (type(value) is list and STORABLE.issuperset(map(type, value)))


def check_storable(key: str, value: Value) -> None:
    if not is_storable(value):
        raise type_fault(
            f"the property `{key}` cannot hold this {TYPE_NAMES[type(value)]}. "
            "A property is a boolean, number, string, bytes or a time, or a list of those without nulls.",
            "InvalidPropertyType",
        )


def weigh(value: Any, known: dict[int, tuple[int, int]], depth: int = 0) -> tuple[int, int]:
    """Roughly the bytes of `value` with its shared parts written out, and how deep it nests.

    `known` remembers containers by identity, so a value that doubles at each level is weighed in linear time.
    """
    kind = type(value)
    if kind is str or kind is bytes:
        return 56 + len(value), 0
    if kind is PathRef:
        return 200 * len(value.vertices), 0
    if kind not in CONTAINERS:
        return 120 if kind is EdgeRef else 40, 0
    if depth > NESTING_MAX:
        raise _too_deep()
    if id(value) not in known:
        known[id(value)] = _weigh_items(value.values() if kind is dict else value, known, depth + 1)
    return known[id(value)]


def _weigh_items(items: Any, known: dict[int, tuple[int, int]], depth: int) -> tuple[int, int]:
    kinds = set(map(type, items))
    if kinds == {str}:
        return 64 + 64 * len(items) + sum(map(len, items)), 1
    if kinds.isdisjoint((list, dict, str, bytes, PathRef)):
        return 64 + 40 * len(items), 1
    sizes, heights = zip(*[weigh(item, known, depth) for item in items], strict=True)
    if max(heights) >= NESTING_MAX:
        raise _too_deep()
    return 64 + sum(sizes), 1 + max(heights)


def _too_deep() -> LimitExceeded:
    return LimitExceeded(f"a value nests lists or maps more than {NESTING_MAX} levels deep. Flatten it.")
