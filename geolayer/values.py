"""The values that queries take and return, beyond Python's own.

A value is None, bool, int (64 bits), float, str, a list or str-keyed dict of values,
`datetime.date`, `datetime.time`, `datetime.datetime` (naive ones are Cypher's local kinds),
or one of the classes here. Times have microsecond precision.
"""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, field
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

Value: TypeAlias = Any
Properties: TypeAlias = dict[str, Value]


@dataclass(frozen=True, slots=True)
class Vertex:
    """A vertex as a query returned it. `id` is the store's own, not a property."""

    id: int
    labels: tuple[str, ...]
    properties: Properties = field(hash=False)


@dataclass(frozen=True, slots=True)
class Edge:
    """An edge from the vertex with id `source` to the one with id `target`."""

    id: int
    type: str
    source: int
    target: int
    properties: Properties = field(hash=False)


@dataclass(frozen=True, slots=True)
class Path:
    """`edges[i]` joins `vertices[i]` and `vertices[i + 1]`, in either direction."""

    vertices: tuple[Vertex, ...]
    edges: tuple[Edge, ...]


@dataclass(frozen=True, slots=True)
class Duration:
    """Cypher's duration. Months and days stay apart from the rest because their lengths vary."""

    months: int = 0
    days: int = 0
    microseconds: int = 0

    def __str__(self) -> str:
        """ISO 8601, such as P1Y2M3DT4H5M6.5S."""
        years, months = _divide_towards_zero(self.months, 12)
        hours, rest = _divide_towards_zero(self.microseconds, 3_600_000_000)
        minutes, rest = _divide_towards_zero(rest, 60_000_000)
        date = "".join(f"{n}{unit}" for n, unit in ((years, "Y"), (months, "M"), (self.days, "D")) if n)
        time = "".join(f"{n}{unit}" for n, unit in ((hours, "H"), (minutes, "M")) if n)
        if rest or not (date or time):
            time += f"{rest / 1e6:.6f}".rstrip("0").rstrip(".") + "S"
        return f"P{date}T{time}" if time else f"P{date}"


def _divide_towards_zero(amount: int, unit: int) -> tuple[int, int]:
    whole = abs(amount) // unit * (-1 if amount < 0 else 1)
    return whole, amount - whole * unit


def datetime_to_text(moment: dt.datetime) -> str:
    """ISO 8601, followed by `[Area/City]` if the zone has a name."""
    zone = moment.tzinfo
    return moment.isoformat() + (f"[{zone.key}]" if isinstance(zone, ZoneInfo) and zone.key else "")


def datetime_from_text(text: str) -> dt.datetime:
    iso, _, zone = text.partition("[")
    moment = dt.datetime.fromisoformat(iso)
    if not zone:
        return moment
    named = ZoneInfo(zone.removesuffix("]"))
    return moment.astimezone(named) if moment.tzinfo else moment.replace(tzinfo=named)
