"""Finds a key's entries in a list through its cached directory and chunks, with no decoding and no numpy."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Final

from geolayer.plumbing.packing import unpack
from geolayer_node.storage import keys, lists
from geolayer_node.storage.chunks import Chunk, integers
from geolayer_node.storage.disk import Disk
from geolayer_node.storage.item_cache import DIRECTORY, Held, ItemCache

_KEYS_PER_LOCK: Final = 256
_OVERHEAD_BYTES: Final = 1800  # of the views


def int64_view(column: bytes) -> Sequence[int]:
    return memoryview(column).cast("q")


class _OpenChunk:
    __slots__ = ("_born", "_died", "_ids", "_keys")

    def __init__(self, chunk: Chunk) -> None:
        self._keys, self._ids = int64_view(chunk.keys), int64_view(chunk.ids)
        self._born, self._died = int64_view(chunk.born), int64_view(chunk.died)

    def ids_of(self, key: int, ts: int) -> list[int]:
        entry_keys, born, died = self._keys, self._born, self._died
        found, position = [], bisect_left(entry_keys, key)
        while position < len(entry_keys) and entry_keys[position] == key:
            if (not born or born[position] <= ts) and (not died or ts < died[position]):
                found.append(self._ids[position])
            position += 1
        return found


class _Directory:
    __slots__ = ("first_keys", "inline", "numbers")

    def __init__(self, head: lists.Head) -> None:
        rows = integers(head.directory).reshape(-1, 5)
        self.first_keys, self.numbers = int64_view(rows[:, 0].tobytes()), int64_view(rows[:, 2].tobytes())
        self.inline = None if head.directory else _OpenChunk(head.inline)


class Prober:
    """Directories and chunks enter the cache only under the store's lock, so those in it belong together."""

    def __init__(self, disk: Disk, lock: AbstractContextManager[Any], cache: ItemCache) -> None:
        self._disk, self._lock, self._cache = disk, lock, cache

    def probe(self, vertex: int, facet: str, wanted_keys: list[int], ts: int) -> list[list[int]] | None:
        head_key, cache = keys.head(vertex, facet), self._cache
        if (held := cache.get(name := head_key + DIRECTORY)) is not None:
            found = _search(held.item, vertex, facet, wanted_keys, ts, cache.get)
            if found is not None and cache.get(name) is held:  # or the list has changed meanwhile
                return found
        elif self._disk.get(head_key) is None:
            return None
        found = []
        for start in range(0, len(wanted_keys), _KEYS_PER_LOCK):
            some = wanted_keys[start : start + _KEYS_PER_LOCK]
            with self._lock:
                if (held := self._directory(head_key)) is None:
                    return None
                found += _search(held.item, vertex, facet, some, ts, self._chunk) or ()
        return found

    def _directory(self, head_key: bytes) -> Held | None:
        held = self._cache.get(head_key + DIRECTORY)
        if held is None and (value := self._disk.get(head_key)) is not None:
            held = Held(_Directory(lists.decode_head(value)), _OVERHEAD_BYTES + len(value))
            self._cache.add([(head_key + DIRECTORY, held)])
        return held

    def _chunk(self, key: bytes) -> Held:
        if (held := self._cache.get(key)) is None:
            value = self._disk.get(key)
            assert value is not None, "a head and its chunks are written together and read under one lock"
            held = Held(_OpenChunk(unpack(value, Chunk)), _OVERHEAD_BYTES + len(value))
            self._cache.add([(key, held)])
        return held


def _search(
    directory: _Directory,
    vertex: int,
    facet: str,
    wanted_keys: list[int],
    ts: int,
    chunk_at: Callable[[bytes], Held | None],
) -> list[list[int]] | None:
    """None if a chunk is not to be had."""
    if (inline := directory.inline) is not None:
        return [inline.ids_of(key, ts) for key in wanted_keys]
    found, first_keys = [], directory.first_keys
    for key in wanted_keys:
        ids: list[int] = []
        after = bisect_right(first_keys, key)
        first = bisect_left(first_keys, key) if after and first_keys[after - 1] == key else after
        for row in range(max(first - 1, 0), max(after, 1)):
            if (held := chunk_at(keys.chunk(vertex, facet, directory.numbers[row]))) is None:
                return None
            ids += held.item.ids_of(key, ts)
        found.append(ids)
    return found
