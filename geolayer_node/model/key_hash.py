"""Hashes of property values for indexes and unique keys. They are stored, so they may never change."""

from __future__ import annotations

import datetime as dt
import hashlib

from geolayer.plumbing.packing import pack, packable
from geolayer.values import Value, nanosecond_of

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


def canonical(value: Value) -> bytes:
    """The same bytes for exactly those values that Cypher calls equal, such as 1 and 1.0."""
    return pack(value if type(value) in (int, str) else packable(_normalised(value, keep_zones=True)))


def key_hash(value: Value) -> int:
    """63 bits. One instant in two zones is two values with one hash, so lookups must check the record."""
    packed = pack(value if type(value) in (int, str) else packable(_normalised(value, keep_zones=False)))
    return int.from_bytes(hashlib.blake2b(packed, digest_size=8).digest()) >> 1


def owner_of(value_hash: int, dc_count: int) -> int:
    """The shard that guards the uniqueness of a key's value."""
    return value_hash % dc_count


def _normalised(value: Value, *, keep_zones: bool) -> Value:
    if isinstance(value, float) and value.is_integer() and -(2**63) <= value < 2**63:
        return int(value)
    if isinstance(value, list | tuple):
        return [_normalised(inner, keep_zones=keep_zones) for inner in value]
    if keep_zones or not isinstance(value, dt.datetime | dt.time) or not value.tzinfo:
        return value
    if isinstance(value, dt.datetime):
        instant = {"instant_us": (value - _EPOCH) // dt.timedelta(microseconds=1)}
    else:
        instant = {"time_us": (dt.datetime.combine(_EPOCH, value) - _EPOCH) // dt.timedelta(microseconds=1)}
    return instant | {"ns": nanosecond_of(value)} if nanosecond_of(value) else instant
