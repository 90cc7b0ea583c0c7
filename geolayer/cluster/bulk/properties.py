"""What a property may hold."""

from __future__ import annotations

import datetime as dt
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.values import Duration, Value

_SCALARS: Final = frozenset((bool, float, dt.date, dt.time, dt.datetime, Duration))


def storable(value: object) -> Value:
    """`value` as the store's own type. Raises ValueError, with the cause, if it has none."""
    if isinstance(value, np.ndarray):
        value = _cut_to_microseconds(value).tolist()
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
            return _storable_scalar(_cut_to_microseconds(np.asarray(value)).item())
        case dt.datetime():  # such as pandas' Timestamp
            return dt.datetime.combine(value.date(), value.timetz())
        case dt.timedelta():
            return Duration(0, 0, value // dt.timedelta(microseconds=1))
    raise ValueError(
        f"a property holds a boolean, number, text, date, time, duration or a list of these, "
        f"not {'null' if value is None else 'a ' + type(value).__name__}"
    )


def _cut_to_microseconds(values: NDArray[Any]) -> NDArray[Any]:
    """numpy hands out finer times as plain integers."""
    if values.dtype.kind in "Mm" and np.datetime_data(values.dtype)[0] in ("ns", "ps", "fs", "as"):
        return values.astype(f"{values.dtype.kind}8[us]")
    return values
