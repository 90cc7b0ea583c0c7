"""The values that queries take and return, beyond Python's own.

A value is None, bool, int (64 bits), float, str, bytes, a list or str-keyed dict of values,
`datetime.date`, `datetime.time`, `datetime.datetime` (naive ones are Cypher's local kinds),
or one of the classes here. A time that is finer than a microsecond is of a subclass that holds the rest.
"""

from __future__ import annotations

import datetime as dt
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Final, SupportsIndex, TypeAlias, TypeVar
from zoneinfo import ZoneInfo

Value: TypeAlias = Any
Properties: TypeAlias = dict[str, Value]
Clock = TypeVar("Clock", dt.time, dt.datetime)

_FINE_DIGITS: Final = re.compile(r"[.,]\d{6}(\d{1,3})")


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
    nanoseconds: int = 0  # 0 to 999: any more is carried into the microseconds

    def __post_init__(self) -> None:
        if not 0 <= self.nanoseconds < 1000:
            object.__setattr__(self, "microseconds", self.microseconds + self.nanoseconds // 1000)
            object.__setattr__(self, "nanoseconds", self.nanoseconds % 1000)

    @property
    def total_nanoseconds(self) -> int:
        """Of the part that is neither months nor days."""
        return self.microseconds * 1000 + self.nanoseconds

    def __str__(self) -> str:
        """ISO 8601, such as P1Y2M3DT4H5M6.5S."""
        years, months = _divide_towards_zero(self.months, 12)
        hours, rest = _divide_towards_zero(self.total_nanoseconds, 3600 * 10**9)
        minutes, rest = _divide_towards_zero(rest, 60 * 10**9)
        date = "".join(f"{n}{unit}" for n, unit in ((years, "Y"), (months, "M"), (self.days, "D")) if n)
        time = "".join(f"{n}{unit}" for n, unit in ((hours, "H"), (minutes, "M")) if n)
        if rest or not (date or time):
            time += f"{rest / 1e9:.9f}".rstrip("0").rstrip(".") + "S"
        return f"P{date}T{time}" if time else f"P{date}"


def _divide_towards_zero(amount: int, unit: int) -> tuple[int, int]:
    whole = abs(amount) // unit * (-1 if amount < 0 else 1)
    return whole, amount - whole * unit


def _comparison(holds: Callable[[Any, Any], bool]) -> Callable[[Any, Any], Any]:
    def compare(self: Any, other: Any) -> Any:
        if not isinstance(other, dt.time | dt.datetime):
            return NotImplemented
        return holds(_split(self), _split(other))

    return compare


class _Fine:
    """Adds nanoseconds to a time. The standard class's arithmetic, `replace` and `astimezone` drop them."""

    nanosecond = 0  # beyond the microsecond: 0 to 999, as in pandas

    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)

    def __hash__(self) -> int:
        return hash(_split(self)[0])

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return with_nanosecond, _split(self)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, nanosecond={self.nanosecond})"

    def _with_all_digits(self, text: str) -> str:
        end = text.index(".") + 7
        return f"{text[:end]}{self.nanosecond:03}{text[end:]}"


class NanoTime(_Fine, dt.time):
    """Made by `with_nanosecond`."""

    def isoformat(self, timespec: str = "auto") -> str:
        if timespec != "auto":
            return super().isoformat(timespec)
        return self._with_all_digits(super().isoformat("microseconds"))


class NanoDateTime(_Fine, dt.datetime):
    """Made by `with_nanosecond`."""

    def isoformat(self, sep: str = "T", timespec: str = "auto") -> str:
        if timespec != "auto":
            return super().isoformat(sep, timespec)
        return self._with_all_digits(super().isoformat(sep, "microseconds"))


def nanosecond_of(clock: object) -> int:
    """What a time or datetime holds beyond its microsecond: 0 to 999."""
    return getattr(clock, "nanosecond", 0)


def with_nanosecond(clock: Clock, nanosecond: int) -> Clock:
    """With 0, the result is of the standard class."""
    plain, fine = (dt.datetime, NanoDateTime) if isinstance(clock, dt.datetime) else (dt.time, NanoTime)
    if not nanosecond and type(clock) is plain:
        return clock
    fields: tuple[Any, ...] = (clock.hour, clock.minute, clock.second, clock.microsecond, clock.tzinfo)
    if isinstance(clock, dt.datetime):
        fields = (clock.year, clock.month, clock.day, *fields)
    made: Any = (fine if nanosecond else plain)(*fields, fold=clock.fold)
    if nanosecond:
        made.nanosecond = nanosecond
    return made  # type: ignore[no-any-return]


def _split(clock: Any) -> tuple[Any, int]:
    return with_nanosecond(clock, 0), nanosecond_of(clock)


def _as_fine_as(text: str, clock: Clock) -> Clock:
    """`fromisoformat` ignores all but six decimals."""
    found = _FINE_DIGITS.search(text)
    return with_nanosecond(clock, int(found[1].ljust(3, "0"))) if found else clock


def time_from_text(text: str) -> dt.time:
    return _as_fine_as(text, dt.time.fromisoformat(text))


def datetime_to_text(moment: dt.datetime) -> str:
    """ISO 8601, followed by `[Area/City]` if the zone has a name."""
    zone = moment.tzinfo
    return moment.isoformat() + (f"[{zone.key}]" if isinstance(zone, ZoneInfo) and zone.key else "")


def datetime_from_text(text: str) -> dt.datetime:
    iso, _, zone = text.partition("[")
    moment = dt.datetime.fromisoformat(iso)
    if zone:
        named = ZoneInfo(zone.removesuffix("]"))
        moment = moment.astimezone(named) if moment.tzinfo else moment.replace(tzinfo=named)
    return _as_fine_as(iso, moment)
