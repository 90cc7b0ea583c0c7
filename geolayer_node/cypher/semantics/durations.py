"""Durations, and arithmetic on dates and times."""

from __future__ import annotations

import calendar
import datetime as dt
import math
import re
from fractions import Fraction
from typing import Any, Final

from geolayer.values import Duration, Value, nanosecond_of, with_nanosecond
from geolayer_node.cypher.faults import Fault, argument_fault, unsupported
from geolayer_node.cypher.semantics.model import NUMBERS, TIMES, checked_integer, describe

SECOND: Final = 10**9  # like all amounts of time here, in nanoseconds
DAY: Final = 86_400 * SECOND
MICROSECOND: Final = dt.timedelta(microseconds=1)
_DAYS_IN_MONTH: Final = Fraction(2_629_746, 86_400)  # the mean over the Gregorian cycle
_MONTHS, _DAYS, _NANOSECONDS = range(3)
_UNITS: Final[dict[str, tuple[int, int]]] = {
    "years": (_MONTHS, 12),
    "quarters": (_MONTHS, 3),
    "months": (_MONTHS, 1),
    "weeks": (_DAYS, 7),
    "days": (_DAYS, 1),
    "hours": (_NANOSECONDS, 3600 * SECOND),
    "minutes": (_NANOSECONDS, 60 * SECOND),
    "seconds": (_NANOSECONDS, SECOND),
    "milliseconds": (_NANOSECONDS, 10**6),
    "microseconds": (_NANOSECONDS, 1000),
    "nanoseconds": (_NANOSECONDS, 1),
}
_AMOUNT: Final = r"(?:([-+]?\d{1,20}(?:[.,]\d{1,20})?)%s)?"
_BY_UNITS: Final = (
    f"P(?=.){''.join(_AMOUNT % u for u in 'YMWD')}(?:T(?=.){''.join(_AMOUNT % u for u in 'HMS')})?"
)
_AS_DATE: Final = r"P(\d{4})-?(\d\d)-?()(\d\d)T(\d\d):?(\d\d):?(\d\d(?:[.,]\d{1,9})?)"
_TEXT_UNITS: Final = ("years", "months", "weeks", "days", "hours", "minutes", "seconds")


def out_of_range() -> Fault:
    return unsupported("a date outside the years 1 to 9999")


def _exact(number: int | float) -> Fraction:
    if not math.isfinite(number):
        raise argument_fault("a duration must be finite.")
    return Fraction(repr(number))


def _carry_down(months: Fraction | int, days: Fraction | int, nanoseconds: Fraction | int) -> Duration:
    """Fractions of a month become days, and fractions of a day become time."""
    days += (months - int(months)) * _DAYS_IN_MONTH
    nanoseconds += (days - int(days)) * DAY
    return Duration(*map(checked_integer, (int(months), int(days), *divmod(int(nanoseconds), 1000))))


def _from_amounts(amounts: dict[str, Fraction]) -> Duration:
    parts = [Fraction(0)] * 3
    for unit, amount in amounts.items():
        group, size = _UNITS[unit]
        parts[group] += amount * size
    return _carry_down(*parts)


def duration(source: str | dict[str, Value] | Duration) -> Duration:
    if isinstance(source, Duration):
        return source
    if isinstance(source, str):
        return _parse(source)
    for unit, amount in source.items():
        if unit.lower() not in _UNITS:
            raise argument_fault(f"a duration has no unit `{unit}`. The units are {', '.join(_UNITS)}.")
        if type(amount) not in NUMBERS:
            raise argument_fault(f"`{unit}` must be a number, not {describe(amount)}.")
    return _from_amounts({unit.lower(): _exact(amount) for unit, amount in source.items()})


def _parse(text: str) -> Duration:
    body = text.upper().removeprefix("-").removeprefix("+")
    found = re.fullmatch(_BY_UNITS, body, re.ASCII) or re.fullmatch(_AS_DATE, body, re.ASCII)
    if not found:
        raise argument_fault(f"{text[:60]!r} is not a duration. Write it like 'P1Y2M3DT4H5M6.5S'.")
    amounts = zip(_TEXT_UNITS, found.groups(), strict=True)
    span = _from_amounts({unit: Fraction(amount.replace(",", ".")) for unit, amount in amounts if amount})
    return scale(span, -1) if text.startswith("-") else span


def scale(span: Duration, factor: int | float, divisor: int | float = 1) -> Duration:
    ratio = _exact(factor) / _exact(divisor)
    return _carry_down(span.months * ratio, span.days * ratio, span.total_nanoseconds * ratio)


def _whole(amount: int, unit: int) -> int:
    return abs(amount) // unit * (-1 if amount < 0 else 1)


def _add_months(day: Any, months: int) -> Any:
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    return day.replace(year=year, month=month + 1, day=min(day.day, calendar.monthrange(year, month + 1)[1]))


def after(moment: dt.datetime, nanoseconds: int) -> dt.datetime:
    """Elapsed time, also across a change of clocks."""
    microseconds, nanosecond = divmod(nanosecond_of(moment) + nanoseconds, 1000)
    if moment.tzinfo is None:
        return with_nanosecond(moment + microseconds * MICROSECOND, nanosecond)
    moved = moment.astimezone(dt.UTC) + microseconds * MICROSECOND
    return with_nanosecond(moved.astimezone(moment.tzinfo), nanosecond)


def add(value: Any, span: Duration) -> Value:
    """Months and days move the calendar; the rest is elapsed time."""
    elapsed = span.total_nanoseconds
    if type(value) is Duration:
        return _carry_down(
            value.months + span.months, value.days + span.days, value.total_nanoseconds + elapsed
        )
    if type(value) in TIMES:
        moved = after(dt.datetime.combine(dt.date(2000, 1, 1), value), elapsed % DAY + nanosecond_of(value))
        return with_nanosecond(moved.timetz(), nanosecond_of(moved))
    try:
        day = _add_months(value, span.months) + dt.timedelta(span.days) if span.months or span.days else value
        if type(value) is dt.date:
            return day + dt.timedelta(_whole(elapsed, DAY))
        return after(with_nanosecond(day, nanosecond_of(value)), elapsed)
    except (OverflowError, ValueError):
        raise out_of_range() from None


def _with_zone(moment: dt.datetime, zone: dt.tzinfo | None) -> dt.datetime:
    return with_nanosecond(moment.replace(tzinfo=zone), nanosecond_of(moment))


def _comparable(start: Any, end: Any) -> list[dt.datetime]:
    """Each takes the date and the zone that it lacks from the other."""
    dates = [value for value in (start, end) if type(value) not in TIMES] or [dt.date(2000, 1, 1)]
    zone = getattr(start, "tzinfo", None) or getattr(end, "tzinfo", None)
    moments = []
    for value in (start, end):
        if type(value) in TIMES:
            value = with_nanosecond(dt.datetime.combine(dates[0], value), nanosecond_of(value))
        elif type(value) is dt.date:
            value = dt.datetime.combine(value, dt.time())
        moments.append(value if value.tzinfo else _with_zone(value, zone))
    return moments


def _elapsed(start: dt.datetime, end: dt.datetime) -> int:
    shift = (end.utcoffset() or dt.timedelta()) - (start.utcoffset() or dt.timedelta())
    microseconds = (end.replace(tzinfo=None) - start.replace(tzinfo=None) - shift) // MICROSECOND
    return microseconds * 1000 + nanosecond_of(end) - nanosecond_of(start)


def _wall_clocks(start: dt.datetime, end: dt.datetime) -> tuple[dt.datetime, dt.datetime]:
    end = with_nanosecond(end.astimezone(start.tzinfo), nanosecond_of(end)) if start.tzinfo else end
    return _with_zone(start, None), _with_zone(end, None)


def in_seconds(start: Value, end: Value) -> Duration:
    return Duration(nanoseconds=_elapsed(*_comparable(start, end)))


def in_days(start: Value, end: Value) -> Duration:
    return Duration(days=_whole(_elapsed(*_wall_clocks(*_comparable(start, end))), DAY))


def in_months(start: Value, end: Value) -> Duration:
    first, last = _wall_clocks(*_comparable(start, end))
    months = (last.year - first.year) * 12 + last.month - first.month
    since, until = ((moment.day, moment.time(), nanosecond_of(moment)) for moment in (first, last))
    if months > 0 and until < since:
        months -= 1
    elif months < 0 and until > since:
        months += 1
    return Duration(months=months)


def between(start: Value, end: Value) -> Duration:
    first, last = _comparable(start, end)
    months = in_months(first, last)
    first = add(first, months)
    days = in_days(first, last)
    return Duration(months.months, days.days, nanoseconds=_elapsed(add(first, days), last))


def component(span: Duration, key: str) -> int:
    seconds, fraction = divmod(span.total_nanoseconds, SECOND)
    years, minutes = _whole(span.months, 12), _whole(seconds, 60)
    month_of_year = span.months - 12 * years
    components = {
        "years": years,
        "quarters": _whole(span.months, 3),
        "months": span.months,
        "weeks": _whole(span.days, 7),
        "days": span.days,
        "hours": _whole(seconds, 3600),
        "minutes": minutes,
        "seconds": seconds,
        "milliseconds": span.microseconds // 1000,
        "microseconds": span.microseconds,
        "nanoseconds": span.total_nanoseconds,
        "quartersofyear": _whole(month_of_year, 3),
        "monthsofquarter": span.months - 3 * _whole(span.months, 3),
        "monthsofyear": month_of_year,
        "daysofweek": span.days - 7 * _whole(span.days, 7),
        "minutesofhour": minutes - 60 * _whole(minutes, 60),
        "secondsofminute": seconds - 60 * minutes,
        "millisecondsofsecond": fraction // 10**6,
        "microsecondsofsecond": fraction // 1000,
        "nanosecondsofsecond": fraction,
    }
    if key.lower() not in components:
        raise argument_fault(f"a duration has no component `{key}`.")
    return checked_integer(components[key.lower()])
