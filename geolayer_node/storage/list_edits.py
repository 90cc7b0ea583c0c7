"""Changes lists on disk, rewriting only the chunks concerned."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import chain, repeat
from typing import Final, TypeAlias

import numpy as np

from geolayer.cluster.items import Ids, Item
from geolayer.plumbing.packing import pack
from geolayer_node.storage import keys, lists, splicing
from geolayer_node.storage.changes import ListChange
from geolayer_node.storage.chunks import Chunk, Entries, fits, sort_keys
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.lists import (
    CHANGED_TS,
    FIRST_ID,
    FIRST_KEY,
    LIVE,
    NUMBER,
    Head,
    decode_head,
    directory_of,
    directory_row,
    load_chunk,
)
from geolayer_node.storage.records import BEGINNING_TS

SPLICED_ENTRIES_MAX: Final = 8

Place: TypeAlias = tuple[int, int]  # in a list: a key and an id
FIRST_PLACE: Final = -1, -1
_COLUMNS: Final = 5  # of the directory
_NO_HEAD: Final = Head(0, 0, Chunk())


def apply(batch: Batch, change: ListChange, ts: int, revision: int) -> bool:
    """Returns whether the list is new. Does nothing if it already has this revision or a later one."""
    stored = batch.get(keys.head(change.vertex, change.facet))
    head = decode_head(stored) if stored else _NO_HEAD
    if head.revision >= revision:
        return False
    is_small = len(change.added_ids) + len(change.removed_ids) <= SPLICED_ENTRIES_MAX
    if not (is_small and _splice(batch, change, head, ts, revision)):
        _merge(batch, change, head, ts, revision)
    if len(change.removed_ids):
        batch.put(keys.garbage(ts, change.vertex, change.facet), b"")
    return stored is None


def forget(
    batch: Batch, item: Item, due_ts: int, horizon_ts: int, start: Place, chunks_max: int
) -> tuple[Place | None, int]:
    """Drop entries that died by `horizon_ts`, from some of the chunks changed since `due_ts`.

    Returns where to go on, if anywhere, and how many chunks it read.
    """
    stored = batch.get(keys.head(*item))
    if stored is None:
        return None, 0
    head = decode_head(stored)
    editor, rows, rest = _Editor(batch, *item, head), [0], None
    if head.directory:
        rows = np.flatnonzero(editor.directory[:, CHANGED_TS] >= due_ts).tolist()
        rows = rows[bisect_left(rows, _row_with(memoryview(head.directory).cast("q"), start)) :]
        if len(rows) > chunks_max:
            key, entry_id = editor.directory[rows[chunks_max], [FIRST_KEY, FIRST_ID]].tolist()
            rows, rest = rows[:chunks_max], (key, entry_id)
    for row in rows:
        entries = editor.entries(row)
        if (is_dead := entries.died <= horizon_ts).any():
            kept = editor.changed[row] = entries.take(np.flatnonzero(~is_dead))
            kept.born = np.where(kept.born <= horizon_ts, BEGINNING_TS, kept.born)
            batch.freed_bytes += entries.size_bytes() - kept.size_bytes()
    if editor.changed:
        editor.save(head.revision, BEGINNING_TS)
    return rest, len(rows)


def _splice(batch: Batch, change: ListChange, head: Head, ts: int, revision: int) -> bool:
    """False, with nothing written, if a chunk would have to be split."""
    directory = memoryview(bytearray(head.directory)).cast("q")
    chunks: dict[int, Chunk] = {} if head.directory else {0: head.inline}
    removed = zip(change.removed_keys.tolist(), change.removed_ids.tolist(), repeat(None))
    added = zip(
        change.added_keys.tolist(),
        change.added_ids.tolist(),
        change.added_properties or repeat(b""),
        strict=False,
    )
    for key, entry_id, payload in chain(removed, added):
        at = _COLUMNS * _row_with(directory, (key, entry_id))
        chunk = chunks.get(at) or load_chunk(batch, change.vertex, change.facet, directory[at + NUMBER])
        if payload is None:
            chunks[at], ended = splicing.with_entry_ended(chunk, key, entry_id, ts)
        else:
            chunks[at], ended = splicing.with_entry(chunk, key, entry_id, payload, ts), -1
        if head.directory:
            directory[at + LIVE] -= ended
    if not all(
        fits(len(each.keys) // 8, each.properties, lists.CHUNK_ENTRIES_MAX) for each in chunks.values()
    ):
        return False
    inline = Chunk() if head.directory else chunks.pop(0)
    for at, chunk in chunks.items():
        batch.put(keys.chunk(change.vertex, change.facet, directory[at + NUMBER]), pack(chunk))
        directory[at + FIRST_KEY] = int.from_bytes(chunk.keys[:8], "little")
        directory[at + FIRST_ID] = int.from_bytes(chunk.ids[:8], "little")
        directory[at + CHANGED_TS] = max(directory[at + CHANGED_TS], ts)
    head = Head(revision, max(head.changed_ts, ts), inline, directory.tobytes())
    batch.put(keys.head(change.vertex, change.facet), pack(head))
    return True


def _row_with(directory: memoryview, place: Place) -> int:
    """The row whose chunk an entry belongs in."""
    starts = range(_COLUMNS, len(directory), _COLUMNS)
    return bisect_right(starts, place, key=lambda at: (directory[at + FIRST_KEY], directory[at + FIRST_ID]))


def _merge(batch: Batch, change: ListChange, head: Head, ts: int, revision: int) -> None:
    editor = _Editor(batch, change.vertex, change.facet, head)
    removed = np.sort(sort_keys(change.removed_keys, change.removed_ids))
    for row, positions in editor.rows_of(removed):
        editor.changed[row] = editor.entries(row).ended(removed[positions], ts)
    added = Entries.born_at(ts, change.added_keys, change.added_ids, change.added_properties)
    for row, positions in editor.rows_of(sort_keys(added.keys, added.ids)):
        editor.changed[row] = editor.entries(row).merged(added.take(positions))
    editor.save(revision, ts)


class _Editor:
    """Rewrites some chunks of one list. A list that lies in its head is treated as row 0."""

    def __init__(self, batch: Batch, vertex: int, facet: str, head: Head) -> None:
        self._batch, self._vertex, self._facet, self._head = batch, vertex, facet, head
        self.directory = directory_of(head)
        self.changed: dict[int, Entries] = {}

    def rows_of(self, wanted: np.typing.NDArray[np.bytes_]) -> Iterator[tuple[int, Ids]]:
        """Each row that these sort keys fall in, with their positions in ascending order."""
        if not len(wanted):
            return
        if not self._head.directory:
            yield 0, np.arange(len(wanted))
            return
        firsts = sort_keys(self.directory[:, FIRST_KEY], self.directory[:, FIRST_ID])
        rows = (np.searchsorted(firsts, wanted, "right") - 1).clip(min=0)
        order = np.argsort(rows, kind="stable")
        distinct, starts = np.unique(rows[order], return_index=True)
        yield from zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)

    def entries(self, row: int) -> Entries:
        if row in self.changed:
            return self.changed[row]
        if not self._head.directory:
            return Entries.of(self._head.inline)
        return Entries.of(
            load_chunk(self._batch, self._vertex, self._facet, int(self.directory[row, NUMBER]))
        )

    def save(self, revision: int, ts: int) -> None:
        changed_ts = max(self._head.changed_ts, ts)
        only = None if self._head.directory else self.changed.setdefault(0, self.entries(0))
        if only is not None and fits(len(only), only.properties, lists.CHUNK_ENTRIES_MAX):
            head = Head(revision, changed_ts, only.to_chunk())
        else:
            head = Head(revision, changed_ts, Chunk(), self._save_chunks(ts).tobytes())
        self._batch.put(keys.head(self._vertex, self._facet), pack(head))

    def _save_chunks(self, ts: int) -> Ids:
        old = self.directory if self._head.directory else np.array([[0, 0, 0, 0, self._head.changed_ts]])
        next_number = int(old[:, NUMBER].max()) + 1
        sections, done = [], 0
        for row, entries in sorted(self.changed.items()):
            sections.append(old[done:row])
            done = row + 1
            number, changed_ts = int(old[row, NUMBER]), max(int(old[row, CHANGED_TS]), ts)
            self._batch.delete(keys.chunk(self._vertex, self._facet, number))
            for piece in entries.split(lists.CHUNK_ENTRIES_MAX) if len(entries) else ():
                self._batch.put(keys.chunk(self._vertex, self._facet, number), pack(piece.to_chunk()))
                sections.append(np.array([directory_row(piece, number, changed_ts)]))
                number, next_number = next_number, next_number + 1
        return np.concatenate([*sections, old[done:]])
