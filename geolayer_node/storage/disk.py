"""The ordered key-value store under everything. RocksDB implements it; so does the tests' simulator."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

Pair = tuple[bytes, bytes]  # a key and its value


class Disk(Protocol):
    def get(self, key: bytes) -> bytes | None: ...

    def get_many(self, keys: list[bytes]) -> list[bytes | None]: ...

    def scan(self, start: bytes, end: bytes) -> Iterator[Pair]:
        """The pairs with start <= key < end, in order."""

    def scan_keys(self, start: bytes, end: bytes) -> Iterator[bytes]: ...

    def write(self, batch: Batch) -> None:
        """Atomic. A crash before `sync` may lose it, and then loses every later write too."""

    def sync(self) -> None: ...

    def ingest(self, sst_files: list[Path]) -> None:
        """Add the files' pairs atomically and durably."""


@dataclass
class Batch:
    """Writes that have not happened yet. `get` sees them on top of the disk."""

    disk: Disk
    values: dict[bytes, bytes | None] = field(default_factory=dict)  # None deletes
    deleted_ranges: list[tuple[bytes, bytes]] = field(default_factory=list)  # applied before `values`

    def get(self, key: bytes) -> bytes | None:
        if key in self.values:
            return self.values[key]
        if any(start <= key < end for start, end in self.deleted_ranges):
            return None
        return self.disk.get(key)

    def put(self, key: bytes, value: bytes) -> None:
        self.values[key] = value

    def delete(self, key: bytes) -> None:
        self.values[key] = None

    def delete_range(self, start: bytes, end: bytes) -> None:
        """For large ranges: every range tombstone slows reads until it is compacted away."""
        self.values = {key: value for key, value in self.values.items() if not start <= key < end}
        self.deleted_ranges.append((start, end))

    def delete_each(self, start: bytes, end: bytes) -> None:
        """For small ranges. Keys put in this batch are not seen."""
        for key in self.disk.scan_keys(start, end):
            self.delete(key)
