"""A note beside RocksDB's files of how much they held at the last sync.

RocksDB cannot tell a log that was damaged or deleted from one that power loss cut short: it opens with what
is left. The note can, because it is written after each sync and so never claims more than was durable. It
needs no sync of its own, since an older note is still true.
"""

from __future__ import annotations

import fcntl
import mmap
import os
import struct
import zlib
from pathlib import Path
from typing import Final, NamedTuple

MARK_FILE: Final = "SYNCED"
_FIELDS: Final = struct.Struct("<QQQ")
_SLOT_BYTES: Final = _FIELDS.size + 4  # and a CRC-32


class Synced(NamedTuple):
    sequence: int = 0  # RocksDB's count of writes
    flushed_log: int = 0  # the logs with lower numbers were in tables
    needed_log: int = 0  # the oldest log that was not; 0 after a clean stop


class SyncMark:
    """Two slots take turns, so that one is whole if the other is torn. Also the folder's lock."""

    def __init__(self, folder: Path) -> None:
        """Raises BlockingIOError if the folder is in use."""
        self._file = os.fdopen(os.open(folder / MARK_FILE, os.O_RDWR | os.O_CREAT, 0o644), "r+b", 0)
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._file.write(bytes(max(0, 2 * _SLOT_BYTES - len(self._file.read()))))
            # Mapped, because a system call would let go of the GIL in every commit.
            self._slots = mmap.mmap(self._file.fileno(), 2 * _SLOT_BYTES)
        except OSError:
            self._file.close()
            raise
        self._next_start = 0

    def read(self) -> Synced:
        slots = self._slots[:_SLOT_BYTES], self._slots[_SLOT_BYTES:]
        whole = [Synced(*_FIELDS.unpack_from(slot)) for slot in slots if slot == _sealed(slot[:-4])]
        return max(whole, default=Synced())

    def write(self, synced: Synced) -> None:
        start, self._next_start = self._next_start, _SLOT_BYTES - self._next_start
        self._slots[start : start + _SLOT_BYTES] = _sealed(_FIELDS.pack(*synced))

    def flush(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._slots.close()
        self._file.close()


def _sealed(fields: bytes) -> bytes:
    return fields + zlib.crc32(fields).to_bytes(4)
