"""Reads records and lists through the cache. The store's lock is held for one look-up at most."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Final

from geolayer.cluster.items import RECORD
from geolayer_node.storage import keys, lists, records
from geolayer_node.storage.disk import Disk, Source
from geolayer_node.storage.item_cache import Held, ItemCache
from geolayer_node.storage.lists import EntryList, Targets
from geolayer_node.storage.records import Version

_KEYS_AT_ONCE: Final = 1024
_ITEM_BYTES: Final = 420  # an item's objects, its key and its place in the cache


class ItemReader:
    """A pass over the whole store reads with `keep` off, so that it does not push hot items out."""

    def __init__(self, disk: Disk, lock: AbstractContextManager[Any], cache: ItemCache) -> None:
        self._disk, self._lock, self._cache = disk, lock, cache

    def records(self, vertices: Sequence[int], ts: int, keep: bool = True) -> dict[int, Version]:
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
                self._load_records(missing[start : start + _KEYS_AT_ONCE], ts, keep, found)
        return found

    def lists(
        self,
        vertices: Sequence[int],
        facet: str,
        ts: int,
        limit: int | None,
        targets: Targets | None,
        keep: bool = True,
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
                found |= self._load_lists(
                    missing[start : start + _KEYS_AT_ONCE], facet, ts, limit, targets, keep
                )
        return found

    def _load_records(self, vertices: list[int], ts: int, keep: bool, found: dict[int, Version]) -> None:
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
            if keep:
                self._cache.add(loaded, fill)

    def _older(self, vertex: int, ts: int) -> Version | None:
        with self._lock:  # a copy may be dropped at any time, and its history with it
            if (value := self._disk.get(keys.head(vertex, RECORD))) is None:
                return None
            if records.version_ts(value) <= ts:
                return records.decode_version(value)
            return records.read_older(self._disk, vertex, ts)

    def _load_lists(
        self, vertices: list[int], facet: str, ts: int, limit: int | None, targets: Targets | None, keep: bool
    ) -> dict[int, EntryList]:
        heads, found, loaded = keys.heads(vertices, facet), {}, []
        with self._cache.fill() as fill:
            for vertex, key, value in zip(vertices, heads, self._disk.get_many(heads), strict=True):
                if value is None:
                    continue
                source: Source = self._disk
                if (head := lists.decode_head(value)).directory:  # its chunks must be of the same moment
                    with self._lock:
                        value, source = self._disk.get(key), self._disk.frozen()
                    if value is None:
                        continue
                    head = lists.decode_head(value)
                    if targets and lists.is_long(head):
                        found[vertex] = lists.read_toward(source, vertex, facet, head, ts, targets[vertex])
                        continue
                entries = found[vertex] = lists.read(source, vertex, facet, head, ts, limit)
                if keep and entries.changed_ts <= ts and (limit is None or entries.covers(None)):
                    size_bytes = _ITEM_BYTES + entries.size_bytes() + 41 * len(entries.properties)
                    loaded.append((key, Held(entries, size_bytes)))
            self._cache.add(loaded, fill)
        return found
