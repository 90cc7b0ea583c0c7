"""Changes one entry of a stored chunk by splicing its bytes. For so little, numpy costs ten times as much."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from typing import Final

from geolayer_node.storage.chunks import FOREVER_TS, Chunk
from geolayer_node.storage.records import BEGINNING_TS


def _cell(value: int) -> bytes:
    return value.to_bytes(8, "little")


_ALWAYS: Final = _cell(BEGINNING_TS)
_NEVER: Final = _cell(FOREVER_TS)


def with_entry(chunk: Chunk, key: int, entry_id: int, payload: bytes, ts: int) -> Chunk:
    count, position = len(chunk.keys) // 8, _versions(chunk, key, entry_id).stop
    at, properties = position * 8, chunk.properties
    if payload or properties:
        properties = list(properties or [b""] * count)
        properties.insert(position, payload)
    born = chunk.born or _ALWAYS * count
    return Chunk(
        chunk.keys[:at] + _cell(key) + chunk.keys[at:],
        chunk.ids[:at] + _cell(entry_id) + chunk.ids[at:],
        properties,
        born[:at] + _cell(ts) + born[at:],
        chunk.died and chunk.died[:at] + _NEVER + chunk.died[at:],
    )


def with_entry_ended(chunk: Chunk, key: int, entry_id: int, ts: int) -> tuple[Chunk, int]:
    """Also how many live entries ended."""
    died, ended = chunk.died or _NEVER * (len(chunk.keys) // 8), 0
    for position in _versions(chunk, key, entry_id):
        if died.startswith(_NEVER, at := position * 8):
            died, ended = died[:at] + _cell(ts) + died[at + 8 :], ended + 1
    return Chunk(chunk.keys, chunk.ids, chunk.properties, chunk.born, died if ended else chunk.died), ended


def _versions(chunk: Chunk, key: int, entry_id: int) -> range:
    keys, ids = memoryview(chunk.keys).cast("q"), memoryview(chunk.ids).cast("q")
    start, end = bisect_left(keys, key), bisect_right(keys, key)
    return range(bisect_left(ids, entry_id, start, end), bisect_right(ids, entry_id, start, end))
