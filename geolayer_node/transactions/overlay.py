"""A transaction's unsent writes, laid over what it reads."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from geolayer.cluster.items import Ids
from geolayer_node.model.graph import Lookahead, Record
from geolayer_node.reading.kept import Slot
from geolayer_node.reading.reader import Links, Reader, Starts
from geolayer_node.storage.changes import Change, ListChange, RecordChange
from geolayer_node.storage.chunks import NO_IDS, integers
from geolayer_node.storage.lists import NO_LIST, EntryList, Targets, count_loops
from geolayer_node.storage.records import Version, pack_record


class _Columns(NamedTuple):
    keys: array[int]
    ids: array[int]
    properties: list[bytes]


class ListEdit:
    """Reading it after each addition, as MERGE does, costs a copy of bytes and no walk of the entries."""

    __slots__ = ("_columns", "added", "bulk", "removed")

    def __init__(self) -> None:
        self.added: dict[int, dict[int, bytes]] = {}  # by key, then id: packed properties
        self.removed: set[tuple[int, int]] = set()
        self.bulk: list[tuple[Ids, Ids]] = []  # added too, but not seen by reads
        self._columns: _Columns | None = None  # of `added`, once they have been asked for

    def add(self, key: int, entry_id: int, properties: bytes = b"") -> None:
        by_id = self.added.setdefault(key, {})
        if entry_id in by_id:
            self._columns = None
        by_id[entry_id] = properties
        if self._columns:
            self._columns.keys.append(key)
            self._columns.ids.append(entry_id)
            self._columns.properties.append(properties)

    def remove(self, key: int, entry_id: int) -> None:
        if self.added.get(key, {}).pop(entry_id, None) is None:
            self.removed.add((key, entry_id))
        else:
            self._columns = None

    def over(self, vertex: int, stored: EntryList, neighbours: list[int] | None = None) -> EntryList:
        """With `neighbours`, entries that lead elsewhere may be left out."""
        if neighbours is not None:
            stored = stored.toward(neighbours)
        keys, ids, properties = stored.keys, stored.ids, stored.properties or [b""] * (len(stored.keys) // 8)
        if self.removed:
            pairs = zip(integers(keys).tolist(), integers(ids).tolist(), strict=True)
            kept = [position for position, pair in enumerate(pairs) if pair not in self.removed]
            keys, ids = integers(keys)[kept].tobytes(), integers(ids)[kept].tobytes()
            properties = [properties[position] for position in kept]
        new = self._added_columns() if neighbours is None else self._columns_of(neighbours)
        keys, ids, properties = (
            keys + new.keys.tobytes(),
            ids + new.ids.tobytes(),
            properties + new.properties,
        )
        loops = count_loops(vertex, keys)
        return EntryList(stored.revision, stored.changed_ts, len(keys) // 8, keys, ids, properties, loops)

    def to_change(self, vertex: int, facet: str) -> ListChange | None:
        added = self._columns or self._columns_of(self.added)
        keys, ids = integers(added.keys.tobytes()), integers(added.ids.tobytes())
        if self.bulk:
            keys = np.concatenate([keys, *(more for more, _ in self.bulk)])
            ids = np.concatenate([ids, *(more for _, more in self.bulk)])
        if not (len(keys) or self.removed):
            return None
        removed = np.array(list(self.removed), np.int64).T if self.removed else (NO_IDS, NO_IDS)
        properties = [*added.properties] if any(added.properties) else []
        return ListChange(vertex, facet, keys, ids, properties, removed[0], removed[1])

    def _added_columns(self) -> _Columns:
        self._columns = self._columns or self._columns_of(self.added)
        return self._columns

    def _columns_of(self, keys: Iterable[int]) -> _Columns:
        columns = _Columns(array("q"), array("q"), [])
        for key in keys:
            if by_id := self.added.get(key):
                columns.keys.extend([key] * len(by_id))
                columns.ids.extend(by_id)
                columns.properties.extend(by_id.values())
        return columns


class Overlay:
    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.written: dict[int, Record | None] = {}
        self.created: set[int] = set()
        self._edits: dict[int, dict[str, ListEdit]] = defaultdict(dict)

    def edit(self, vertex: int, facet: str) -> ListEdit:
        by_facet = self._edits[vertex]
        return by_facet.get(facet) or by_facet.setdefault(facet, ListEdit())

    def records(self, vertices: Sequence[int], ahead: Lookahead) -> dict[int, Version]:
        if not (self.written or self._edits):
            return self.reader.records(vertices, ahead)
        unwritten = [vertex for vertex in vertices if vertex not in self.written]
        found = self.reader.records(unwritten, ahead) if unwritten else {}
        for vertex in vertices:
            if vertex in self.written or vertex in self._edits:
                record = self.written[vertex] if vertex in self.written else found[vertex].record
                found[vertex] = Version(0, self._with_new_facets(vertex, record))
        return found

    def lists(
        self,
        vertices: Sequence[int],
        facets: list[str],
        ahead: Lookahead,
        limit: int | None = None,
        targets: Targets | None = None,
    ) -> list[dict[int, EntryList]]:
        edited = [vertex for vertex in vertices if vertex in self._edits]
        stored = [vertex for vertex in vertices if vertex not in self.created]
        by_facet = self.reader.lists(stored, facets, ahead, None if edited else limit, targets)
        for facet, lists in zip(facets, by_facet, strict=True):
            lists |= dict.fromkeys(self.created.intersection(vertices), NO_LIST)
            for vertex in edited:
                if edit := self._edits[vertex].get(facet):
                    lists[vertex] = edit.over(vertex, lists[vertex], targets[vertex] if targets else None)
        return by_facet

    def prefetch(self, starts: Starts, links: Links) -> None:
        stored_starts = [([v for v in ids if v not in self.written], ahead) for ids, ahead in starts]
        stored_links: Links = {
            facet: {vertex: own for vertex, own in targets.items() if vertex not in self.created}
            for facet, targets in links.items()
        }
        self.reader.prefetch(stored_starts, stored_links)

    def members(self, roots: list[int], facet: str, ahead: Lookahead, limit: int | None) -> list[Ids]:
        (lists,) = self.lists(roots, [facet], ahead, limit)
        return [integers(lists[root].cut(limit).keys) for root in roots]

    def probe(self, facet: str, slots: list[Slot], ahead: Lookahead) -> dict[Slot, list[int]]:
        found = self.reader.probe(facet, slots, ahead)
        for root, key in slots:
            if root in self._edits and (edit := self._edits[root].get(facet)):
                kept = [each for each in found[root, key] if (key, each) not in edit.removed]
                found[root, key] = [*kept, *edit.added.get(key, ())]
        return found

    def changes(self) -> list[Change]:
        """Vertices that were created and deleted again leave no trace."""
        changes: list[Change] = []
        for vertex, record in self.written.items():
            if record := self._with_new_facets(vertex, record):
                changes.append(RecordChange(vertex, pack_record(record)))
            elif vertex not in self.created:
                changes.append(RecordChange(vertex, b""))
        for vertex, by_facet in self._edits.items():
            changes += filter(None, (edit.to_change(vertex, facet) for facet, edit in by_facet.items()))
        return changes

    def _with_new_facets(self, vertex: int, record: Record | None) -> Record | None:
        if record is None or vertex not in self._edits:
            return record
        new = tuple(facet for facet in self._edits[vertex] if facet not in record.facets)
        return msgspec.structs.replace(record, facets=record.facets + new) if new else record
