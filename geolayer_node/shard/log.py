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
_TRIM_BYTES_MIN: Final = 256 << 10  # each trim leaves a range tombstone


class _Bounds(msgspec.Struct, frozen=True, array_like=True):
    start: int = BEGINNING_REVISION + 1
    end: int = BEGINNING_REVISION + 1
    latest_ts: int = 0


class Log:
    """Offsets count bytes, so the log's size is a subtraction. Callers hold the store's lock to commit."""

    def __init__(self, store: Store, bytes_max: int = LOG_BYTES) -> None:
        self._store, self._bytes_max = store, bytes_max
        self.bounds = store.meta("log", _Bounds, _Bounds())

    def commit(self, batch: Batch, commits: list[tuple[int, list[Change]]]) -> None:
        """Apply each time's changes to the home's items, log them, and write all that with `batch`."""
        bounds = self.bounds
        for ts, changes in commits:
            logged = [
                msgspec.structs.replace(change, creates=True)
                if apply_change(batch, change, ts, bounds.end)
                else change
                for change in changes
            ]
            entry = pack(Commit(bounds.end, ts, logged))
            batch.put(keys.LOG + keys.number(bounds.end), entry)
            bounds = _Bounds(bounds.start, bounds.end + len(entry), max(bounds.latest_ts, ts))
        if commits:
            batch.put(keys.meta("log"), pack(bounds))
        if batch.values:
            self._store.write(batch)
        self.bounds = bounds

    def read(self, start: int, end: int, bytes_max: int) -> tuple[list[Commit], int] | None:
        """Commits from `start`, and the offset after them. None if they have been trimmed."""
        commits, position = [], start
        if start == end:
            return [], start
        if start < self.bounds.start:
            return None
        for key, entry in self._store.disk.scan(keys.LOG + keys.number(start), keys.LOG + keys.number(end)):
            if keys.number_in(key) != position or position - start >= bytes_max:
                break
            commits.append(unpack(entry, Commit))
            position += len(entry)
        return (commits, position) if commits else None

    def trim(self, needed_from: int = 0) -> None:
        """Drop what lies before `needed_from`. Once the log is over its bound, drop its older half too."""
        with self._store.lock:
            bounds = self.bounds
            start = needed_from if needed_from - bounds.start >= _TRIM_BYTES_MIN else bounds.start
            if bounds.end - start > self._bytes_max:
                start = bounds.end - self._bytes_max // 2
            if start > bounds.start:
                self.bounds = msgspec.structs.replace(bounds, start=start)
                batch = self._store.batch()
                batch.delete_range(keys.LOG, keys.LOG + keys.number(start), start - bounds.start)
                batch.put(keys.meta("log"), pack(self.bounds))
                self._store.write(batch)
