"""Values to and from the public API's protobuf messages."""

from __future__ import annotations

import base64
import datetime as dt
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Final

from geolayer.errors import InvalidInput, LimitExceeded
from geolayer.proto import graph_pb2 as pb
from geolayer.values import (
    Duration,
    Edge,
    Path,
    Properties,
    Value,
    Vertex,
    datetime_from_text,
    datetime_to_text,
    time_from_text,
)

# Protobuf parsers stop at 100 levels, and a map in a map takes three.
NESTING_MAX: Final = 28


def write_value(message: pb.Value, value: Value, depth: int = 0) -> None:
    try:
        if (field := _SCALAR_FIELDS.get(type(value))) is not None:
            setattr(message, field, value)
        elif value is not None:
            _write_other(message, value, depth + 1)
    except ValueError:
        raise InvalidInput(f"{value!r:.60} is neither a 64-bit integer nor valid Unicode text.") from None


def write_properties(messages: Any, properties: Mapping[str, Value], depth: int = 0) -> None:
    for key, value in properties.items():
        if not isinstance(key, str):
            raise InvalidInput(f"the key {key!r:.60} is not a string, as the keys of a map must be.")
        write_value(messages[key], value, depth)


def read_value(message: pb.Value) -> Value:
    kind = message.WhichOneof("kind")
    if kind is None:
        return None
    content = getattr(message, kind)
    if (read := _READERS.get(kind)) is None:
        return _read_bytes(content) if message.is_base64 else content
    try:
        return read(content)
    except (ValueError, KeyError, OSError, OverflowError):
        raise InvalidInput(f"{content!r:.60} is not a {kind} in ISO 8601 with a known time zone.") from None


def read_properties(messages: Mapping[str, pb.Value]) -> Properties:
    return {key: read_value(messages[key]) for key in sorted(messages)}


def _write_other(message: pb.Value, value: Value, depth: int) -> None:
    if depth > NESTING_MAX:
        raise LimitExceeded(f"a value is nested more than {NESTING_MAX} deep. Flatten it.")
    match value:
        case list() | tuple():
            message.list.SetInParent()
            for inner in value:
                write_value(message.list.values.add(), inner, depth)
        case Mapping():
            message.map.SetInParent()
            write_properties(message.map.entries, value, depth)
        case Vertex():
            _write_vertex(message.vertex, value, depth)
        case Edge():
            _write_edge(message.edge, value, depth)
        case Path():
            for vertex in value.vertices:
                _write_vertex(message.path.vertices.add(), vertex, depth)
            for edge in value.edges:
                _write_edge(message.path.edges.add(), edge, depth)
        case dt.datetime():
            message.datetime = datetime_to_text(value)
        case dt.date():
            message.date = value.isoformat()
        case dt.time():
            message.time = value.isoformat()
        case Duration(months, days, microseconds, nanoseconds):
            message.duration.CopyFrom(
                pb.Duration(months=months, days=days, microseconds=microseconds, nanoseconds=nanoseconds)
            )
        case bytes() | bytearray():
            message.string, message.is_base64 = base64.b64encode(value).decode(), True
        case _:
            write_value(message, _as_known_type(value), depth)


def _as_known_type(value: Any) -> Value:
    # numpy turns times in nanoseconds, which pandas often has, into bare integers.
    if (dtype := str(getattr(value, "dtype", ""))) in ("datetime64[ns]", "timedelta64[ns]"):
        value = value.astype(dtype.replace("[ns]", "[us]"))
    match value:
        case dt.timedelta():
            return Duration(microseconds=value // dt.timedelta(microseconds=1))
        case str():
            return str.__str__(value)
        case _ if hasattr(value, "tolist"):  # numpy's scalars and arrays
            return value.tolist()
        case numbers.Integral():
            return int(value)
        case float():
            return float(value)
    raise InvalidInput(
        f"a {type(value).__name__} is not a value that GeoLayer knows. "
        "Use numbers, strings, bytes, booleans, dates, times, lists and dicts; keep money in integer cents."
    )


def _write_vertex(message: pb.Vertex, vertex: Vertex, depth: int) -> None:
    message.id = vertex.id
    message.labels.extend(vertex.labels)
    write_properties(message.properties, vertex.properties, depth)


def _write_edge(message: pb.Edge, edge: Edge, depth: int) -> None:
    message.id, message.type, message.source, message.target = edge.id, edge.type, edge.source, edge.target
    write_properties(message.properties, edge.properties, depth)


def _read_bytes(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except (ValueError, TypeError):
        raise InvalidInput(f"{text!r:.60} is marked as bytes, but is not a string in base64.") from None


def _read_vertex(message: pb.Vertex) -> Vertex:
    return Vertex(message.id, tuple(message.labels), read_properties(message.properties))


def _read_edge(message: pb.Edge) -> Edge:
    return Edge(message.id, message.type, message.source, message.target, read_properties(message.properties))


_SCALAR_FIELDS: Final = {bool: "boolean", int: "integer", float: "float", str: "string"}
_READERS: Final[dict[str, Callable[[Any], Value]]] = {
    "list": lambda message: [read_value(inner) for inner in message.values],
    "map": lambda message: read_properties(message.entries),
    "vertex": _read_vertex,
    "edge": _read_edge,
    "path": lambda message: Path(
        tuple(map(_read_vertex, message.vertices)), tuple(map(_read_edge, message.edges))
    ),
    "date": dt.date.fromisoformat,
    "time": time_from_text,
    "datetime": datetime_from_text,
    "duration": lambda message: Duration(
        message.months, message.days, message.microseconds, message.nanoseconds
    ),
}
