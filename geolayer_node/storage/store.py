"""One DC's items, homed or copied, readable as of any recent time."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Final, TypeVar

import msgspec

from geolayer.cluster.items import root_of
from geolayer.errors import LimitExceeded, StorageError
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.model.graph import Record
from geolayer_node.storage import keys, list_edits, record_pages, records
from geolayer_node.storage.changes import Change, RecordChange
from geolayer_node.storage.disk import Batch, Disk
from geolayer_node.storage.fair_lock import FairLock
from geolayer_node.storage.item_cache import ItemCache
from geolayer_node.storage.items import ItemReader
from geolayer_node.storage.lists import EntryList, Targets
from geolayer_node.storage.probes import Prober
from geolayer_node.storage.records import BEGINNING_TS, Version

T = TypeVar("T")

FORMAT_VERSION: Final = 1  # of items and receipts, which backups hold too
STORE_FORMAT_VERSION: Final = 2  # adds keys that a release of format 1 would not keep true
CACHE_BYTES: Final = 128 << 20


class Identity(msgspec.Struct, frozen=True):
    """Vertex ids and key hashes depend on the list of DCs, so a store is tied to it."""

    dcs: tuple[str, ...]
    shard: int
    store_id: str


class Store:
    """Reads leave out the items that are not here, and need no lock from their callers.

    A writer holds `lock` from `batch()` to `write()`, and calls `disk.sync()` after letting go of it.
    Nobody holds it for more than one slice of work: some hundreds of items, or a few megabytes.
    """

    def __init__(self, disk: Disk, dcs: Sequence[str], shard: int, cache_bytes: int = CACHE_BYTES) -> None:
        self.disk, self.shard = disk, shard
        self.lock = FairLock()
        self.cache = ItemCache(cache_bytes)
        self._items, self._prober = (
            ItemReader(disk, self.lock, self.cache),
            Prober(disk, self.lock, self.cache),
        )
        # Before it lie only tombstones of reminders, which a scan would walk.
        self.garbage_from = keys.GARBAGE
        self.identity = self._open(tuple(dcs))
        self.horizon_ts = self.meta("horizon_ts", int, 0)  # what was visible only before it may be gone

    def records(self, vertices: Sequence[int], ts: int, *, keep: bool = True) -> dict[int, Version]:
        """Without `keep`, what is read from disk is not cached."""
        found = self._items.records(vertices, ts, keep)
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
        *,
        keep: bool = True,
    ) -> dict[int, EntryList]:
        """A list has at least `limit` of its entries, or at least those that lead to its `targets`."""
        found = self._items.lists(vertices, facet, ts, limit, targets, keep)
        self._check_horizon(ts)
        return found

    def probe(self, vertex: int, facet: str, wanted_keys: list[int], ts: int) -> list[list[int]] | None:
        """For each key, the ids of a list's entries that have it. None if the list is not here."""
        found = self._prober.probe(vertex, facet, wanted_keys, ts)
        self._check_horizon(ts)
        return found

    def batch(self) -> Batch:
        return Batch(self.disk)

    def write(self, batch: Batch) -> None:
        with self.lock:
            record_pages.drop_outdated(batch, self.shard)
            self.disk.write(batch)
            for key, value in batch.values.items():
                if keys.GARBAGE < key < self.garbage_from and value is not None:
                    self.garbage_from = key
            self.cache.forget(batch)

    def ingest(self, sst_files: list[Path], new_vertices: Sequence[range] | None = None) -> None:
        """If the files hold only the items of `new_vertices`, the caches stay warm."""
        self.disk.ingest(sst_files)
        if new_vertices is None:
            self.forget_cached()
        else:
            self.cache.note_added(new_vertices)

    def forget_cached(self) -> None:
        with self.lock:
            self.cache.clear()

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
        if version > STORE_FORMAT_VERSION:
            raise StorageError(
                f"the data is in storage format {version}, and this release reads formats up to "
                f"{STORE_FORMAT_VERSION}. Upgrade GeoLayer."
            )
        identity = self.meta("identity", Identity, Identity((), 0, ""))
        if (identity.dcs, identity.shard) != (dcs, self.shard):
            raise StorageError(
                f"the data belongs to {identity.dcs[identity.shard]} "
                f"in a cluster of {', '.join(identity.dcs)}. "
                "Start the node as that DC, with those DCs in that order, or give it an empty folder."
            )
        if version < STORE_FORMAT_VERSION:
            self.save_meta(format=STORE_FORMAT_VERSION)
        return identity

    def _create(self, dcs: tuple[str, ...]) -> Identity:
        if any(self.disk.scan(b"", b"\xff")):
            raise StorageError("the folder holds a RocksDB database that is not GeoLayer's. Choose another.")
        identity = Identity(dcs, self.shard, uuid.uuid4().hex)
        batch = self.batch()
        batch.put(keys.meta("format"), pack(STORE_FORMAT_VERSION))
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
