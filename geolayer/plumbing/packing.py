"""MessagePack for internal messages and stored records. Decoding never runs code, as unpickling would."""

from __future__ import annotations

import datetime as dt
from functools import cache
from typing import Any, Final, TypeVar

import msgspec
from msgspec.msgpack import Ext

from geolayer.values import Duration, Value, datetime_from_text, datetime_to_text, time_from_text

T = TypeVar("T")

_DATE, _TIME, _DATETIME, _DURATION = range(1, 5)  # extension codes, part of the storage format
_PLAIN: Final = frozenset((type(None), bool, int, float, str, bytes))


def pack(message: object) -> bytes:
    """Pack structs, builtins and one-dimensional numpy arrays. Users' values need `packable` first."""
    return _ENCODER.encode(message)


def unpack(data: bytes | memoryview, kind: type[T]) -> T:
    message: T = _decoder(kind).decode(data)  # type: ignore[arg-type]
    return message


def packable(value: Value) -> Any:
    """`value` with its dates and times wrapped, so that they come back with their types and zones."""
    if type(value) in _PLAIN:
        return value
    match value:
        case dict():
            if _PLAIN.issuperset(map(type, value.values())):
                return value
            return {key: packable(inner) for key, inner in value.items()}
        case list() | tuple():
            return [packable(inner) for inner in value]
        case dt.datetime():
            return Ext(_DATETIME, datetime_to_text(value).encode())
        case dt.date():
            return Ext(_DATE, value.isoformat().encode())
        case dt.time():
            return Ext(_TIME, value.isoformat().encode())
        case Duration(months, days, microseconds, nanoseconds):
            # Stored key hashes are taken of these bytes, so a duration without nanoseconds has three parts.
            return Ext(_DURATION, pack((months, days, microseconds, nanoseconds)[: 4 if nanoseconds else 3]))
    raise TypeError(f"a {type(value).__name__} cannot be packed")


def _unpack_extension(code: int, data: memoryview) -> Value:
    if code == _DURATION:
        return Duration(*msgspec.msgpack.decode(data))
    text = str(data, "utf-8")
    if code == _DATETIME:
        return datetime_from_text(text)
    return dt.date.fromisoformat(text) if code == _DATE else time_from_text(text)


def _pack_array(array: Any) -> tuple[str, bytes]:
    if getattr(array, "ndim", None) != 1 or array.dtype.hasobject:
        raise TypeError(f"a {type(array).__name__} cannot be packed")
    return array.dtype.str, array.tobytes()


def _unpack_array(_kind: type, packed: Any) -> Any:
    import numpy as np  # here, so that clients do not pay for it

    dtype, data = packed
    return np.frombuffer(data, dtype)


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, dec_hook=_unpack_array, ext_hook=_unpack_extension)


_ENCODER: Final = msgspec.msgpack.Encoder(enc_hook=_pack_array)
