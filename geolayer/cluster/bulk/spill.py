"""Rows that wait on disk, so that memory does not grow with them."""

from __future__ import annotations

import os
import tempfile
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, Final

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from geolayer.cluster.bulk.messages import Blobs
from geolayer.errors import StorageError
from geolayer.plumbing.packing import pack, packable
from geolayer.values import Properties

MERGED_BYTES: Final = 8 << 20
_PLAIN: Final = frozenset((bool, int, float, str))


class Spill:
    """Numbered buckets of Arrow rows, in a file with no name: it is gone when the process is."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="geolayer-load-")  # noqa: SIM115
        self._spans: dict[int, array[int]] = defaultdict(lambda: array("q"))
        self.schema: pa.Schema | None = None

    def add(self, rows: pa.RecordBatch, bucket: int = 0) -> None:
        self.schema, data = rows.schema, rows.serialize()
        self._spans[bucket].extend((self._file.tell(), len(data)))
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise StorageError(
                f"cannot write scratch data in {tempfile.gettempdir()}: {error.strerror}. "
                "Free some space, or set TMPDIR to another folder."
            ) from None

    def scatter(self, rows: pa.RecordBatch, buckets: NDArray[np.integer[Any]]) -> None:
        """Add each row to its own bucket, in order. A row whose bucket is negative is dropped."""
        order = np.argsort(buckets, kind="stable")
        ordered, rows = buckets[order], rows.take(order)
        starts = np.flatnonzero(np.diff(ordered, prepend=-1) > 0).tolist()
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=False):
            self.add(rows.slice(start, end - start), int(ordered[start]))

    def batches(self, bucket: int = 0, whole: bool = False) -> Iterator[pa.RecordBatch]:
        """The bucket's rows, in batches of a few MiB or else `whole`."""
        spans = self._spans.get(bucket, array("q"))
        waiting, waiting_bytes = [], 0
        for offset, size in zip(spans[::2], spans[1::2], strict=True):
            data = pa.py_buffer(os.pread(self._file.fileno(), size, offset))
            waiting.append(pa.ipc.read_record_batch(data, self.schema))
            waiting_bytes += size
            if (waiting_bytes >= MERGED_BYTES and not whole) or offset == spans[-2]:
                yield from pa.Table.from_batches(waiting).combine_chunks().to_batches()
                waiting, waiting_bytes = [], 0

    def close(self) -> None:
        self._file.close()


def packed_column(properties: Sequence[Properties] | None, count: int) -> pa.Array:
    rows = properties or ()
    if not _PLAIN.issuperset(map(type, chain.from_iterable(map(dict.values, rows)))):
        rows = list(map(packable, rows))
    packed = [pack(own) if own else b"" for own in rows]
    offsets = np.zeros(count + 1, np.int64)
    offsets[1 : len(packed) + 1] = np.cumsum(np.fromiter(map(len, packed), np.int64, len(packed)))
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(packed))]
    return pa.Array.from_buffers(pa.large_binary(), count, buffers)


def offsets_of(column: pa.Array) -> NDArray[np.int64]:
    return np.frombuffer(column.buffers()[1], np.int64, len(column) + 1, column.offset * 8)


def to_blobs(column: pa.Array) -> Blobs:
    offsets = offsets_of(column) if len(column) else np.zeros(1, np.int64)
    if offsets[0] == offsets[-1]:
        return Blobs(b"", np.empty(0, np.int64))
    return Blobs(column.buffers()[2][offsets[0] : offsets[-1]].to_pybytes(), offsets - offsets[0])
