"""Gets deleted data out of RocksDB's files. By itself it does that only while writes keep coming."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Final

from geolayer.errors import StorageError
from geolayer_node.storage.damage import file_numbers
from geolayer_node.storage.disk import KeyRange

BLOB_AGE_CUTOFF: Final = 0.25  # the oldest share of blob files, which ordinary compactions rewrite
DEAD_SHARE_MAX: Final = 0.3  # so rewriting everything costs a few entries for each that was deleted
_DELETES_MIN: Final = 2000
_FREED_BYTES_MIN: Final = 1 << 20
_SCRATCH_BYTES_MAX: Final = 8 << 30  # RocksDB rewrites a large store a part at a time
_POLL_S: Final = 0.02


class Reclaimer:
    """Its lock admits one compaction at a time, for as long as that takes. Only purges wait for it."""

    def __init__(self, db: Any, folder: Path, thorough: Any) -> None:
        self._db, self._folder, self._thorough = db, folder, thorough
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self.deletes = sum(table["num_deletions"] for table in db.live_files())
        self.freed_bytes = 0.0

    def is_due(self, free_bytes: int) -> bool:
        if self._lock.locked() or (self.deletes < _DELETES_MIN and self.freed_bytes < _FREED_BYTES_MIN):
            return False
        tables = self._db.live_files()
        entries = sum(table["num_entries"] for table in tables) + self._number("num-entries-active-mem-table")
        size_bytes = sum(table["size"] for table in tables) + self._number("live-blob-file-size")
        if free_bytes < min(
            size_bytes, _SCRATCH_BYTES_MAX
        ):  # a compaction that fills the disk stops the node
            return False
        return bool(
            self.deletes >= max(_DELETES_MIN, DEAD_SHARE_MAX * entries)
            or self.freed_bytes >= max(_FREED_BYTES_MIN, DEAD_SHARE_MAX * size_bytes)
        )

    def reclaim(self) -> None:
        with self._lock:
            self._check_running()
            self.deletes, self.freed_bytes = 0, 0
            self._db.flush()
            self._compact([(b"", b"\xff")])

    def purge(self, ranges: Sequence[KeyRange]) -> None:
        with self._lock:
            self._check_running()
            sequence = self._db.latest_sequence_number()
            self._await(lambda: not 0 < self._number("oldest-snapshot-sequence") < sequence)
            self._db.flush()
            tables, errors = file_numbers(self._folder, "sst"), self._number("background-errors")
            self._compact(ranges)
            if self._number("background-errors") > errors:  # compact_range itself reports none
                raise StorageError(
                    f"cannot rewrite the files in {self._folder}. Check its disk and free space."
                )
            # An open scan keeps the files that it began with, and RocksDB deletes files in the background.
            flushed_log = self._number("min-log-number-to-keep")
            self._await(
                lambda: (
                    tables & file_numbers(self._folder, "sst") <= self._live_tables()
                    and min(file_numbers(self._folder, "log")) >= flushed_log
                    and len(file_numbers(self._folder, "blob")) <= self._number("num-blob-files")
                )
            )

    def stop(self) -> None:
        """Breaks off a compaction. RocksDB can do nothing in the background afterwards."""
        self._stopping.set()
        self._db.cancel_all_background(False)
        with self._lock:
            pass

    def _compact(self, ranges: Sequence[KeyRange]) -> None:
        for start, end in ranges:
            self._db.compact_range(start, end, self._thorough)
        if self._number("live-blob-file-garbage-size") and not self._stopping.is_set():
            # A blob file goes only when its live values have moved out, whatever their keys are.
            self._db.set_options({"blob_garbage_collection_age_cutoff": "1.0"})
            self._db.compact_range(None, None, self._thorough)
            self._db.set_options({"blob_garbage_collection_age_cutoff": str(BLOB_AGE_CUTOFF)})

    def _live_tables(self) -> set[int]:
        return {int(Path(table["name"]).stem) for table in self._db.live_files()}

    def _await(self, condition: Callable[[], bool]) -> None:
        self._check_running()
        while not condition():
            self._stopping.wait(_POLL_S)
            self._check_running()

    def _check_running(self) -> None:
        if self._stopping.is_set():
            raise StorageError("the node is stopping.")

    def _number(self, name: str) -> int:
        return int(self._db.property_int_value(f"rocksdb.{name}") or 0)
