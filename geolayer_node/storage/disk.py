"""The ordered key-value store under everything. RocksDB implements it; so does the tests' simulator."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

Pair = tuple[bytes, bytes]  # a key and its value
KeyRange = tuple[bytes, bytes]  # from the first key until before the second


class Source(Protocol):
    def get(self, key: bytes) -> bytes | None: ...


class Disk(Source, Protocol):
    def get_many(self, keys: list[bytes]) -> list[bytes | None]: ...

    def get_run(self, keys: list[bytes]) -> list[bytes | None]:
        """Like `get_many`, for ascending keys with few others between them."""

    def scan(self, start: bytes, end: bytes) -> Iterator[Pair]:
        """The pairs with start <= key < end, in order, as they were when the first was asked for."""

    def scan_keys(self, start: bytes, end: bytes) -> Iterator[bytes]: ...

    def frozen(self) -> Source:
        """The keys that exist now, as they are now. Drop it soon: it keeps old values on disk."""

    def write(self, batch: Batch) -> None:
        """Atomic. A crash before `sync` may lose it, and then loses every later write too."""

    def sync(self) -> None: ...

    def ingest(self, sst_files: list[Path]) -> None:
        """Add the files' pairs atomically and durably."""

    def purge(self, ranges: Sequence[KeyRange]) -> None:
        """Returns once what was deleted or overwritten in these ranges is in no file.

        That takes long, and waits for open scans. So hold no lock and no scan.
        """

    def tidy(self) -> None:
        """Call every so often: looks for damage, and starts to give space back if much has been deleted."""


@dataclass
class Batch:
    """Writes that have not happened yet. `get` sees them on top of the disk."""

    disk: Disk
    values: dict[bytes, bytes | None] = field(default_factory=dict)  # None deletes
    deleted_ranges: list[tuple[bytes, bytes]] = field(default_factory=list)  # applied before `values`
    freed_bytes: float = 0  # by its deletes, where that is known; it tells the disk when to compact

    def get(self, key: bytes) -> bytes | None:
        if key in self.values:
            return self.values[key]
        if self.deleted_ranges and any(start <= key < end for start, end in self.deleted_ranges):
            return None
        return self.disk.get(key)

    def put(self, key: bytes, value: bytes) -> None:
        self.values[key] = value

    def delete(self, key: bytes) -> None:
        self.values[key] = None

    def delete_range(self, start: bytes, end: bytes, size_bytes: float = math.inf) -> None:
        """For large ranges: every range tombstone slows reads until it is compacted away."""
        self.values = {key: value for key, value in self.values.items() if not start <= key < end}
        self.deleted_ranges.append((start, end))
        self.freed_bytes += size_bytes

    def delete_each(self, start: bytes, end: bytes) -> None:
        """For small ranges. Keys put in this batch are not seen."""
        for key, value in self.disk.scan(start, end):
            self.delete(key)
            self.freed_bytes += len(value)
