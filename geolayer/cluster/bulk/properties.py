"""What a property may hold."""

from __future__ import annotations

import datetime as dt
from typing import Final

import numpy as np

from geolayer.values import Duration, NanoTime, Value, nanosecond_of, with_nanosecond

_SCALARS: Final = frozenset((bool, float, bytes, dt.date, dt.time, NanoTime, dt.datetime, Duration))
_FINE_UNITS: Final = ("ns", "ps", "fs", "as")
_EPOCH: Final = dt.datetime(1970, 1, 1)


def storable(value: object) -> Value:
    """`value` as the store's own type. Raises ValueError, with the cause, if it has none."""
    if isinstance(value, np.ndarray):
        value = value[()] if not value.ndim else list(value)
    if isinstance(value, list | tuple):
        return [_storable_scalar(inner) for inner in value]
    return _storable_scalar(value)


def _storable_scalar(value: object) -> Value:
    if type(value) in _SCALARS:
        return value
    match value:
        case str():
            value.encode()  # refuses lone surrogates
            return str.__str__(value)
        case int():
            if not -(1 << 63) <= value < 1 << 63:
                raise ValueError("an integer has at most 64 bits")
            return int(value)
        case np.generic():
            return _storable_scalar(_from_numpy(value))
        case dt.datetime():  # such as pandas' Timestamp
            return with_nanosecond(value, nanosecond_of(value))
        case dt.timedelta():
            return Duration(0, 0, value // dt.timedelta(microseconds=1), getattr(value, "nanoseconds", 0))
    raise ValueError(
        f"a property holds a boolean, number, text, bytes, date, time, duration or a list of these, "
        f"not {'null' if value is None else 'a ' + type(value).__name__}"
    )


def _from_numpy(value: np.generic) -> object:
    """numpy hands out times that are finer than a microsecond as plain integers."""
    if value.dtype.kind not in "Mm" or np.datetime_data(value.dtype.str)[0] not in _FINE_UNITS:
        return value.item()
    if (count := value.astype(f"{value.dtype.kind}8[ns]").item()) is None:
        return None
    if value.dtype.kind == "m":
        return Duration(nanoseconds=count)
    return with_nanosecond(_EPOCH + dt.timedelta(microseconds=count // 1000), count % 1000)
