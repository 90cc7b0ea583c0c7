"""One DC's items, homed or copied, readable as of any recent time."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, Final, TypeVar

import msgspec

from geolayer.cluster.items import RECORD, root_of
from geolayer.errors import LimitExceeded, StorageError
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.model.graph import Record
from geolayer_node.storage import keys, list_edits, lists, records
from geolayer_node.storage.cache import ItemCache
from geolayer_node.storage.changes import Change, RecordChange
from geolayer_node.storage.disk import Batch, Disk
from geolayer_node.storage.fair_lock import FairLock
from geolayer_node.storage.lists import EntryList, Targets
from geolayer_node.storage.records import BEGINNING_TS, Version

T = TypeVar("T")

FORMAT_VERSION: Final = 1
CACHE_BYTES: Final = 128 << 20
_KEYS_PER_LOCK: Final = 2048  # so that a large read lets writers in
_DROPS_MAX: Final = 1024  # a write that changes more items empties the caches instead


class Identity(msgspec.Struct, frozen=True):
    """Vertex ids and key hashes depend on the list of DCs, so a store is tied to it."""

    dcs: tuple[str, ...]
    shard: int
    store_id: str


class Store:
    """Reads leave out the items that are not here, and take the lock themselves.

    A writer holds `lock` from `batch()` to `write()`, and calls `disk.sync()` after letting go of it.
    """

    def __init__(self, disk: Disk, dcs: Sequence[str], shard: int, cache_bytes: int = CACHE_BYTES) -> None:
        self.disk, self.shard = disk, shard
        self.lock = FairLock()
        self.cache = ItemCache(cache_bytes)
        # Told of each item that changes, or (None, "") when any may have.
        self.watchers: list[Callable[[int | None, str], None]] = []
        self.identity = self._open(tuple(dcs))
        self.horizon_ts = self.meta("horizon_ts", int, 0)  # what was visible only before it may be gone
        self.garbage_from = (
            keys.GARBAGE
        )  # before it lie only tombstones of reminders, which a scan would walk

    def records(self, vertices: Sequence[int], ts: int) -> dict[int, Version]:
        cached = self.cache.records
        found: dict[int, Version] = {}
        missing = []
        for vertex in vertices:
            version = cached.get(vertex)
            if version is not None and version.ts <= ts:
                found[vertex] = version
            else:
                missing.append(vertex)
        for vertex, value in self._heads(missing, RECORD):
            version = records.decode_version(value)
            self.cache.add_record(vertex, version, len(value))
            found[vertex] = version if version.ts <= ts else records.read_older(self.disk, vertex, ts)
        self._check_horizon(ts)
        return found

    def record(self, vertex: int, ts: int) -> Record | None:
        return self.records([vertex], ts).get(vertex, records.NEVER_EXISTED).record

    def lists(
        self,
        vertices: Sequence[int],
        facet: str,
        ts: int,
        limit: int | None = None,
        targets: Targets | None = None,
    ) -> dict[int, EntryList]:
        """A list has at least `limit` of its entries, or at least those that lead to its `targets`."""
        cached = self.cache.lists.get(facet, {})
        found: dict[int, EntryList] = {}
        missing = []
        for vertex in vertices:
            entries = cached.get(vertex)
            if entries is not None and entries.changed_ts <= ts:
                found[vertex] = entries
            else:
                missing.append(vertex)
        for vertex, value in self._heads(missing, facet):
            head = lists.decode_head(value)
            if targets and lists.is_long(head):
                found[vertex] = lists.read_toward(self.disk, vertex, facet, head, ts, targets[vertex])
                continue
            entries = found[vertex] = lists.read(self.disk, vertex, facet, head, ts, limit)
            if entries.changed_ts <= ts and (limit is None or entries.covers(None)):
                self.cache.add_list(vertex, facet, entries)
        self._check_horizon(ts)
        return found

    def probe(self, vertex: int, facet: str, wanted_keys: list[int], ts: int) -> list[list[int]] | None:
        """For each key, the ids of a list's entries that have it. None if the list is not here."""
        with self.lock:
            self._check_horizon(ts)
            value = self.disk.get(keys.head(vertex, facet))
            return (
                lists.probe(self.disk, vertex, facet, lists.decode_head(value), ts, wanted_keys)
                if value
                else None
            )

    def batch(self) -> Batch:
        return Batch(self.disk)

    def write(self, batch: Batch) -> None:
        with self.lock:
            self.disk.write(batch)
            for key, value in batch.values.items():
                if keys.GARBAGE < key < self.garbage_from and value is not None:
                    self.garbage_from = key
            changed = list(islice((key for key in batch.values if key[:1] == keys.HEAD), _DROPS_MAX + 1))
            if len(changed) > _DROPS_MAX or any(start[:1] == keys.HEAD for start, _ in batch.deleted_ranges):
                self.forget_cached()
                return
            for key in changed:
                vertex, facet = keys.item_of_head(key)
                self.cache.drop(vertex, facet)
                for watcher in self.watchers:
                    watcher(vertex, facet)

    def ingest(self, sst_files: list[Path]) -> None:
        self.disk.ingest(sst_files)
        self.forget_cached()

    def forget_cached(self) -> None:
        with self.lock:
            self.cache.clear()
            for watcher in self.watchers:
                watcher(None, RECORD)

    def meta(self, name: str, kind: type[T], default: T) -> T:
        value = self.disk.get(keys.meta(name))
        return default if value is None else unpack(value, kind)

    def save_meta(self, **values: Any) -> None:
        """Atomic and durable."""
        batch = self.batch()
        for name, value in values.items():
            batch.put(keys.meta(name), pack(value))
        self.write(batch)
        self.disk.sync()

    def _heads(self, vertices: list[int], facet: str) -> Iterator[tuple[int, bytes]]:
        """The lock is held while the caller handles each, so what it caches cannot be stale."""
        for start in range(0, len(vertices), _KEYS_PER_LOCK):
            some = vertices[start : start + _KEYS_PER_LOCK]
            with self.lock:
                values = self.disk.get_many(keys.heads(some, facet))
                for vertex, value in zip(some, values, strict=True):
                    if value is not None:
                        yield vertex, value

    def _check_horizon(self, ts: int) -> None:
        if ts < self.horizon_ts:
            raise LimitExceeded(
                "the snapshot being read is older than the history that nodes keep. "
                "Try again, or start the nodes with a larger --history-s."
            )

    def _open(self, dcs: tuple[str, ...]) -> Identity:
        version = self.meta("format", int, 0)
        if version == 0:
            return self._create(dcs)
        if version != FORMAT_VERSION:
            raise StorageError(
                f"the data is in storage format {version}, and this release reads format {FORMAT_VERSION}. "
                "Upgrade GeoLayer."
            )
        identity = self.meta("identity", Identity, Identity((), 0, ""))
        if (identity.dcs, identity.shard) != (dcs, self.shard):
            raise StorageError(
                f"the data belongs to {identity.dcs[identity.shard]} "
                f"in a cluster of {', '.join(identity.dcs)}. "
                "Start the node as that DC, with those DCs in that order, or give it an empty folder."
            )
        return identity

    def _create(self, dcs: tuple[str, ...]) -> Identity:
        if any(self.disk.scan(b"", b"\xff")):
            raise StorageError("the folder holds a RocksDB database that is not GeoLayer's. Choose another.")
        identity = Identity(dcs, self.shard, uuid.uuid4().hex)
        batch = self.batch()
        batch.put(keys.meta("format"), pack(FORMAT_VERSION))
        batch.put(keys.meta("identity"), pack(identity))
        records.write_version(batch, root_of(self.shard), BEGINNING_TS, records.pack_record(Record((), {})))
        self.write(batch)
        self.disk.sync()
        return identity


def apply_change(batch: Batch, change: Change, ts: int, log_offset: int) -> bool:
    """Returns whether the item is new. A change that the item already reflects does nothing."""
    if isinstance(change, RecordChange):
        return records.write_version(batch, change.vertex, ts, change.payload)
    return list_edits.apply(batch, change, ts, log_offset)
