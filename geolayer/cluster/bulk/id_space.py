"""From the input's own names for vertices to their positions in the load."""

from __future__ import annotations

import zlib
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.bulk.source import Names
from geolayer.cluster.items import Ids

_DENSE_SLOTS_PER_NAME: Final = 4  # up to this sparseness, a plain table beats a binary search


class IdSpace:
    """Integers take 16 bytes each. Other names take a dict."""

    def __init__(self, batches: list[tuple[Names, int]]) -> None:
        """Each batch comes with the position of its first vertex."""
        names = np.concatenate([names for names, _ in batches])
        positions = np.concatenate([np.arange(first, first + len(names)) for names, first in batches])
        self._by_name: dict[Any, int] | None = None
        self._by_offset: Ids | None = None
        if names.dtype == object:
            self._by_name = dict(zip(names[::-1].tolist(), positions[::-1].tolist(), strict=True))
        else:
            order = np.argsort(names, kind="stable")
            self._names, self._positions = names[order], positions[order]
            self._index_if_dense()
        firsts = self.find(names)
        repeated = firsts != positions
        # Each name that was seen before, where it stands, and where it first stood.
        self.repeats: tuple[Names, Ids, Ids] = names[repeated], positions[repeated], firsts[repeated]

    def _index_if_dense(self) -> None:
        span = int(self._names[-1]) - int(self._names[0]) + 1
        if span <= _DENSE_SLOTS_PER_NAME * len(self._names):
            distinct = np.append(True, self._names[1:] != self._names[:-1])
            self._by_offset = np.full(span, -1)
            self._by_offset[self._names[distinct] - self._names[0]] = self._positions[distinct]

    def find(self, names: Names) -> Ids:
        """-1 for a name that no vertex has."""
        if self._by_name is not None:
            position_of = self._by_name.get
            return np.array([position_of(name, -1) for name in names.tolist()], np.int64)
        if self._by_offset is not None:
            within = names.clip(self._names[0], self._names[-1])
            return np.where(within == names, self._by_offset[within - self._names[0]], -1)
        nearest = self._names.searchsorted(names).clip(max=len(self._names) - 1)
        return np.where(self._names[nearest] == names, self._positions[nearest], -1)


def hashes_of(names: Names) -> NDArray[np.uint32]:
    """The same in every run, so that a graph always gets the same homes."""
    if names.dtype == object:
        return np.array([zlib.crc32(repr(name).encode()) for name in names.tolist()], np.uint32)
    mixed = names.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return np.array(mixed >> np.uint64(32), np.uint32)
