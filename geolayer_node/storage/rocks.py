"""RocksDB, through rocksdict. Nothing else imports rocksdict, so its traps are handled once.

Raw mode is on everywhere, because the other mode unpickles values. Iterator bounds and snapshot
iterators are faulty in rocksdict 0.3.29 and are not used.
"""

from __future__ import annotations

import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

import rocksdict

from geolayer.errors import StorageError
from geolayer_node.storage.disk import Batch

ROCKS_FOLDER: Final = "rocksdb"  # inside a node's data folder
BLOCK_CACHE_BYTES: Final = 32 << 20
WRITE_BUFFER_BYTES: Final = 32 << 20
BLOB_BYTES_MIN: Final = 256 << 10


def _options() -> rocksdict.Options:
    table = rocksdict.BlockBasedOptions()
    table.set_bloom_filter(10, False)  # "is this held here?" is often answered with no
    table.set_block_cache(rocksdict.Cache(BLOCK_CACHE_BYTES))
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_block_based_table_factory(table)
    options.set_write_buffer_size(WRITE_BUFFER_BYTES)
    options.set_compression_type(rocksdict.DBCompressionType.lz4())
    # A huge value, such as a load's log entry, would share a block with small ones and slow their reads.
    options.set_enable_blob_files(True)
    options.set_min_blob_size(BLOB_BYTES_MIN)
    options.set_enable_blob_gc(True)
    options.set_keep_log_file_num(3)
    options.set_max_open_files(256)
    return options


def write_sst(path: Path, sorted_pairs: Iterable[tuple[bytes, bytes]]) -> None:
    """Write a file for `Rocks.ingest`. There must be at least one pair."""
    writer = rocksdict.SstFileWriter(_options())
    writer.open(str(path))
    for key, value in sorted_pairs:
        writer[key] = value
    writer.finish()


class Rocks:
    """After a write fails, what is on disk is unknown. All later writes fail, and `on_failure` is told."""

    def __init__(self, folder: Path, on_failure: Callable[[StorageError], None] = lambda error: None) -> None:
        self.folder = folder
        self._on_failure = on_failure
        self._failure: StorageError | None = None
        self._sync_lock = threading.Lock()
        self._writes = self._synced_writes = 0
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._db: Any = rocksdict.Rdict(str(folder), _options())
        except Exception as error:  # rocksdict raises plain Exception
            remedy = (
                "Stop the node that is using it." if "lock" in str(error).lower() else "Check the folder."
            )
            raise StorageError(f"cannot open {folder}: {error}. {remedy}") from None
        self._db.flush_wal(True)

    def get(self, key: bytes) -> bytes | None:
        value: bytes | None = self._db.get(key)
        return value

    def get_many(self, keys: list[bytes]) -> list[bytes | None]:
        # Multi-get lets go of the GIL, and getting it back costs more than a few lookups.
        values: list[bytes | None] = self._db.get(keys) if len(keys) > 16 else list(map(self._db.get, keys))
        return values

    def scan(self, start: bytes, end: bytes) -> Iterator[tuple[bytes, bytes]]:
        cursor = self._db.iter()
        cursor.seek(start)
        while cursor.valid() and (key := cursor.key()) < end:
            yield key, cursor.value()
            cursor.next()
        cursor.status()  # raises if the scan ended on a read error and not at the end

    def scan_keys(self, start: bytes, end: bytes) -> Iterator[bytes]:
        cursor = self._db.iter()
        cursor.seek(start)
        while (key := cursor.key()) is not None and key < end:
            yield key
            cursor.next()
        cursor.status()

    def write(self, batch: Batch) -> None:
        native = rocksdict.WriteBatch(raw_mode=True)
        for start, end in batch.deleted_ranges:
            native.delete_range(start, end)
        for key, value in batch.values.items():
            if value is None:
                native.delete(key)
            else:
                native.put(key, value)
        with self._writing():
            self._db.write(native)
        self._writes += 1

    def sync(self) -> None:
        """Threads that arrive during one fsync share the next."""
        needed = self._writes
        if self._synced_writes >= needed and not self._failure:
            return
        with self._sync_lock, self._writing():
            if self._synced_writes < needed:
                covered = self._writes
                self._db.flush_wal(True)
                self._synced_writes = covered

    def ingest(self, sst_files: list[Path]) -> None:
        """Add the files' pairs atomically and durably. The files are moved in where they can be."""
        options = rocksdict.IngestExternalFileOptions()
        options.set_move_files(True)
        try:
            self._db.ingest_external_file([str(path) for path in sst_files], options)
        except Exception as error:
            raise StorageError(f"cannot add the loaded data to {self.folder}: {error}.") from None

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free

    def close(self) -> None:
        """Closing flushes, which a failed disk cannot. Then the next open recovers from the log instead."""
        if not self._failure:
            with self._sync_lock, self._writing():
                self._db.close()
            self._failure = StorageError("the node is stopping.")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        if self._failure:
            raise StorageError(str(self._failure))
        try:
            yield
        except Exception as error:
            self._failure = StorageError(
                f"cannot write to {self.folder}: {error}. "
                "Free space or mend the disk, then start the node again."
            )
            self._on_failure(self._failure)
            raise self._failure from None
