"""Vertex records on disk: a commit timestamp, then the packed record, or nothing if it was deleted."""

from __future__ import annotations

from typing import Final, NamedTuple

from geolayer.cluster.items import RECORD
from geolayer.plumbing.packing import pack, packable, unpack
from geolayer.values import Properties
from geolayer_node.model.graph import Record
from geolayer_node.storage import keys
from geolayer_node.storage.disk import Batch, Disk

# Timestamps are microseconds since 1970 on a hybrid logical clock.
BEGINNING_TS: Final = 1  # of loaded and restored data, which counts as having always been there
LATEST_TS: Final = (1 << 63) - 2
_AS_LOADED: Final = BEGINNING_TS.to_bytes(8)


class Version(NamedTuple):
    """A record as of some time. `ts` is 0 if the vertex had not been created."""

    ts: int
    record: Record | None


NEVER_EXISTED: Final = Version(0, None)


def pack_record(record: Record) -> bytes:
    return pack((record.labels, packable(record.properties), record.facets))


def unpack_record(payload: bytes) -> Record | None:
    return unpack(payload, Record) if payload else None


def pack_properties(properties: Properties) -> bytes:
    """An edge's properties. None at all take no bytes."""
    return pack(packable(properties)) if properties else b""


def unpack_properties(payload: bytes) -> Properties:
    return unpack(payload, dict) if payload else {}


def encode_version(ts: int, payload: bytes) -> bytes:
    return ts.to_bytes(8) + payload


def version_ts(value: bytes) -> int:
    return int.from_bytes(value[:8])


def is_as_loaded(value: bytes) -> bool:
    return value.startswith(_AS_LOADED)


def is_deletion(value: bytes) -> bool:
    return len(value) == 8


def decode_version(value: bytes) -> Version:
    return Version(int.from_bytes(value[:8]), unpack_record(value[8:]))


def read_older(disk: Disk, vertex: int, ts: int) -> Version:
    """The version in force at `ts`, given that the latest one is newer."""
    for _, value in disk.scan(keys.history(vertex, ts), keys.history(vertex, 0)):
        return decode_version(value)
    return NEVER_EXISTED


def write_version(batch: Batch, vertex: int, ts: int, payload: bytes) -> bool:
    """Returns whether the record is new. Does nothing if it already has this version or a later one."""
    key = keys.head(vertex, RECORD)
    if (previous := batch.get(key)) is not None:
        if version_ts(previous) >= ts:
            return False
        batch.put(keys.history(vertex, version_ts(previous)), previous)
        batch.put(keys.garbage(ts, vertex, RECORD), keys.number(version_ts(previous)))
    batch.put(key, encode_version(ts, payload))
    return previous is None
