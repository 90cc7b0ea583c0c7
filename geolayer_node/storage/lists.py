"""Lists on disk. A short one lies in its head; a long one's head is a directory of chunks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Final, TypeAlias

import msgspec
import numpy as np

from geolayer.cluster.items import Ids
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.storage import keys
from geolayer_node.storage.changes import ListChange
from geolayer_node.storage.chunks import NO_IDS, Chunk, Entries, fits, integers, sort_keys, visible
from geolayer_node.storage.disk import Batch, Source
from geolayer_node.storage.records import BEGINNING_TS

# An insert rewrites one chunk and the directory. At a million entries both are about 40 KB.
CHUNK_ENTRIES_MAX: Final = 1024
LONG_LIST_CHUNKS: Final = 32  # a list with fewer is read whole, and so cached, even for one of its entries
BEGINNING_REVISION: Final = 1

# The columns of the directory, which has a row for each chunk, in key order.
_FIRST_KEY, _FIRST_ID, _NUMBER, _LIVE, _CHANGED_TS = range(5)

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
    rows = [_row(piece, number, BEGINNING_TS) for number, piece in pieces]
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
        return int(_directory(head)[:, _LIVE].sum())
    return Entries.of(head.inline).live_count() if head.inline.died else len(head.inline.keys) // 8


def chunk_keys(vertex: int, facet: str, head: Head) -> list[bytes]:
    return [keys.chunk(vertex, facet, number) for number in _directory(head)[:, _NUMBER].tolist()]


def read(disk: Source, vertex: int, facet: str, head: Head, ts: int, limit: int | None = None) -> EntryList:
    """The list at `ts`. With a `limit`, chunks that are not needed are not read."""
    if not head.directory:
        chunk = visible(head.inline, ts)
        size, loops = len(chunk.keys) // 8, count_loops(vertex, chunk.keys)
        return EntryList(head.revision, head.changed_ts, size, chunk.keys, chunk.ids, chunk.properties, loops)
    parts: list[Chunk] = []
    size = 0
    for _, _, number, live, changed_ts in _directory(head).tolist():
        wanted = limit is None or size < limit
        if wanted or changed_ts > ts:
            chunk = visible(_load(disk, vertex, facet, number), ts)
            live = len(chunk.keys) // 8
            if wanted:
                parts.append(chunk)
        size += live
    loops = len(probe(disk, vertex, facet, head, ts, [vertex])[0])
    return EntryList(head.revision, head.changed_ts, size, *_columns(parts), loops)


def is_long(head: Head) -> bool:
    return len(_directory(head)) >= LONG_LIST_CHUNKS


def read_toward(
    disk: Source, vertex: int, facet: str, head: Head, ts: int, neighbours: list[int]
) -> EntryList:
    """Of a list in chunks, the entries at `ts` that lead to `neighbours`. Other chunks are not read."""
    directory = _directory(head)
    first_keys = np.ascontiguousarray(directory[:, _FIRST_KEY])
    rows = sorted({row for neighbour in neighbours for row in _rows_with(first_keys, neighbour)})
    parts = [visible(_load(disk, vertex, facet, number), ts) for number in directory[rows, _NUMBER].tolist()]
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
    directory = _directory(head)
    first_keys = np.ascontiguousarray(directory[:, _FIRST_KEY])
    loaded: dict[int, tuple[Ids, Ids]] = {}

    def columns(row: int) -> tuple[Ids, Ids]:
        if row not in loaded:
            stored = (
                _load(disk, vertex, facet, int(directory[row, _NUMBER])) if head.directory else head.inline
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


def apply(batch: Batch, change: ListChange, ts: int, revision: int) -> bool:
    """Returns whether the list is new. Does nothing if it already has this revision or a later one."""
    stored = batch.get(keys.head(change.vertex, change.facet))
    head = decode_head(stored) if stored else Head(0, 0, Chunk())
    if head.revision >= revision:
        return False
    editor = _Editor(batch, change.vertex, change.facet, head)
    removed = np.sort(sort_keys(change.removed_keys, change.removed_ids))
    for row, positions in editor.rows_of(removed):
        editor.changed[row] = editor.entries(row).ended(removed[positions], ts)
    added = Entries.born_at(ts, change.added_keys, change.added_ids, change.added_properties)
    for row, positions in editor.rows_of(sort_keys(added.keys, added.ids)):
        editor.changed[row] = editor.entries(row).merged(added.take(positions))
    editor.save(revision, ts)
    if len(removed):
        batch.put(keys.garbage(ts, change.vertex, change.facet), b"")
    return stored is None


def forget(batch: Batch, vertex: int, facet: str, due_ts: int, horizon_ts: int) -> None:
    """Drop entries that died by `horizon_ts`, from the chunks changed since `due_ts`."""
    stored = batch.get(keys.head(vertex, facet))
    if stored is None:
        return
    head = decode_head(stored)
    editor = _Editor(batch, vertex, facet, head)
    for row in np.flatnonzero(editor.directory[:, _CHANGED_TS] >= due_ts).tolist() if head.directory else [0]:
        entries = editor.entries(row)
        kept = entries.take(np.flatnonzero(entries.died > horizon_ts))
        if len(kept) < len(entries):
            kept.born = np.where(kept.born <= horizon_ts, BEGINNING_TS, kept.born)
            editor.changed[row] = kept
    if editor.changed:
        editor.save(head.revision, BEGINNING_TS)


class _Editor:
    """Rewrites some chunks of one list. A list that lies in its head is treated as row 0."""

    def __init__(self, batch: Batch, vertex: int, facet: str, head: Head) -> None:
        self._batch, self._vertex, self._facet, self._head = batch, vertex, facet, head
        self.directory = _directory(head)
        self.changed: dict[int, Entries] = {}

    def rows_of(self, wanted: np.typing.NDArray[np.bytes_]) -> Iterator[tuple[int, Ids]]:
        """Each row that these sort keys fall in, with their positions in ascending order."""
        if not len(wanted):
            return
        if not self._head.directory:
            yield 0, np.arange(len(wanted))
            return
        firsts = sort_keys(self.directory[:, _FIRST_KEY], self.directory[:, _FIRST_ID])
        rows = (np.searchsorted(firsts, wanted, "right") - 1).clip(min=0)
        order = np.argsort(rows, kind="stable")
        distinct, starts = np.unique(rows[order], return_index=True)
        yield from zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)

    def entries(self, row: int) -> Entries:
        if row in self.changed:
            return self.changed[row]
        if not self._head.directory:
            return Entries.of(self._head.inline)
        return Entries.of(_load(self._batch, self._vertex, self._facet, int(self.directory[row, _NUMBER])))

    def save(self, revision: int, ts: int) -> None:
        changed_ts = max(self._head.changed_ts, ts)
        only = None if self._head.directory else self.changed.setdefault(0, self.entries(0))
        if only is not None and fits(len(only), only.properties, CHUNK_ENTRIES_MAX):
            head = Head(revision, changed_ts, only.to_chunk())
        else:
            head = Head(revision, changed_ts, Chunk(), self._save_chunks(ts).tobytes())
        self._batch.put(keys.head(self._vertex, self._facet), pack(head))

    def _save_chunks(self, ts: int) -> Ids:
        old = self.directory if self._head.directory else np.array([[0, 0, 0, 0, self._head.changed_ts]])
        next_number = int(old[:, _NUMBER].max()) + 1
        sections, done = [], 0
        for row, entries in sorted(self.changed.items()):
            sections.append(old[done:row])
            done = row + 1
            number, changed_ts = int(old[row, _NUMBER]), max(int(old[row, _CHANGED_TS]), ts)
            self._batch.delete(keys.chunk(self._vertex, self._facet, number))
            for piece in entries.split(CHUNK_ENTRIES_MAX) if len(entries) else ():
                self._batch.put(keys.chunk(self._vertex, self._facet, number), pack(piece.to_chunk()))
                sections.append(np.array([_row(piece, number, changed_ts)]))
                number, next_number = next_number, next_number + 1
        return np.concatenate([*sections, old[done:]])


def _directory(head: Head) -> Ids:
    return (integers(head.directory) if head.directory else NO_IDS).reshape(-1, 5)


def _row(entries: Entries, number: int, changed_ts: int) -> list[int]:
    return [int(entries.keys[0]), int(entries.ids[0]), number, entries.live_count(), changed_ts]


def _load(source: Source, vertex: int, facet: str, number: int) -> Chunk:
    value = source.get(keys.chunk(vertex, facet, number))
    assert value is not None, "a head and its chunks are written together and read under one lock"
    return unpack(value, Chunk)
