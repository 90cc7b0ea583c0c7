"""Reads records and lists through the cache. What lies whole under one key needs no lock."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Final, cast

from geolayer.cluster.items import RECORD
from geolayer_node.storage import keys, lists, records
from geolayer_node.storage.disk import Disk
from geolayer_node.storage.item_cache import Held, ItemCache
from geolayer_node.storage.lists import EntryList, Targets
from geolayer_node.storage.records import Version

_KEYS_AT_ONCE: Final = 1024
_ITEM_BYTES: Final = 420  # an item's objects, its key and its place in the cache


class ItemReader:
    """The store's `lock` is held to read one record's history, or the stored chunks of one list."""

    def __init__(self, disk: Disk, lock: AbstractContextManager[Any], cache: ItemCache) -> None:
        self._disk, self._lock, self._cache = disk, lock, cache

    def records(self, vertices: Sequence[int], ts: int) -> dict[int, Version]:
        found: dict[int, Version] = {}
        missing, cached = [], self._cache.get
        for vertex in vertices:
            held = cached(keys.HEAD + vertex.to_bytes(8))
            if held is not None and held.item.ts <= ts:
                found[vertex] = held.item
            else:
                missing.append(vertex)
        if missing:
            for start in range(0, len(missing), _KEYS_AT_ONCE):
                self._load_records(missing[start : start + _KEYS_AT_ONCE], ts, found)
        return found

    def lists(
        self, vertices: Sequence[int], facet: str, ts: int, limit: int | None, targets: Targets | None
    ) -> dict[int, EntryList]:
        found: dict[int, EntryList] = {}
        missing, cached, suffix = [], self._cache.get, facet.encode()
        for vertex in vertices:
            held = cached(keys.HEAD + vertex.to_bytes(8) + suffix)
            if held is not None and held.item.changed_ts <= ts:
                found[vertex] = held.item
            else:
                missing.append(vertex)
        if missing:
            for start in range(0, len(missing), _KEYS_AT_ONCE):
                found |= self._load_lists(missing[start : start + _KEYS_AT_ONCE], facet, ts, limit, targets)
        return found

    def _load_records(self, vertices: list[int], ts: int, found: dict[int, Version]) -> None:
        heads, loaded = keys.heads(vertices, RECORD), []
        with self._cache.fill() as fill:
            for vertex, key, value in zip(vertices, heads, self._disk.get_many(heads), strict=True):
                if value is None:
                    continue
                latest = records.decode_version(value)
                # Python objects are that much larger than their packed form.
                loaded.append((key, Held(latest, _ITEM_BYTES + 5 * len(value))))
                if (version := latest if latest.ts <= ts else self._older(vertex, ts)) is not None:
                    found[vertex] = version
            self._cache.add(loaded, fill)

    def _older(self, vertex: int, ts: int) -> Version | None:
        with self._lock:  # a copy may be dropped at any time, and its history with it
            if (value := self._disk.get(keys.head(vertex, RECORD))) is None:
                return None
            if records.version_ts(value) <= ts:
                return records.decode_version(value)
            return records.read_older(self._disk, vertex, ts)

    def _load_lists(
        self, vertices: list[int], facet: str, ts: int, limit: int | None, targets: Targets | None
    ) -> dict[int, EntryList]:
        heads, found, loaded = keys.heads(vertices, facet), {}, []
        with self._cache.fill() as fill:
            for vertex, key, value in zip(vertices, heads, self._disk.get_many(heads), strict=True):
                if value is None:
                    continue
                head = lists.decode_head(value)
                if targets and head.directory and lists.is_long(head):
                    if (part := self._toward(vertex, facet, ts, targets[vertex])) is not None:
                        found[vertex] = part
                    continue
                entries = (
                    self._from_chunks(vertex, facet, ts, limit)
                    if head.directory
                    else lists.read(self._disk, vertex, facet, head, ts)
                )
                if entries is None:
                    continue
                found[vertex] = entries
                if entries.changed_ts <= ts and (limit is None or entries.covers(None)):
                    size_bytes = _ITEM_BYTES + entries.size_bytes() + 41 * len(entries.properties)
                    loaded.append((key, Held(entries, size_bytes)))
            self._cache.add(loaded, fill)
        return found

    def _toward(self, vertex: int, facet: str, ts: int, neighbours: list[int]) -> EntryList | None:
        with self._lock:
            if (head := self._head(vertex, facet)) is None:
                return None
            if head.directory:
                return lists.read_toward(self._disk, vertex, facet, head, ts, neighbours)
        return lists.read(self._disk, vertex, facet, head, ts)

    def _from_chunks(self, vertex: int, facet: str, ts: int, limit: int | None) -> EntryList | None:
        with self._lock:
            if (head := self._head(vertex, facet)) is None:
                return None
            if limit is not None:
                return lists.read(self._disk, vertex, facet, head, ts, limit)
            names = lists.chunk_keys(vertex, facet, head)
            stored = dict(zip(names, self._disk.get_many(names), strict=True))
        return lists.read(cast(Disk, stored), vertex, facet, head, ts)  # which only calls `get`

    def _head(self, vertex: int, facet: str) -> lists.Head | None:
        value = self._disk.get(keys.head(vertex, facet))
        return None if value is None else lists.decode_head(value)
