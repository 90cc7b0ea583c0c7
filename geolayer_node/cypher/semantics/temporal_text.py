"""Reads ISO 8601 dates, times and zones into the fields that the map constructors take."""

from __future__ import annotations

import datetime as dt
import re
from typing import Final
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from geolayer.values import Value
from geolayer_node.cypher.faults import argument_fault

_DATE: Final = (
    r"(?P<year>\d{4}|[-+]\d{4,9}(?=-|$))"
    r"(?:-?(?:(?P<month>\d\d)(?:-?(?P<day>\d\d))?|W(?P<week>\d\d)(?:-?(?P<dayofweek>\d))?"
    r"|Q(?P<quarter>\d)(?:-?(?P<dayofquarter>\d\d))?|(?P<ordinalday>\d{3})))?"
)
_CLOCK: Final = r"(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?)?"
_OFFSET: Final = r"Z|([-+])(\d\d)(?::?([0-5]\d)(?::?([0-5]\d))?)?"
_ZONE: Final = rf"(?P<offset>{_OFFSET})?(?:\[(?P<zone>[^\]]+)\])?"
_FORMS: Final = {
    "date": (_DATE, "2015-07-21"),
    "localtime": (f"T?{_CLOCK}", "21:40:32.142"),
    "time": (f"T?{_CLOCK}{_ZONE}", "21:40:32+01:00"),
    "localdatetime": (f"{_DATE}(?:T{_CLOCK})?", "2015-07-21T21:40:32"),
    "datetime": (f"{_DATE}(?:T{_CLOCK}{_ZONE})?", "2015-07-21T21:40:32+01:00"),
}


def parse_fields(kind: str, text: str) -> tuple[dict[str, Value], str | None]:
    """The fields, with the offset as `timezone` if there is one, and the zone's name."""
    form, example = _FORMS[kind]
    found = re.fullmatch(form, text, re.ASCII)
    if not found:
        raise argument_fault(f"{text[:60]!r} is not a {kind}. Write it like '{example}'.")
    parts = {name: part for name, part in found.groupdict().items() if part is not None}
    zone, offset = parts.pop("zone", None), parts.pop("offset", None)
    if "fraction" in parts:
        parts["nanosecond"] = parts.pop("fraction").ljust(9, "0")
    fields: dict[str, Value] = {name: int(part) for name, part in parts.items()}
    if offset or zone:
        fields["timezone"] = offset or zone
    return fields, zone


def parse_zone(text: Value) -> dt.tzinfo:
    if type(text) is not str:
        raise argument_fault("a time zone is a string, such as '+01:00' or 'Europe/Stockholm'.")
    found = re.fullmatch(_OFFSET, text, re.ASCII)
    try:
        if not found:
            return ZoneInfo(text.replace(" ", "_"))
        hours, minutes, seconds = (int(part or 0) for part in found.groups()[1:])
        offset = dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return dt.timezone(-offset if found.group(1) == "-" else offset)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise argument_fault(
            f"{text[:60]!r} is not a time zone. Use '+01:00' or 'Europe/Stockholm'."
        ) from None
