"""Reads one value from its text. Each function raises ValueError for a text that it cannot read."""

from __future__ import annotations

import datetime as dt
import math
import re
from decimal import Decimal
from typing import Final

from geolayer.values import Duration, datetime_from_text, nanosecond_of, time_from_text, with_nanosecond

# These patterns are also run by Arrow (RE2), so they keep to the syntax that the two share.
_MONTH_NAMES: Final = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH: Final = "(?:" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTH_NAMES) + r"|sept)\.?"
_YEAR_FIRST: Final = r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})"
_YEAR_LAST: Final = r"([0-9]{1,2})([-/.])([0-9]{1,2})[-/.]([0-9]{4})"
_DAY_THEN_NAME: Final = rf"([0-9]{{1,2}})\.?[- ]({_MONTH}),?[- ]([0-9]{{4}})"
_NAME_THEN_DAY: Final = rf"({_MONTH}) ([0-9]{{1,2}}),? ([0-9]{{4}})"
_CLOCK: Final = r"([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:[.,]([0-9]+))?)? ?([ap]m)?"
_ZONE: Final = r" ?(z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?)(\[[^\]]+\])?"
DAY: Final = f"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_DAY_THEN_NAME}|{_NAME_THEN_DAY})"
MOMENT: Final = f"{DAY}(?:(?:t|,? +){_CLOCK}(?:{_ZONE})?)?"
ZONED: Final = f"{DAY}(?:t|,? +){_CLOCK}{_ZONE}"

_TIME_OF_DAY: Final = re.compile(f"(?:^|t|,? +){_CLOCK}(?:{_ZONE})?$", re.IGNORECASE)
_DURATION: Final = re.compile(
    r"P(?=.)(?:(-?\d+)Y)?(?:(-?\d+)M)?(?:(-?\d+)W)?(?:(-?\d+)D)?"
    r"(?:T(?=.)(?:(-?\d+)H)?(?:(-?\d+)M)?(?:(-?\d+(?:\.\d+)?)S)?)?",
    re.IGNORECASE,
)
_TRUTHS: Final = {
    **dict.fromkeys(("true", "t", "yes", "y", "1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0"), False),
}
# Spreadsheets show longer numbers with an exponent, and save them with their last digits lost.
_EXACT_WITH_EXPONENT_MAX: Final = 10**11
NOT_FINITE: Final = "[+-]?(?:nan|inf|infinity)"


def number_pattern(decimal: str, spaces: str = "") -> str:
    """A number with this decimal mark. The other mark, no-break spaces or `spaces` may part thousands."""
    thousands = ("," if decimal == "." else ".") + "\u00a0\u202f'" + spaces
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}][0-9]{{3}})+)"
    return f"[+-]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]{{1,4}})?"


_NUMBERS: Final = {mark: re.compile(number_pattern(mark, " ")) for mark in ".,"}


def _plain_number(text: str, decimal: str) -> str:
    if not _NUMBERS[decimal].fullmatch(text):
        raise ValueError(text)
    return re.sub(f"[^-+0-9eE{decimal}]", "", text).replace(decimal, ".")


def read_float(text: str, decimal: str = ".") -> float:
    if re.fullmatch(NOT_FINITE, text, re.IGNORECASE):
        return float(text)
    if math.isinf(number := float(_plain_number(text, decimal))):
        raise ValueError(text)
    return number


def read_int(text: str, decimal: str = ".") -> int:
    number = Decimal(_plain_number(text, decimal))
    limit = _EXACT_WITH_EXPONENT_MAX if int(number.as_tuple().exponent) > 0 else 1 << 63
    if not -limit <= number < limit or number != int(number):
        raise ValueError(text)
    return int(number)


def read_boolean(text: str) -> bool:
    if (truth := _TRUTHS.get(text.lower())) is None:
        raise ValueError(text)
    return truth


def read_time(text: str) -> dt.time:
    if not (match := _TIME_OF_DAY.match(text)):
        return time_from_text(text)
    hour, minute, second, fraction, half, zone, _ = match.groups("")
    if half:
        if not 1 <= int(hour) <= 12:
            raise ValueError(text)
        hour = str(int(hour) % 12 + (12 if half.lower() == "pm" else 0))
    offset = "Z" if zone.isalpha() else zone
    return time_from_text(f"{hour:0>2}:{minute}:{second:0>2}.{fraction:0<6}{offset}")


def read_moment(text: str, day_first: bool = True) -> dt.datetime:
    """A day with an optional time and zone. `day_first` settles 01/02/2024; 01.02.2024 is in February."""
    if text[4:5] == "-":
        try:
            return datetime_from_text(text)
        except (KeyError, OSError, OverflowError):  # no such zone, or past the calendar's end in it
            raise ValueError(text) from None
        except ValueError:
            pass
    clock = _TIME_OF_DAY.search(text)
    if clock and clock[7]:
        raise ValueError(text)
    day = _read_day(text[: clock.start()] if clock else text, day_first)
    time = read_time(clock[0]) if clock else dt.time()
    return with_nanosecond(dt.datetime.combine(day, time), nanosecond_of(time))


def _read_day(text: str, day_first: bool) -> dt.date:
    if match := re.fullmatch(_YEAR_FIRST, text):
        year, month, day = match.groups()
    elif match := re.fullmatch(_YEAR_LAST, text):
        first, mark, second, year = match.groups()
        day, month = (first, second) if day_first or mark == "." else (second, first)
    elif match := re.fullmatch(_DAY_THEN_NAME, text, re.IGNORECASE):
        day, month, year = match.groups()
    elif match := re.fullmatch(_NAME_THEN_DAY, text, re.IGNORECASE):
        month, day, year = match.groups()
    else:
        raise ValueError(text)
    if not month.isdigit():
        month = str(1 + [name[:3] for name in _MONTH_NAMES].index(month[:3].lower()))
    return dt.date(int(year), int(month), int(day))


def read_duration(text: str) -> Duration:
    if not (match := _DURATION.fullmatch(text)):
        raise ValueError(text)
    years, months, weeks, days, hours, minutes, seconds = map(Decimal, match.groups("0"))
    parts = years * 12 + months, weeks * 7 + days, ((hours * 60 + minutes) * 60 + seconds) * 1_000_000
    if max(map(abs, parts)) >= 1 << 63:
        raise ValueError(text)
    return Duration(int(parts[0]), int(parts[1]), nanoseconds=int(parts[2] * 1000))
