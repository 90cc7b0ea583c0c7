"""toString, toInteger, toFloat and toBoolean."""

from __future__ import annotations

import datetime as dt
import math
import re
from decimal import Decimal
from typing import Final

from geolayer.values import Value
from geolayer_node.cypher.faults import argument_fault
from geolayer_node.cypher.semantics.comparison import nanosecond_of_second
from geolayer_node.cypher.semantics.model import DATETIMES, TIMES, checked_integer

_INTEGER: Final = re.compile(r"[-+]?[0-9]{1,64}")
_FLOAT: Final = re.compile(r"[-+]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?|Infinity|NaN)")


def to_string(value: Value) -> str:
    kind = type(value)
    if kind is bool:
        return "true" if value else "false"
    if kind is float:
        return _float_text(value)
    if kind in DATETIMES:
        zone = getattr(value.tzinfo, "key", None)
        return f"{value.date()}T{_clock_text(value)}" + (f"[{zone}]" if zone else "")
    return _clock_text(value) if kind in TIMES else str(value)


def _float_text(value: float) -> str:
    """As Neo4j writes it: plain from 0.001 up to 10 million, and like 1.5E7 beyond."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if value == 0 or 1e-3 <= abs(value) < 1e7:
        return repr(value)
    exact = Decimal(repr(value))
    digits = "".join(map(str, exact.as_tuple().digits)).rstrip("0")
    return f"{'-' if value < 0 else ''}{digits[0]}.{digits[1:] or 0}E{exact.adjusted()}"


def _clock_text(clock: dt.time | dt.datetime) -> str:
    text = f"{clock.hour:02}:{clock.minute:02}"
    fraction = nanosecond_of_second(clock)
    if clock.second or fraction:
        text += f":{clock.second:02}"
    if fraction:
        text += f".{fraction:09}".removesuffix("000").removesuffix("000")
    offset = clock.utcoffset()
    return text if offset is None else text + offset_text(offset)


def offset_text(offset: dt.timedelta) -> str:
    if not offset:
        return "Z"
    minutes, seconds = divmod(abs(offset).seconds, 60)
    sign = "-" if offset < dt.timedelta() else "+"
    return f"{sign}{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")


def to_float(value: Value) -> float | None:
    if type(value) is str and not _FLOAT.fullmatch(value.strip()):
        return None
    return float(value)


def to_integer(value: Value) -> int | None:
    if type(value) is str and not _INTEGER.fullmatch(value.strip()):
        nearest = to_float(value)
        if nearest is None or not math.isfinite(nearest):
            return None
        # A float would lose digits. Only a number near 0 can have an exponent that Decimal refuses.
        value = Decimal(value.strip()) if nearest else 0
    if type(value) is float and not math.isfinite(value):
        raise argument_fault(f"{_float_text(value)} has no integer value.", "NumberOutOfRange")
    return checked_integer(int(value))


def to_boolean(value: Value) -> bool | None:
    return {"true": True, "false": False}.get(value.strip().lower()) if type(value) is str else bool(value)
