"""Builds, truncates and takes apart dates and times. The default zone is UTC."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from functools import partial
from typing import Any, Final

from geolayer.values import Duration, Value, nanosecond_of, with_nanosecond
from geolayer_node.cypher.faults import argument_fault
from geolayer_node.cypher.semantics import durations
from geolayer_node.cypher.semantics.comparison import nanosecond_of_day, nanosecond_of_second
from geolayer_node.cypher.semantics.conversions import offset_text
from geolayer_node.cypher.semantics.durations import MICROSECOND, SECOND, out_of_range
from geolayer_node.cypher.semantics.model import INSTANTS, TIMES, TYPE_NAMES, checked_integer, describe
from geolayer_node.cypher.semantics.signatures import Function, declare
from geolayer_node.cypher.semantics.temporal_text import parse_fields, parse_zone

Fields = dict[str, Value]

_EPOCH: Final = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_KINDS: Final = ("date", "localtime", "time", "localdatetime", "datetime")
_ZONED: Final = ("time", "datetime")
_CALENDARS: Final = (
    ("year", "month", "day"),
    ("year", "week", "dayofweek"),
    ("year", "quarter", "dayofquarter"),
    ("year", "ordinalday"),
)
_DATE_FIELDS: Final = frozenset(name for names in _CALENDARS for name in names)
_FRACTIONS: Final = {"millisecond": 1_000_000, "microsecond": 1000, "nanosecond": 1}
_CLOCK_FIELDS: Final = frozenset(("hour", "minute", "second", *_FRACTIONS))
_EPOCH_FIELDS: Final = frozenset(("epochseconds", "epochmillis"))
_CLOCK_UNITS: Final = {
    "day": durations.DAY,
    "hour": 3600 * SECOND,
    "minute": 60 * SECOND,
    "second": SECOND,
    "millisecond": 10**6,
    "microsecond": 1000,
}


def _quarter_start(year: int, quarter: int) -> dt.date:
    return dt.date(year, 3 * quarter - 2, 1)


def _date_component(day: dt.date, key: str) -> int | None:
    if key in ("year", "month", "day"):
        return int(getattr(day, key))
    quarter = (day.month + 2) // 3
    week_year, week, weekday = day.isocalendar()
    day_of_quarter = day.toordinal() - _quarter_start(day.year, quarter).toordinal() + 1
    return {
        "quarter": quarter,
        "week": week,
        "weekyear": week_year,
        "dayofweek": weekday,
        "weekday": weekday,
        "dayofquarter": day_of_quarter,
        "quarterday": day_of_quarter,
        "ordinalday": day.timetuple().tm_yday,
    }.get(key)


def _clock_component(clock: dt.time | dt.datetime, key: str) -> Value:
    if key in _CLOCK_FIELDS:
        return nanosecond_of_second(clock) // _FRACTIONS[key] if key in _FRACTIONS else getattr(clock, key)
    offset = clock.utcoffset()
    if offset is None:
        return None
    if key in _EPOCH_FIELDS and isinstance(clock, dt.datetime):
        return (clock - _EPOCH) // MICROSECOND // (10**6 if key == "epochseconds" else 1000)
    return {
        "timezone": getattr(clock.tzinfo, "key", offset_text(offset)),
        "offset": offset_text(offset),
        "offsetminutes": int(offset.total_seconds() / 60),
        "offsetseconds": int(offset.total_seconds()),
    }.get(key)


def component(value: Value, key: str) -> Value:
    if type(value) is Duration:
        return durations.component(value, key)
    found = None if type(value) in TIMES else _date_component(value, key.lower())
    if found is None and type(value) is not dt.date:
        found = _clock_component(value, key.lower())
    if found is None:
        raise argument_fault(f"this {TYPE_NAMES[type(value)]} has no component `{key}`.")
    return found


def _check_fields(kind: str, fields: Fields) -> None:
    allowed = {"timezone", "datetime"}
    if kind not in ("time", "localtime"):
        allowed |= _DATE_FIELDS | {"date"}
    if kind != "date":
        allowed |= _CLOCK_FIELDS | {"time"}
    if kind == "datetime":
        allowed |= _EPOCH_FIELDS
    for name, value in fields.items():
        if name not in allowed:
            raise argument_fault(f"a {kind} has no field `{name}`.")
        lacking = {"date": "time", "time": "date"}.get(name)
        if name in ("date", "time", "datetime"):
            if type(value) not in INSTANTS or TYPE_NAMES[type(value)] == lacking:
                raise argument_fault(f"a {name} cannot be taken from {describe(value)}.")
        elif name != "timezone" and type(value) is not int:
            raise argument_fault(f"`{name}` must be an integer, not {describe(value)}.")


def _check_no_gap(names: tuple[str, ...], fields: Fields) -> None:
    for larger, smaller in zip(names, names[1:], strict=False):  # noqa: RUF007
        if smaller in fields and larger not in fields:
            raise argument_fault(f"`{smaller}` cannot be given without `{larger}`.")


def _date(fields: Fields, base: Any) -> dt.date:
    given = fields.keys() & _DATE_FIELDS
    names = next((names for names in _CALENDARS if given <= set(names)), None)
    if names is None:
        raise argument_fault(f"the fields {', '.join(sorted(given))} do not go together.")
    if not isinstance(base, dt.date):
        if "year" not in fields:
            raise argument_fault("a date needs a `year`.")
        _check_no_gap(names, fields)
        defaults: list[Any] = [1] * len(names)
    else:
        weekly = "week" in names
        defaults = [_date_component(base, "weekyear" if weekly and n == "year" else n) for n in names]
    year, *rest = (fields.get(name, default) for name, default in zip(names, defaults, strict=True))
    if not dt.MINYEAR <= year <= dt.MAXYEAR:
        raise out_of_range()
    if "month" in names:
        return dt.date(year, *rest)
    if "week" in names:
        return dt.date.fromisocalendar(year, *rest)
    day = _quarter_start(year, rest[0] if "quarter" in names else 1) + dt.timedelta(rest[-1] - 1)
    if _date_component(day, names[-1]) != rest[-1]:
        raise ValueError(f"{names[-1]} is out of range")
    return day


def _clock(fields: Fields, base: Any) -> dt.time:
    if base is None:
        _check_no_gap(("hour", "minute", "second"), fields)
        base = dt.time()
    fraction = nanosecond_of_second(base)
    if fields.keys() & _FRACTIONS:
        fraction = sum(fields.get(name, 0) * size for name, size in _FRACTIONS.items())
    hour, minute, second = (fields.get(name, getattr(base, name)) for name in ("hour", "minute", "second"))
    return with_nanosecond(dt.time(hour, minute, second, fraction // 1000, fold=base.fold), fraction % 1000)


def _in_zone(moment: dt.datetime, zone: dt.tzinfo) -> dt.datetime:
    """A wall-clock time that a change of clocks skips moves forward."""
    moment = moment.replace(tzinfo=zone)
    return moment if type(zone) is dt.timezone else moment.astimezone(dt.UTC).astimezone(zone)


def _fixed(moment: dt.datetime | dt.time) -> dt.timezone:
    return dt.timezone(moment.utcoffset() or dt.timedelta())


def _narrow(kind: str, moment: dt.datetime) -> Value:
    if kind == "date":
        return moment.date()
    if kind == "localtime":
        return moment.time()
    if kind == "time":
        return moment.time().replace(tzinfo=_fixed(moment))
    return moment.replace(tzinfo=None) if kind == "localdatetime" else moment


def _from_fields(kind: str, now: dt.datetime, fields: Fields) -> Value:
    _check_fields(kind, fields)
    zone = parse_zone(fields["timezone"]) if "timezone" in fields else None
    if fields.keys() == {"timezone"}:
        return _narrow(kind, now.astimezone(zone))
    if fields.keys() & _EPOCH_FIELDS:
        elapsed = fields.get("epochseconds", 0) * SECOND + fields.get("epochmillis", 0) * 10**6
        fields = {**fields, "datetime": durations.after(_EPOCH, elapsed).astimezone(zone or dt.UTC)}
    whole = fields.get("datetime")
    timed: Any = fields.get("time", None if type(whole) is dt.date else whole)
    clock = _clock(fields, timed)
    own_zone = getattr(timed, "tzinfo", None)
    if kind in ("time", "localtime"):
        day = now.date()
        own_zone = _fixed(timed) if own_zone else None
    else:
        day = _date(fields, fields.get("date", whole))
    moment = dt.datetime.combine(day, clock)
    if kind in _ZONED:
        moment = _in_zone(moment, own_zone or zone or dt.UTC)
        moment = moment.astimezone(zone) if zone else moment
    narrowed = _narrow(kind, moment)
    return narrowed if kind == "date" else with_nanosecond(narrowed, nanosecond_of(clock))


def _from_text(kind: str, now: dt.datetime, text: str) -> Value:
    fields, zone = parse_fields(kind, text)
    value = _from_fields(kind, now, fields)
    if zone is None or kind == "time":
        return value
    named = value.astimezone(parse_zone(zone))
    if named.utcoffset() != value.utcoffset():
        raise argument_fault(f"the offset in {text!r} is not that of its zone.")
    return with_nanosecond(named, nanosecond_of(value))


def _construct(kind: str, now: dt.datetime, source: Value = None) -> Value:
    if source is None:
        return _narrow(kind, now)
    if type(source) is str:
        return _from_text(kind, now, source)
    if type(source) is dict:
        return _from_fields(kind, now, {name.lower(): value for name, value in source.items()})
    part = "date" if kind == "date" else "time" if kind in ("time", "localtime") else "datetime"
    return _from_fields(kind, now, {part: source})


def _truncated_date(day: dt.date, unit: str) -> dt.date:
    years = {"millennium": 1000, "century": 100, "decade": 10, "year": 1}.get(unit)
    if years:
        return dt.date(day.year // years * years, 1, 1)
    if unit in ("weekyear", "week"):
        year, week, _ = day.isocalendar()
        return dt.date.fromisocalendar(year, week if unit == "week" else 1, 1)
    if unit not in ("quarter", "month"):
        raise argument_fault(f"there is no unit {unit!r} to truncate to.")
    return day.replace(day=1) if unit == "month" else _quarter_start(day.year, (day.month + 2) // 3)


def _truncate(kind: str, now: dt.datetime, unit: str, value: Any = None, changes: Any = None) -> Value:
    unit, value = unit.lower(), value or now
    fields = {name.lower(): field for name, field in (changes or {}).items()}
    dated = kind not in ("time", "localtime")
    if (type(value) in TIMES and dated) or not (dated or unit in _CLOCK_UNITS):
        raise argument_fault(f"{describe(value)} cannot be truncated to a {kind} by {unit!r}.")
    if dated:
        fields["date"] = value if unit in _CLOCK_UNITS else _truncated_date(value, unit)
    if kind == "date":
        return _from_fields(kind, now, fields)
    clock = dt.time() if type(value) is dt.date else value
    elapsed = nanosecond_of_day(clock)
    elapsed -= elapsed % _CLOCK_UNITS.get(unit, durations.DAY)
    zone = clock.tzinfo and (clock.tzinfo if dated else _fixed(clock))
    # A new zone replaces the old one, and leaves the wall clock alone.
    zone = parse_zone(fields.pop("timezone")) if "timezone" in fields else zone
    fields["time"] = durations.after(_EPOCH, elapsed).time().replace(tzinfo=zone, fold=clock.fold)
    if unit in _FRACTIONS and fields.keys() & _FRACTIONS:
        fields.setdefault(unit, elapsed % SECOND // _CLOCK_UNITS[unit])
    return _from_fields(kind, now, fields)


def _current(kind: str, now: dt.datetime, zone: str = "Z") -> Value:
    return _narrow(kind, now.astimezone(parse_zone(zone)))


def _realtime(kind: str, zone: str = "Z") -> Value:
    return _current(kind, dt.datetime.now(dt.UTC), zone)


def _from_epoch(seconds: int, nanoseconds: int) -> dt.datetime:
    return durations.after(_EPOCH, seconds * SECOND + nanoseconds)


def _guarded(call: Callable[..., Value], *leading: Value) -> Callable[..., Value]:
    def guarded(*arguments: Value) -> Value:
        try:
            return call(*leading, *arguments)
        except OverflowError:
            raise out_of_range() from None
        except ValueError as error:
            raise argument_fault(f"there is no such date or time: {error}.") from None

    return guarded


def _functions_of(kind: str) -> dict[str, Function]:
    clocked = partial(declare, takes_clock=True)
    current = clocked("string? -> any", _guarded(_current, kind))
    return {
        kind: clocked("string|map|instant? -> any", _guarded(_construct, kind)),
        f"{kind}.truncate": clocked("string, instant?, map? -> any", _guarded(_truncate, kind)),
        f"{kind}.statement": current,
        f"{kind}.transaction": current,
        f"{kind}.realtime": declare("string? -> any", _guarded(_realtime, kind), volatile=True),
    }


TEMPORAL_FUNCTIONS: Final[dict[str, Function]] = {
    **{name: function for kind in _KINDS for name, function in _functions_of(kind).items()},
    "datetime.fromepoch": declare("integer, integer -> any", _guarded(_from_epoch)),
    "datetime.fromepochmillis": declare("integer -> any", _guarded(lambda ms: _from_epoch(0, ms * 10**6))),
    "timestamp": declare(
        "-> integer", lambda now: checked_integer(component(now, "epochMillis")), takes_clock=True
    ),
    "duration": declare("string|map|duration -> any", durations.duration),
    "duration.between": declare("instant, instant -> any", _guarded(durations.between)),
    "duration.inmonths": declare("instant, instant -> any", _guarded(durations.in_months)),
    "duration.indays": declare("instant, instant -> any", _guarded(durations.in_days)),
    "duration.inseconds": declare("instant, instant -> any", _guarded(durations.in_seconds)),
}
