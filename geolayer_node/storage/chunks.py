"""A sorted run of list entries, each with the span of time in which it is visible.

An entry is a (key, id) pair of non-negative integers with optional properties. In an edge list these
are the neighbour and the edge's id; in an index, a value's hash and the vertex; in a member list,
the vertex and 0. Because entries carry their own spans, commits can be applied in any order.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import Ids
from geolayer_node.storage.records import BEGINNING_TS, LATEST_TS

FOREVER_TS: Final = LATEST_TS + 1
_BYTES_PER_ENTRY: Final = 256  # larger properties count as several entries towards a chunk's size
INT64: Final = np.dtype("<i8")
NO_IDS: Final[Ids] = np.empty(0, np.int64)


class Chunk(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The stored form. Columns are little-endian int64; an empty one means its default for all entries."""

    keys: bytes = b""
    ids: bytes = b""
    properties: list[bytes] = []
    born: bytes = b""  # default: BEGINNING_TS
    died: bytes = b""  # default: FOREVER_TS


def integers(column: bytes) -> Ids:
    return np.frombuffer(column, INT64)


def fits(count: int, properties: list[bytes], entries_max: int) -> bool:
    return count <= entries_max and sum(map(len, properties)) <= entries_max * _BYTES_PER_ENTRY


def sort_keys(keys: Ids, ids: Ids) -> NDArray[np.bytes_]:
    """One value for each (key, id), which numpy orders as it should order the pairs."""
    pairs = np.empty((len(keys), 2), ">i8")
    pairs[:, 0], pairs[:, 1] = keys, ids
    return pairs.view("S16").ravel()


@dataclass(slots=True)
class Entries:
    """A chunk as arrays, for changing it."""

    keys: Ids
    ids: Ids
    properties: list[bytes]  # empty if no entry has any
    born: Ids
    died: Ids

    @classmethod
    def of(cls, chunk: Chunk) -> Entries:
        keys = integers(chunk.keys)
        born = integers(chunk.born) if chunk.born else np.full(len(keys), BEGINNING_TS)
        died = integers(chunk.died) if chunk.died else np.full(len(keys), FOREVER_TS)
        return cls(keys, integers(chunk.ids), chunk.properties, born, died)

    @classmethod
    def born_at(cls, ts: int, keys: Ids, ids: Ids, properties: list[bytes]) -> Entries:
        return cls(keys, ids, properties, np.full(len(keys), ts), np.full(len(keys), FOREVER_TS))

    def __len__(self) -> int:
        return len(self.keys)

    def to_chunk(self) -> Chunk:
        born = self.born.tobytes() if (self.born != BEGINNING_TS).any() else b""
        died = self.died.tobytes() if (self.died != FOREVER_TS).any() else b""
        properties = self.properties if any(self.properties) else []
        return Chunk(self.keys.tobytes(), self.ids.tobytes(), properties, born, died)

    def take(self, positions: Ids) -> Entries:
        properties = [self.properties[i] for i in positions.tolist()] if self.properties else []
        keys, ids, born, died = (column[positions] for column in (self.keys, self.ids, self.born, self.died))
        return Entries(keys, ids, properties, born, died)

    def size_bytes(self) -> int:
        return 32 * len(self) + sum(map(len, self.properties))

    def live_count(self) -> int:
        return int(np.count_nonzero(self.died == FOREVER_TS))

    def visible_at(self, ts: int) -> Ids:
        return np.flatnonzero((self.born <= ts) & (ts < self.died))

    def ended(self, doomed: NDArray[np.bytes_], ts: int) -> Entries:
        """With the live entries among the sorted `doomed` keys ending at `ts`."""
        own = sort_keys(self.keys, self.ids)
        hit = doomed[np.searchsorted(doomed, own).clip(max=len(doomed) - 1)] == own
        died = np.where(hit & (self.died == FOREVER_TS), ts, self.died)
        return Entries(self.keys, self.ids, self.properties, self.born, died)

    def merged(self, other: Entries) -> Entries:
        properties = []
        if self.properties or other.properties:
            properties = (self.properties or [b""] * len(self)) + (other.properties or [b""] * len(other))
        both = Entries(
            np.concatenate([self.keys, other.keys]),
            np.concatenate([self.ids, other.ids]),
            properties,
            np.concatenate([self.born, other.born]),
            np.concatenate([self.died, other.died]),
        )
        return both.take(np.lexsort((both.ids, both.keys)))

    def split(self, entries_max: int) -> list[Entries]:
        """Even pieces. The versions of one entry stay together, so that its key finds them all."""
        if fits(len(self), self.properties, entries_max):
            return [self]
        weights = np.ones(len(self))
        if self.properties:
            weights = (np.fromiter(map(len, self.properties), np.int64) / _BYTES_PER_ENTRY).clip(min=1)
        before, own = weights.cumsum() - weights, sort_keys(self.keys, self.ids)
        pieces = before // (weights.sum() / np.ceil(weights.sum() / entries_max))
        starts = np.unique(np.searchsorted(own, own[np.unique(pieces, return_index=True)[1]])).tolist()
        return [self.take(np.arange(a, b)) for a, b in zip(starts, [*starts[1:], len(self)], strict=True)]


def visible(chunk: Chunk, ts: int) -> Chunk:
    """The entries visible at `ts`, without their spans."""
    if not chunk.born and not chunk.died:
        return chunk
    entries = Entries.of(chunk)
    positions = entries.visible_at(ts)
    if len(positions) < len(entries):
        entries = entries.take(positions)
    return Chunk(entries.keys.tobytes(), entries.ids.tobytes(), entries.properties)
