"""A second copy of homed records, 256 neighbouring ids to a value, for reading them in bulk.

On disk a record lies between its vertex's lists, so a scan of records alone reads ten times what it needs.
A page is derived data: a write to one of its records deletes it, and a missing one only costs time.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final

import numpy as np

from geolayer.cluster.items import SHARD_SHIFT, Ids
from geolayer_node.storage import keys
from geolayer_node.storage.disk import Batch

PAGES: Final = b"k"  # the first seven bytes of the vertices' ids
PAGE_BITS: Final = 8
PAGE_IDS: Final = 1 << PAGE_BITS
PAGE_BYTES_MAX: Final = 192 << 10  # large records gain little from being read together
_RECORD_KEY_BYTES: Final = 9


@dataclass(slots=True)
class PackedRecords:
    """The latest versions of some vertices that exist."""

    vertices: Ids
    versions_ts: Ids
    payloads: bytes | memoryview  # one after another

    @classmethod
    def of_heads(cls, vertices: list[int], values: list[bytes]) -> PackedRecords:
        times = np.frombuffer(b"".join([value[:8] for value in values]), ">i8").astype(np.int64)
        payloads = [value[8:] for value in values]
        exists = np.fromiter(map(bool, payloads), np.bool_, len(payloads))
        return cls(np.array(vertices, np.int64)[exists], times[exists], b"".join(payloads))

    @classmethod
    def of_page(cls, page: int, value: bytes) -> PackedRecords:
        count = value[0] + 1
        vertices = np.frombuffer(value, np.uint8, count, 1).astype(np.int64) + (page << PAGE_BITS)
        return cls(
            vertices, np.frombuffer(value, "<i8", count, 1 + count), memoryview(value)[1 + 9 * count :]
        )

    def to_page(self) -> bytes:
        """The count less one, the ids' last bytes, the times, and the records."""
        ids, times = self.vertices.astype(np.uint8).tobytes(), self.versions_ts.astype("<i8").tobytes()
        return b"".join([bytes([len(ids) - 1]), ids, times, self.payloads])


def page_key(page: int) -> bytes:
    return PAGES + page.to_bytes(7)


def pages_of(ranges: Iterable[range]) -> list[int]:
    spans = (range(ids[0] >> PAGE_BITS, (ids[-1] >> PAGE_BITS) + 1) for ids in ranges if ids)
    return sorted({page for span in spans for page in span})


def drop_outdated(batch: Batch, shard: int) -> None:
    """Adds to a batch the deletion of each page whose records it changes."""
    pages = {key[1:8] for key in batch.values if len(key) == _RECORD_KEY_BYTES and key[:1] == keys.HEAD}
    for page in pages:
        is_homed = int.from_bytes(page) >> SHARD_SHIFT - PAGE_BITS == shard
        if is_homed and batch.disk.get(PAGES + page) is not None:
            batch.delete(PAGES + page)
    for start, end in list(batch.deleted_ranges):
        if start[:1] == keys.HEAD:
            batch.delete_range(PAGES + start[1:8], PAGES + end[1:8] + b"\0")
