"""Lists on disk. A short one lies in its head; a long one's head is a directory of chunks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Final, TypeAlias

import msgspec
import numpy as np

from geolayer.cluster.items import Ids
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.storage import keys
from geolayer_node.storage.chunks import NO_IDS, Chunk, Entries, fits, integers, visible
from geolayer_node.storage.disk import Source
from geolayer_node.storage.records import BEGINNING_TS

# An insert rewrites one chunk and the directory. At a million entries both are about 40 KB.
CHUNK_ENTRIES_MAX: Final = 1024
LONG_LIST_CHUNKS: Final = 32  # a list with fewer is read whole, and so cached, even for one of its entries
BEGINNING_REVISION: Final = 1

# The columns of the directory, which has a row for each chunk, in key order.
FIRST_KEY, FIRST_ID, NUMBER, LIVE, CHANGED_TS = range(5)

Targets: TypeAlias = Mapping[int, list[int]]  # by vertex, ascending: the only neighbours that matter


class Head(msgspec.Struct, frozen=True, array_like=True, gc=False):
    revision: int  # the home's log offset at the last change
    changed_ts: int  # the list looks the same from this time on
    inline: Chunk
    directory: bytes = b""


# It begins with the revision and time, and ends with the empty directory.
_AS_LOADED: Final = pack(Head(BEGINNING_REVISION, BEGINNING_TS, Chunk()))


class EntryList(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A list as of some time. `revision` is 0 if it has never existed.

    `size` counts all its entries, even where a limit kept the columns shorter.
    """

    revision: int
    changed_ts: int
    size: int
    keys: bytes
    ids: bytes
    properties: list[bytes]  # empty if no entry has any
    loops: int = 0  # entries that lead back to the list's own vertex

    def covers(self, limit: int | None) -> bool:
        return len(self.keys) // 8 >= (self.size if limit is None else min(limit, self.size))

    def cut(self, limit: int | None) -> EntryList:
        if limit is None or len(self.keys) <= limit * 8:
            return self
        columns = self.keys[: limit * 8], self.ids[: limit * 8], self.properties[:limit]
        return EntryList(self.revision, self.changed_ts, self.size, *columns, self.loops)

    def toward(self, neighbours: list[int]) -> EntryList:
        """The entries that lead to these, as a list of their own. Both must be in ascending order."""
        own = integers(self.keys)
        bounds = own.searchsorted(neighbours).tolist(), own.searchsorted(neighbours, "right").tolist()
        spans = list(zip(*bounds, strict=True))
        keys, ids = (b"".join([column[a * 8 : b * 8] for a, b in spans]) for column in (self.keys, self.ids))
        properties = [each for a, b in spans for each in self.properties[a:b]]
        return EntryList(self.revision, self.changed_ts, len(keys) // 8, keys, ids, properties)

    def size_bytes(self) -> int:
        return 16 + len(self.keys) * 2 + sum(map(len, self.properties))


NO_LIST: Final = EntryList(0, 0, 0, b"", b"", [])


def encode_list(
    vertex: int, facet: str, entry_keys: bytes, ids: bytes, properties: list[bytes]
) -> list[tuple[bytes, bytes]]:
    """The key-value pairs of a list that has always existed, its head first.

    The columns are little-endian int64, sorted by (key, id). `properties` may be empty.
    """
    chunk = Chunk(entry_keys, ids, properties)
    if fits(len(entry_keys) // 8, properties, CHUNK_ENTRIES_MAX):
        return [(keys.head(vertex, facet), pack(Head(BEGINNING_REVISION, BEGINNING_TS, chunk)))]
    pieces = list(enumerate(Entries.of(chunk).split(CHUNK_ENTRIES_MAX)))
    rows = [directory_row(piece, number, BEGINNING_TS) for number, piece in pieces]
    head = Head(BEGINNING_REVISION, BEGINNING_TS, Chunk(), np.array(rows).tobytes())
    chunks = [(keys.chunk(vertex, facet, number), pack(piece.to_chunk())) for number, piece in pieces]
    return [(keys.head(vertex, facet), pack(head)), *chunks]


def is_as_loaded(value: bytes) -> bool:
    """Whether a head is the whole of a list that has never changed. Far quicker than decoding it."""
    return value.startswith(_AS_LOADED[:3]) and value.endswith(_AS_LOADED[-2:])


def decode_head(value: bytes) -> Head:
    return unpack(value, Head)


def revision_of(value: bytes) -> int:
    return decode_head(value).revision


def size_of(head: Head) -> int:
    """How many entries the list has now, from its head alone."""
    if head.directory:
        return int(directory_of(head)[:, LIVE].sum())
    return Entries.of(head.inline).live_count() if head.inline.died else len(head.inline.keys) // 8


def chunk_keys(vertex: int, facet: str, head: Head) -> list[bytes]:
    return [keys.chunk(vertex, facet, number) for number in directory_of(head)[:, NUMBER].tolist()]


def read(disk: Source, vertex: int, facet: str, head: Head, ts: int, limit: int | None = None) -> EntryList:
    """The list at `ts`. With a `limit`, chunks that are not needed are not read."""
    if not head.directory:
        chunk = visible(head.inline, ts)
        size, loops = len(chunk.keys) // 8, count_loops(vertex, chunk.keys)
        return EntryList(head.revision, head.changed_ts, size, chunk.keys, chunk.ids, chunk.properties, loops)
    parts: list[Chunk] = []
    size = 0
    for _, _, number, live, changed_ts in directory_of(head).tolist():
        wanted = limit is None or size < limit
        if wanted or changed_ts > ts:
            chunk = visible(load_chunk(disk, vertex, facet, number), ts)
            live = len(chunk.keys) // 8
            if wanted:
                parts.append(chunk)
        size += live
    loops = len(probe(disk, vertex, facet, head, ts, [vertex])[0])
    return EntryList(head.revision, head.changed_ts, size, *_columns(parts), loops)


def is_long(head: Head) -> bool:
    return len(directory_of(head)) >= LONG_LIST_CHUNKS


def read_toward(
    disk: Source, vertex: int, facet: str, head: Head, ts: int, neighbours: list[int]
) -> EntryList:
    """Of a list in chunks, the entries at `ts` that lead to `neighbours`. Other chunks are not read."""
    directory = directory_of(head)
    first_keys = np.ascontiguousarray(directory[:, FIRST_KEY])
    rows = sorted({row for neighbour in neighbours for row in _rows_with(first_keys, neighbour)})
    parts = [
        visible(load_chunk(disk, vertex, facet, number), ts) for number in directory[rows, NUMBER].tolist()
    ]
    return EntryList(head.revision, head.changed_ts, 0, *_columns(parts)).toward(neighbours)


def _columns(parts: list[Chunk]) -> tuple[bytes, bytes, list[bytes]]:
    properties = []
    if any(part.properties for part in parts):
        properties = [each for part in parts for each in part.properties or [b""] * (len(part.keys) // 8)]
    return b"".join(part.keys for part in parts), b"".join(part.ids for part in parts), properties


def _rows_with(first_keys: Ids, key: int) -> range:
    """The rows of the directory whose chunks may have `key`. A list that lies in its head is row 0."""
    return range(
        max(int(first_keys.searchsorted(key)) - 1, 0), max(int(first_keys.searchsorted(key, "right")), 1)
    )


def count_loops(vertex: int, entry_keys: bytes) -> int:
    if vertex.to_bytes(8, "little") not in entry_keys:  # nearly always, and far quicker than numpy
        return 0
    return int(np.count_nonzero(integers(entry_keys) == vertex))


def probe(
    disk: Source, vertex: int, facet: str, head: Head, ts: int, wanted_keys: list[int]
) -> list[list[int]]:
    """For each key, the ids of the entries that have it at `ts`."""
    directory = directory_of(head)
    first_keys = np.ascontiguousarray(directory[:, FIRST_KEY])
    loaded: dict[int, tuple[Ids, Ids]] = {}

    def columns(row: int) -> tuple[Ids, Ids]:
        if row not in loaded:
            stored = (
                load_chunk(disk, vertex, facet, int(directory[row, NUMBER]))
                if head.directory
                else head.inline
            )
            chunk = visible(stored, ts)
            loaded[row] = integers(chunk.keys), integers(chunk.ids)
        return loaded[row]

    found = []
    for key in wanted_keys:
        matches: list[int] = []
        for row in _rows_with(first_keys, key):
            entry_keys, ids = columns(row)
            matches += ids[entry_keys.searchsorted(key) : entry_keys.searchsorted(key, "right")].tolist()
        found.append(matches)
    return found


def directory_of(head: Head) -> Ids:
    return (integers(head.directory) if head.directory else NO_IDS).reshape(-1, 5)


def directory_row(entries: Entries, number: int, changed_ts: int) -> list[int]:
    return [int(entries.keys[0]), int(entries.ids[0]), number, entries.live_count(), changed_ts]


def load_chunk(source: Source, vertex: int, facet: str, number: int) -> Chunk:
    value = source.get(keys.chunk(vertex, facet, number))
    assert value is not None, "a head and its chunks are written together and read under one lock"
    return unpack(value, Chunk)
