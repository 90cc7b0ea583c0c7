"""A home's commits in order, from which other DCs keep their copies current."""

from __future__ import annotations

from typing import Final

import msgspec

from geolayer.plumbing.packing import pack, unpack
from geolayer_node.storage import keys
from geolayer_node.storage.changes import Change, Commit
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.lists import BEGINNING_REVISION
from geolayer_node.storage.store import Store, apply_change

LOG_BYTES: Final = 256 << 20


class _Bounds(msgspec.Struct, frozen=True, array_like=True):
    start: int = BEGINNING_REVISION + 1
    end: int = BEGINNING_REVISION + 1
    latest_ts: int = 0


class Log:
    """Offsets count bytes, so the log's size is a subtraction. Callers hold the store's lock to change it."""

    def __init__(self, store: Store, bytes_max: int = LOG_BYTES) -> None:
        self._store, self._bytes_max = store, bytes_max
        self.bounds = store.meta("log", _Bounds, _Bounds())

    def commit(self, batch: Batch, ts: int, changes: list[Change]) -> None:
        """Apply `changes` to the home's items, log them, and write all that with the rest of `batch`."""
        bounds = self.bounds
        if changes:
            logged = []
            for change in changes:
                creates = batch.get(keys.head(change.vertex, change.facet)) is None
                logged.append(msgspec.structs.replace(change, creates=creates))
                apply_change(batch, change, ts, bounds.end)
            entry = pack(Commit(bounds.end, ts, logged))
            batch.put(keys.LOG + keys.number(bounds.end), entry)
            bounds = _Bounds(bounds.start, bounds.end + len(entry), max(bounds.latest_ts, ts))
            batch.put(keys.meta("log"), pack(bounds))
        self._store.write(batch)
        self.bounds = bounds

    def read(self, start: int, end: int, bytes_max: int) -> tuple[list[Commit], int] | None:
        """Commits from `start`, and the offset after them. None if they have been trimmed."""
        commits, position = [], start
        if start == end:
            return [], start
        for key, entry in self._store.disk.scan(keys.LOG + keys.number(start), keys.LOG + keys.number(end)):
            if keys.number_in(key) != position or position - start >= bytes_max:
                break
            commits.append(unpack(entry, Commit))
            position += len(entry)
        return (commits, position) if commits else None

    def trim(self) -> None:
        """Once the log is over its bound, drop its older half."""
        bounds = self.bounds
        if bounds.end - bounds.start > self._bytes_max:
            self.bounds = msgspec.structs.replace(bounds, start=bounds.end - self._bytes_max // 2)
            batch = self._store.batch()
            batch.delete_range(keys.LOG, keys.LOG + keys.number(self.bounds.start))
            batch.put(keys.meta("log"), pack(self.bounds))
            self._store.write(batch)
