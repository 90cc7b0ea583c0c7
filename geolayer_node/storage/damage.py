"""Tells a damaged data folder from other troubles, and says what to do about each."""

from __future__ import annotations

from pathlib import Path
from typing import Final

from geolayer.errors import StorageError
from geolayer_node.storage.sync_mark import Synced

DAMAGE_FILE: Final = "DAMAGED"  # left by a node that met damage, so that the next start reads everything
RECOVERY: Final = (
    "Put back the folder as it last was, from a replicated volume for example, or restore the whole cluster "
    "from a backup (`geolayer restore`)."
)


def damaged(folder: Path, cause: object) -> StorageError:
    return StorageError(
        f"the data in {folder} is damaged: {' '.join(str(cause).split()).rstrip('.')}. "
        f"It may lack acknowledged writes, so it is not served. {RECOVERY}"
    )


def is_damage(error: Exception) -> bool:
    """rocksdict raises plain Exception, with RocksDB's status as its text."""
    return str(error).startswith("Corruption") or "No such file or directory" in str(error)


def cannot_open(folder: Path, error: Exception) -> StorageError:
    if isinstance(error, BlockingIOError) or f"{folder / 'LOCK'}: " in str(error):
        return StorageError(f"cannot open {folder}: it is in use. Stop the node that is using it.")
    if is_damage(error) and not isinstance(error, OSError):
        return damaged(folder, error)
    return StorageError(f"cannot open {folder}: {error}. Check the folder, its permissions and its disk.")


def file_numbers(folder: Path, suffix: str) -> set[int]:
    return {int(path.stem) for path in folder.glob(f"*.{suffix}") if path.stem.isdecimal()}


def check_nothing_lost(folder: Path, synced: Synced, sequence: int, flushed_log: int) -> None:
    """Compare what RocksDB can recover with what it once had."""
    if flushed_log < synced.flushed_log:
        raise damaged(folder, "its list of tables (MANIFEST-*) is cut short or out of date")
    if flushed_log <= synced.needed_log != 0 and synced.needed_log not in file_numbers(folder, "log"):
        raise damaged(folder, f"its write-ahead log {synced.needed_log:06}.log is missing")
    if sequence < synced.sequence:
        raise damaged(
            folder,
            f"its write-ahead log (*.log) can be read up to write {sequence:,}, "
            f"but {synced.sequence:,} were synced",
        )
