"""The standard functions."""

from __future__ import annotations

import decimal
import math
import random
import uuid
from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import Final

from geolayer.values import Value
from geolayer_node.cypher.faults import Fault, argument_fault, type_fault
from geolayer_node.cypher.semantics import conversions
from geolayer_node.cypher.semantics.model import (
    TYPE_NAMES,
    EdgeRef,
    PathRef,
    VertexRef,
    checked_integer,
    describe,
)
from geolayer_node.cypher.semantics.signatures import Function, declare
from geolayer_node.cypher.semantics.temporal import TEMPORAL_FUNCTIONS
from geolayer_node.cypher.semantics.value_types import apoc_type_of, has_type
from geolayer_node.cypher.syntax.tree import Call, Correlated, Expression, walk

_ROUNDING: Final = ("UP", "DOWN", "CEILING", "FLOOR", "HALF_UP", "HALF_DOWN", "HALF_EVEN")
_DECIMAL_DIGITS: Final = 700  # enough for any float at any precision that changes it


def _range(start: Value, end: Value, step: Value = 1) -> range:
    for bound in (start, end, step):
        if type(bound) is not int:
            raise argument_fault(f"range() takes integers, not {describe(bound)}.", "InvalidArgumentType")
    if step == 0:
        raise argument_fault("the step of range() cannot be 0.", "NumberOutOfRange")
    return range(start, end + (1 if step > 0 else -1), step)


def _range_bytes(*bounds: Value) -> int:
    numbers = _range(*bounds)
    return 48 * max(0, (numbers.stop - numbers.start) // numbers.step)


def _natural(number: int) -> int:
    if number < 0:
        raise argument_fault("a position or length in a string cannot be negative.", "NumberOutOfRange")
    return number


def _substring(text: str, start: int, length: int | None = None) -> str:
    return text[_natural(start) : None if length is None else start + _natural(length)]


def _count_leading(text: Iterable[str], characters: str) -> int:
    """In linear time. str.strip is quadratic in two long strings, and no deadline could interrupt it."""
    return sum(1 for _ in takewhile(set(characters).__contains__, text))


def _ltrim(text: str, characters: str | None = None) -> str:
    return text.lstrip() if characters is None else text[_count_leading(text, characters) :]


def _rtrim(text: str, characters: str | None = None) -> str:
    if characters is None:
        return text.rstrip()
    return text[: len(text) - _count_leading(reversed(text), characters)]


def _trim(text: str, characters: str | None = None) -> str:
    return _ltrim(_rtrim(text, characters), characters)


def _round(number: float, precision: int = 0, mode: str | None = None) -> float:
    if mode is not None and mode not in _ROUNDING:
        raise argument_fault(f"the rounding mode is one of {', '.join(_ROUNDING)}.")
    if not math.isfinite(number):
        return number
    if precision == 0 and mode is None:  # ties go towards positive infinity, as in Neo4j
        below = math.floor(number)
        return float(below + (number - below >= 0.5))
    unit = decimal.Decimal(1).scaleb(-max(-330, min(precision, 330)))
    context = decimal.Context(prec=_DECIMAL_DIGITS, rounding=f"ROUND_{mode or 'HALF_UP'}")
    return float(context.quantize(decimal.Decimal(repr(number)), unit))


def _real(compute: Callable[[float], float]) -> Function:
    """IEEE 754 answers where Python raises."""

    def call(number: float) -> float:
        try:
            return float(compute(number))
        except OverflowError:
            return math.copysign(math.inf, number)
        except ValueError:
            return -math.inf if number == 0 else math.nan

    return declare("number -> float", call)


def _or_null(conversion: Function) -> Callable[[Value], Value]:
    def call(value: Value) -> Value:
        assert conversion.call is not None
        try:
            return conversion.call(value) if TYPE_NAMES[type(value)] in conversion.accepted(0) else None
        except Fault:
            return None

    return call


def _conversions() -> dict[str, Function]:
    """toInteger, toIntegerOrNull, toIntegerList and their like."""
    family = {}
    for name, takes, convert in (
        ("string", "scalar", conversions.to_string),
        ("integer", "boolean|number|string", conversions.to_integer),
        ("float", "number|string", conversions.to_float),
        ("boolean", "boolean|integer|string", conversions.to_boolean),
    ):
        family[f"to{name}"] = declare(f"{takes} -> {name}", convert)
        lenient = _or_null(family[f"to{name}"])
        family[f"to{name}ornull"] = declare(f"any -> {name}", lenient)
        family[f"to{name}list"] = declare("list -> list", lambda items, each=lenient: list(map(each, items)))
    return family


def _as_edges(step: EdgeRef | list[EdgeRef]) -> list[EdgeRef]:
    return step if isinstance(step, list) else [step]


def _path(*elements: Value) -> PathRef:
    """From a pattern's vertices and edges, which alternate."""
    vertices = [elements[0]]
    edges = [edge for step in elements[1::2] for edge in _as_edges(step)]
    for edge in edges:
        vertices.append(VertexRef(edge.other_end(vertices[-1])))
    return PathRef(vertices, edges)


def _share_no_edge(left: Value, right: Value) -> bool:
    return {edge.id for edge in _as_edges(left)}.isdisjoint(edge.id for edge in _as_edges(right))


def _end_ids(edges: Value) -> list[int]:
    return list({end for edge in _as_edges(edges) for end in (edge.source, edge.target)})


def checked_names(value: Value) -> list[str]:
    """The labels or edge types that a value stands for."""
    names = value if type(value) is list else [value]
    for name in names:
        if type(name) is not str or not name:
            found = "an empty string" if name == "" else describe(name)
            raise type_fault(f"a label or an edge type must be a string with a name in it, not {found}.")
    return list(dict.fromkeys(names))


def _entry(pair: list[Value]) -> dict[str, Value]:
    key, value = pair
    if type(key) is not str or not key:
        found = "an empty string" if key == "" else describe(key)
        raise type_fault(f"a property's key must be a string with a name in it, not {found}.")
    return {key: value}


def element_id(element: VertexRef | EdgeRef) -> int:
    return element.id if isinstance(element, EdgeRef) else int(element)


FUNCTIONS: Final[dict[str, Function]] = {
    "coalesce": declare("any... -> any"),
    "labels": declare("vertex -> list of string"),
    "keys": declare("vertex|edge|map -> list of string"),
    "properties": declare("vertex|edge|map -> map"),
    "id": declare("vertex|edge -> integer", element_id),
    "elementid": declare("vertex|edge -> string", lambda element: str(element_id(element))),
    "type": declare("edge -> string", lambda edge: edge.type),
    "startnode": declare("edge -> vertex", lambda edge: VertexRef(edge.source)),
    "endnode": declare("edge -> vertex", lambda edge: VertexRef(edge.target)),
    "nodes": declare("path -> list of vertex", lambda path: path.vertices),
    "relationships": declare("path -> list of edge", lambda path: path.edges),
    "length": declare("path -> integer", lambda path: len(path.edges)),
    "size": declare("list|string|bytes -> integer", len),
    "char_length": declare("string -> integer", len),
    "character_length": declare("string -> integer", len),
    "isempty": declare("list|string|map -> boolean", lambda items: not items),
    "head": declare("list -> element", lambda items: items[0] if items else None),
    "last": declare("list -> element", lambda items: items[-1] if items else None),
    "tail": declare("list -> same", lambda items: items[1:]),
    "reverse": declare("list|string -> same", lambda items: items[::-1]),
    "range": declare(
        "any, any, any? -> list of integer", lambda *bounds: list(_range(*bounds)), size_bytes=_range_bytes
    ),
    "tolower": declare("string -> string", str.lower),
    "toupper": declare("string -> string", str.upper),
    "lower": declare("string -> string", str.lower),
    "upper": declare("string -> string", str.upper),
    "trim": declare("string, string? -> string", _trim),
    "btrim": declare("string, string? -> string", _trim),
    "ltrim": declare("string, string? -> string", _ltrim),
    "rtrim": declare("string, string? -> string", _rtrim),
    "left": declare("string, integer -> string", lambda text, length: text[: _natural(length)]),
    "right": declare(
        "string, integer -> string", lambda text, length: text[max(0, len(text) - _natural(length)) :]
    ),
    "substring": declare("string, integer, integer? -> string", _substring),
    "replace": declare(
        "string, string, string -> string",
        str.replace,
        size_bytes=lambda text, old, new: len(text) + text.count(old) * len(new),
    ),
    "split": declare(
        "string, string -> list of string",
        lambda text, separator: text.split(separator) if separator else list(text),
        size_bytes=lambda text, separator: len(text) + 64 * text.count(separator),
    ),
    "abs": declare("number -> same", lambda x: checked_integer(abs(x)) if type(x) is int else abs(x)),
    "sign": declare("number -> integer", lambda x: (x > 0) - (x < 0)),
    "round": declare("number, integer?, string? -> float", _round),
    "isnan": declare("number -> boolean", math.isnan),
    "atan2": declare("number, number -> float", math.atan2),
    "cot": _real(lambda x: 1 / math.tan(x) if x else math.inf),
    "haversin": _real(lambda x: (1 - math.cos(x)) / 2),
    **{name: _real(getattr(math, name)) for name in ("ceil", "floor", "sqrt", "exp", "log", "log10")},
    **{name: _real(getattr(math, name)) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: _real(getattr(math, name)) for name in ("degrees", "radians")},
    "e": declare("-> float", lambda: math.e),
    "pi": declare("-> float", lambda: math.pi),
    "rand": declare("-> float", random.random, volatile=True),
    "randomuuid": declare("-> string", lambda: str(uuid.uuid4()), volatile=True),
    **_conversions(),
    **TEMPORAL_FUNCTIONS,
    "apoc.meta.cypher.type": declare("any -> string", apoc_type_of),
    "apoc.meta.cypher.types": declare(
        "map -> map", lambda entries: {key: apoc_type_of(value) for key, value in entries.items()}
    ),
    # The parser and the planner write these. No statement can call a name that starts with "#".
    "#path": declare("vertex|edge|list... -> path", _path),
    "#disjoint": declare("edge|list, edge|list -> boolean", _share_no_edge),
    "#ends": declare("edge|list -> list", _end_ids),
    "#merge": declare("map, map -> map", lambda base, entries: base | entries),
    "#chain": declare("list... -> list", lambda *lists: [item for items in lists for item in items]),
    "#hasall": declare("list, list -> boolean", lambda actual, names: set(names) <= set(actual)),
    "#hasany": declare("list, list -> boolean", lambda actual, names: not set(names).isdisjoint(actual)),
    # These take their operands in a list, so that they see nulls too.
    "#names": declare("list -> list of string", lambda boxed: checked_names(boxed[0])),
    "#entry": declare("list -> map", _entry),
    "#hastype": declare("list, list -> boolean", lambda boxed, choices: has_type(boxed[0], choices)),
}

AGGREGATES: Final[dict[str, Function]] = {
    "#rows": declare("-> integer"),  # count(*)
    "count": declare("any -> integer"),
    "collect": declare("any -> list"),
    "min": declare("any -> same"),
    "max": declare("any -> same"),
    "sum": declare("number|duration -> any"),
    "avg": declare("number|duration -> any"),
    "stdev": declare("number -> float"),
    "stdevp": declare("number -> float"),
    "percentilecont": declare("number, number -> float"),
    "percentiledisc": declare("number, number -> any"),
}


def is_volatile(expression: Expression) -> bool:
    """Whether evaluating it twice for one row may give two values. A subquery's inside is not examined."""
    return any(
        type(part) is Call and part.name in FUNCTIONS and FUNCTIONS[part.name].volatile
        for part in walk(expression)
    )


def has_subquery(expression: Expression) -> bool:
    return any(type(part) is Correlated for part in walk(expression))
