"""RocksDB, through rocksdict. Nothing else imports rocksdict, so its traps are handled once.

Raw mode is on everywhere, because the other mode unpickles values. Lower bounds and snapshot
iterators are faulty in rocksdict 0.3.29 and are not used. Writes, single reads and scans hold the GIL.
"""

from __future__ import annotations

import shutil
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import rocksdict

from geolayer.errors import StorageError
from geolayer.plumbing.rota import step_aside
from geolayer_node.storage import damage
from geolayer_node.storage.disk import Batch, KeyRange, Pair, Source
from geolayer_node.storage.reclaiming import BLOB_AGE_CUTOFF, Reclaimer
from geolayer_node.storage.sync_mark import Synced, SyncMark

ROCKS_FOLDER: Final = "rocksdb"  # inside a node's data folder
BLOCK_CACHE_BYTES: Final = 32 << 20
WRITE_BUFFER_BYTES: Final = 32 << 20
BLOB_BYTES_MIN: Final = 256 << 10
_SCRUB_BYTES: Final = 4 << 20  # at a time; each pair counts 400 more, for the cost of a step


def _options() -> rocksdict.Options:
    table = rocksdict.BlockBasedOptions()
    table.set_bloom_filter(10, False)  # "is this held here?" is often answered with no
    table.set_block_cache(rocksdict.Cache(BLOCK_CACHE_BYTES))
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_block_based_table_factory(table)
    options.set_write_buffer_size(WRITE_BUFFER_BYTES)
    options.set_max_write_buffer_number(4)  # a write that waits for a flush holds the GIL meanwhile
    options.set_compression_type(rocksdict.DBCompressionType.lz4())
    # A huge value, such as a load's log entry, would share a block with small ones and slow their reads.
    options.set_enable_blob_files(True)
    options.set_min_blob_size(BLOB_BYTES_MIN)
    options.set_enable_blob_gc(True)
    options.set_blob_gc_age_cutoff(BLOB_AGE_CUTOFF)
    options.set_keep_log_file_num(3)
    options.set_max_log_file_size(1 << 20)
    options.set_max_manifest_file_size(4 << 20)
    options.set_max_open_files(256)
    return options


def write_sst(path: Path, sorted_pairs: Iterable[tuple[bytes, bytes]]) -> None:
    """Write a file for `Rocks.ingest`. There must be at least one pair."""
    writer = rocksdict.SstFileWriter(_options())
    writer.open(str(path))
    for key, value in sorted_pairs:
        writer[key] = value
    writer.finish()


def _open(folder: Path, access: rocksdict.AccessType) -> Any:
    options = _options()
    # Unless the family is named, rocksdict gives it saved options, without the filter and the cache.
    db = rocksdict.Rdict(str(folder), options, {"default": options}, access)
    return db.get_column_family("default")  # which every read would otherwise look up


def _flushed_log(db: Any) -> int:
    return int(db.property_int_value("rocksdb.min-log-number-to-keep"))


def _inspect(folder: Path, synced: Synced) -> None:
    """Refuse a damaged folder, untouched: opening it to write would discard what cannot be read."""
    if not (folder / "CURRENT").exists():
        if synced.sequence or damage.file_numbers(folder, "sst") or damage.file_numbers(folder, "log"):
            raise damage.damaged(folder, "its file CURRENT is missing")
        return
    db = _open(folder, rocksdict.AccessType.read_only(False))
    try:
        damage.check_nothing_lost(folder, synced, db.latest_sequence_number(), _flushed_log(db))
        if (folder / damage.DAMAGE_FILE).exists():
            cursor = db.iter()
            cursor.seek_to_first()
            while cursor.valid():
                cursor.next()
            cursor.status()
            (folder / damage.DAMAGE_FILE).unlink()
    finally:
        db.close()


class Rocks:
    """After damage or a failed write, the disk is not trusted: writes fail, and `on_failure` is told."""

    def __init__(self, folder: Path, on_failure: Callable[[StorageError], None] = lambda error: None) -> None:
        self.folder = folder
        self._on_failure = on_failure
        self._failure: StorageError | None = None
        self._sync_lock = threading.Lock()  # held for one fsync
        self._synced = Synced()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._mark = SyncMark(folder)
        except OSError as error:
            raise damage.cannot_open(folder, error) from None
        try:
            _inspect(folder, self._mark.read())
            self._db = _open(folder, rocksdict.AccessType.read_write())
            self._sync_log()
        except Exception as error:  # rocksdict raises plain Exception
            self._mark.close()
            raise error if isinstance(error, StorageError) else damage.cannot_open(folder, error) from None
        thorough = rocksdict.CompactOptions()
        thorough.set_bottommost_level_compaction(rocksdict.BottommostLevelCompaction.force_optimized())
        thorough.set_exclusive_manual_compaction(False)
        self._reclaimer = Reclaimer(self._db, folder, thorough)
        self._is_closed, self._scrub_from = False, b""

    def get(self, key: bytes) -> bytes | None:
        try:
            value: bytes | None = self._db.get(key)
        except Exception as error:
            raise self._failed("read", error) from None
        return value

    def get_many(self, keys: list[bytes]) -> list[bytes | None]:
        # Multi-get lets go of the GIL, and getting it back costs more than a few lookups.
        get = self._db.get
        try:
            values: list[bytes | None] = get(keys) if len(keys) > 16 else list(map(get, keys))
        except Exception as error:
            raise self._failed("read", error) from None
        return values

    def get_run(self, keys: list[bytes]) -> list[bytes | None]:
        end = keys[-1] + b"\0"  # named, so that it outlives the cursor's use
        try:
            cursor = self._cursor(keys[0], end, fill_cache=False)
            key_here, value_here, step = cursor.key, cursor.value, cursor.next
            key, values = key_here(), list[bytes | None]()
            for wanted in keys:
                while key is not None and key < wanted:
                    step()
                    key = key_here()
                values.append(value_here() if key == wanted else None)
            cursor.status()
        except Exception as error:
            raise self._failed("read", error) from None
        return values

    def scan(self, start: bytes, end: bytes) -> Iterator[Pair]:
        try:
            cursor = self._cursor(start, end)
            while (key := cursor.key()) is not None:
                yield key, cursor.value()
                cursor.next()
            cursor.status()  # raises if the scan ended on a read error and not at the end
        except Exception as error:
            raise self._failed("read", error) from None

    def scan_keys(self, start: bytes, end: bytes) -> Iterator[bytes]:
        try:
            cursor = self._cursor(start, end)
            while (key := cursor.key()) is not None:
                yield key
                cursor.next()
            cursor.status()
        except Exception as error:
            raise self._failed("read", error) from None

    def frozen(self) -> Source:
        return _Frozen(self._db.snapshot(), self._failed)

    def write(self, batch: Batch) -> None:
        native, deletes = rocksdict.WriteBatch(raw_mode=True), 0
        for start, end in batch.deleted_ranges:
            native.delete_range(start, end)
        for key, value in batch.values.items():
            if value is None:
                native.delete(key)
                deletes += 1
            else:
                native.put(key, value)
        self._check_trusted()
        try:
            self._db.write(native)
        except Exception as error:
            raise self._failed("write to", error) from None
        self._reclaimer.deletes += deletes
        self._reclaimer.freed_bytes += batch.freed_bytes

    def sync(self) -> None:
        """Threads that arrive during one fsync share the next."""
        self._check_trusted()
        if self._synced.sequence >= (needed := self._db.latest_sequence_number()):
            return
        step_aside()
        with self._sync_lock:
            self._check_trusted()
            if self._synced.sequence < needed:
                try:
                    self._sync_log()
                except Exception as error:
                    raise self._failed("write to", error) from None

    def ingest(self, sst_files: list[Path]) -> None:
        """Add the files' pairs atomically and durably. The files are moved in where they can be."""
        options = rocksdict.IngestExternalFileOptions()
        options.set_move_files(True)
        try:
            self._db.flush()  # or ingesting might, and that holds the GIL
            self._db.ingest_external_file([str(path) for path in sst_files], options)
        except Exception as error:
            raise StorageError(f"cannot add the loaded data to {self.folder}: {error}.") from None

    def purge(self, ranges: Sequence[KeyRange]) -> None:
        self._check_trusted()
        try:
            self._reclaimer.purge(ranges)
        except StorageError:
            raise
        except Exception as error:
            raise self._failed("write to", error) from None

    def tidy(self) -> None:
        self._check_trusted()
        self._mark.flush()
        self._scrub()
        if self._reclaimer.is_due(self.free_bytes()):
            threading.Thread(target=self._reclaim, daemon=True).start()

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free

    def close(self) -> None:
        """Closing flushes, which a failed disk cannot. Then the next open recovers from the log instead."""
        with self._sync_lock:
            if self._is_closed:
                return
            try:
                if not self._failure:
                    self._sync_log()
                    self._db.flush()
                    for _ in range(2):  # in both slots
                        self._mark.write(Synced(self._synced.sequence, _flushed_log(self._db)))
            except Exception as error:
                raise self._failed("write to", error) from None
            finally:
                self._is_closed = True
                self._failure = self._failure or StorageError("the node is stopping.")
                self._reclaimer.stop()
                self._let_go()
                self._mark.close()

    def _cursor(self, start: bytes, end: bytes, *, fill_cache: bool = True) -> Any:
        """Without a bound, a scan walks every tombstone up to the next live key, wherever that is.

        rocksdict does not copy the bound, so the caller keeps `end` alive for as long as the cursor.
        """
        options: Any = rocksdict.ReadOptions()
        options.fill_cache(fill_cache)
        options.set_iterate_upper_bound(end)
        cursor = self._db.iter(options)
        cursor.seek(start)
        return cursor

    def _sync_log(self) -> None:
        sequence = self._db.latest_sequence_number()
        self._db.flush_wal(True)
        flushed_log, needed_log = _flushed_log(self._db), self._synced.needed_log
        if flushed_log != self._synced.flushed_log or not needed_log:
            needed_log = min(each for each in damage.file_numbers(self.folder, "log") if each >= flushed_log)
        self._synced = Synced(sequence, flushed_log, needed_log)
        self._mark.write(self._synced)

    def _scrub(self) -> None:
        """Read the next stretch, so that damage to cold data is found while a backup still has that data."""
        end, left_bytes = b"\xff", _SCRUB_BYTES
        try:
            cursor = self._cursor(self._scrub_from, end, fill_cache=False)
            while left_bytes > 0 and cursor.valid():
                left_bytes -= 400 + len(cursor.value())
                cursor.next()
            cursor.status()
            self._scrub_from = cursor.key() or b""
        except Exception as error:
            raise self._failed("read", error) from None

    def _let_go(self) -> None:
        while True:
            try:
                self._db.close()
            except RuntimeError:  # another thread is in a call that does not hold the GIL
                time.sleep(0.001)
                continue
            except Exception:  # it tried to flush again, and was told that it has stopped
                pass
            return

    def _reclaim(self) -> None:
        try:
            self._reclaimer.reclaim()
        except Exception as error:
            self._failed("write to", error)

    def _check_trusted(self) -> None:
        if self._failure:
            raise StorageError(str(self._failure))

    def _failed(self, action: str, error: Exception) -> StorageError:
        if self._failure is None:
            if damage.is_damage(error):
                self._failure = damage.damaged(self.folder, error)
                with suppress(OSError):
                    (self.folder / damage.DAMAGE_FILE).write_text(f"{error}\n")
            elif action == "read":  # too many open files, for example; nothing has been lost
                return StorageError(f"cannot read {self.folder}: {error}. Check its disk, and try again.")
            else:
                self._failure = StorageError(
                    f"cannot {action} {self.folder}: {error}. "
                    "Free space or mend the disk, then start the node again."
                )
            self._on_failure(self._failure)
        return StorageError(str(self._failure))


class _Frozen:
    def __init__(self, snapshot: Any, failed: Callable[[str, Exception], StorageError]) -> None:
        self._snapshot, self._failed = snapshot, failed

    def get(self, key: bytes) -> bytes:
        try:
            value: bytes = self._snapshot[key]
        except Exception as error:
            raise self._failed("read", error) from None
        return value
