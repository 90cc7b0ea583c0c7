"""Vertices, edges, paths and times as Bolt's structures."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any, Final
from zoneinfo import ZoneInfo

from geolayer.errors import QueryError
from geolayer.values import Duration, Edge, Path, Value, Vertex, nanosecond_of, with_nanosecond
from geolayer_node.bolt.packstream import Malformed, Structure

_NODE, _RELATIONSHIP, _PATH_RELATIONSHIP, _PATH = b"NRrP"
_DATE, _TIME, _LOCAL_TIME, _LOCAL_DATETIME, _DURATION = b"DTtdE"
_OFFSET_DATETIME, _ZONED_DATETIME = b"Ii"  # seconds in UTC
_OLD_OFFSET_DATETIME, _OLD_ZONED_DATETIME = b"Ff"  # seconds on the local clock
_POINTS: Final = b"XY"

_FIELD_TYPES: Final[dict[int, list[type]]] = {
    _DATE: [int],
    _LOCAL_TIME: [int],
    _TIME: [int, int],
    _LOCAL_DATETIME: [int, int],
    _OFFSET_DATETIME: [int, int, int],
    _OLD_OFFSET_DATETIME: [int, int, int],
    _ZONED_DATETIME: [int, int, str],
    _OLD_ZONED_DATETIME: [int, int, str],
    _DURATION: [int, int, int, int],
}
_NS_PER_S: Final = 10**9
_S_PER_DAY: Final = 86_400
_EPOCH: Final = dt.datetime(1970, 1, 1)
_EPOCH_DAY: Final = _EPOCH.toordinal()
_ZONE_NAME: Final = re.compile(r"[A-Z][\w+-]{0,30}(/[A-Z][\w+-]{0,30}){0,2}", re.ASCII)


@dataclass(frozen=True)
class _PathEdge:
    edge: Edge


@dataclass
class Dialect:
    """Bolt 5 added element ids, and times counted in UTC, which a 4.4 client can ask for too."""

    has_element_ids: bool
    counts_in_utc: bool

    def structure_of(self, value: Value) -> Structure:
        match value:
            case Vertex():
                return _NODE, (value.id, value.labels, value.properties, *self._element_ids(value.id))
            case Edge():
                ids = value.id, value.source, value.target
                return _RELATIONSHIP, (*ids, value.type, value.properties, *self._element_ids(*ids))
            case _PathEdge(edge):
                return _PATH_RELATIONSHIP, (edge.id, edge.type, edge.properties, *self._element_ids(edge.id))
            case Path():
                return _path_structure(value)
            case dt.datetime():
                return self._datetime_structure(value)
            case dt.date():
                return _DATE, (value.toordinal() - _EPOCH_DAY,)
            case dt.time():
                of_day_ns = _second_of_day(value) * _NS_PER_S + _fraction_ns(value)
                if (offset := value.utcoffset()) is None:
                    return _LOCAL_TIME, (of_day_ns,)
                return _TIME, (of_day_ns, int(offset.total_seconds()))
            case Duration():
                return _DURATION, (value.months, value.days, *divmod(value.total_nanoseconds, _NS_PER_S))
        raise TypeError(f"a {type(value).__name__} has no form in Bolt")

    def _element_ids(self, *ids: int) -> list[str]:
        """As Cypher's elementId gives them."""
        return list(map(str, ids)) if self.has_element_ids else []

    def _datetime_structure(self, moment: dt.datetime) -> Structure:
        seconds = (moment.toordinal() - _EPOCH_DAY) * _S_PER_DAY + _second_of_day(moment)
        if (offset := moment.utcoffset()) is None:
            return _LOCAL_DATETIME, (seconds, _fraction_ns(moment))
        offset_s = int(offset.total_seconds())
        name = moment.tzinfo.key if isinstance(moment.tzinfo, ZoneInfo) else None
        if self.counts_in_utc:
            tag, seconds = _ZONED_DATETIME if name else _OFFSET_DATETIME, seconds - offset_s
        else:
            tag = _OLD_ZONED_DATETIME if name else _OLD_OFFSET_DATETIME
        return tag, (seconds, _fraction_ns(moment), name or offset_s)


def value_of(tag: int, fields: list[Any]) -> Value:
    """A parameter that came as a structure."""
    if tag in _POINTS:
        raise QueryError("points are not supported. Pass the coordinates as numbers.", kind="TypeError")
    if tag in (_NODE, _RELATIONSHIP, _PATH):
        raise QueryError(
            "a parameter cannot be a vertex, edge or path. Pass a key or an id, and match it.",
            kind="TypeError",
        )
    if list(map(type, fields)) != _FIELD_TYPES.get(tag):
        raise Malformed(f"it holds an unknown structure, with the tag 0x{tag:02X}")
    try:
        return _temporal(tag, *fields)
    except (ValueError, OverflowError):
        raise QueryError(
            "a date, time or duration in the parameters is out of range. Years run from 1 to 9999.",
            kind="ArgumentError",
        ) from None


def _temporal(tag: int, *fields: Any) -> Value:
    if tag == _DATE:
        return dt.date.fromordinal(_EPOCH_DAY + fields[0])
    if tag == _DURATION:
        months, days, seconds, nanoseconds = fields
        duration = Duration(months, days, *divmod(seconds * _NS_PER_S + nanoseconds, 1000))
        if duration.microseconds.bit_length() > 63:
            raise OverflowError
        return duration
    if tag in (_TIME, _LOCAL_TIME):
        if not 0 <= fields[0] < _S_PER_DAY * _NS_PER_S:
            raise ValueError
        clock = (_EPOCH + dt.timedelta(microseconds=fields[0] // 1000)).time()
        zone = _zone(fields[1]) if tag == _TIME else None
        return with_nanosecond(clock.replace(tzinfo=zone), fields[0] % 1000)
    seconds, fraction_ns, *place = fields
    if tag == _OFFSET_DATETIME:
        seconds += place[0]
    moment = _EPOCH + dt.timedelta(seconds=seconds, microseconds=fraction_ns // 1000)
    if tag == _ZONED_DATETIME:
        moment = moment.replace(tzinfo=dt.UTC).astimezone(_zone(place[0]))
    elif place:
        moment = moment.replace(tzinfo=_zone(place[0]))
    return with_nanosecond(moment, fraction_ns % 1000)


def _zone(name_or_offset_s: str | int) -> dt.tzinfo:
    if isinstance(name_or_offset_s, int):
        return dt.timezone(dt.timedelta(seconds=name_or_offset_s))
    try:
        if _ZONE_NAME.fullmatch(name_or_offset_s):  # it becomes a file's name
            return ZoneInfo(name_or_offset_s)
    except (KeyError, OSError, ValueError):
        pass
    raise QueryError(
        f"there is no time zone {name_or_offset_s[:100]!r}. Name one like 'Europe/London', or an offset.",
        kind="ArgumentError",
    )


def _second_of_day(clock: dt.time | dt.datetime) -> int:
    return (clock.hour * 60 + clock.minute) * 60 + clock.second


def _fraction_ns(clock: dt.time | dt.datetime) -> int:
    return clock.microsecond * 1000 + nanosecond_of(clock)


def _path_structure(path: Path) -> Structure:
    """Each vertex and edge once, then the steps: an edge's number, negative if against it, and a vertex's."""
    vertices = {vertex.id: vertex for vertex in path.vertices}
    edges = {edge.id: _PathEdge(edge) for edge in path.edges}
    vertex_numbers = {vertex: number for number, vertex in enumerate(vertices)}
    edge_numbers = {edge: number for number, edge in enumerate(edges, 1)}
    steps: list[int] = []
    for edge, reached in zip(path.edges, path.vertices[1:], strict=True):
        steps += edge_numbers[edge.id] * (1 if edge.target == reached.id else -1), vertex_numbers[reached.id]
    return _PATH, (list(vertices.values()), list(edges.values()), steps)
