"""Properties, labels and adjacency of local items as numpy arrays, for batches too large to walk in Python.

Vertex ids are dense within pages, so a column is a flat array with a small page table.
Only the latest state is here; each cell says from what time it holds.
"""

from __future__ import annotations

import struct
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import RECORD, Ids
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import Record
from geolayer_node.storage.chunks import FOREVER_TS, integers
from geolayer_node.storage.lists import CHUNK_ENTRIES_MAX, NO_LIST, EntryList
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.storage.store import Store

PAGE_BITS: Final = 8
PAGE_CELLS: Final = 1 << PAGE_BITS
NULL, INTEGER, FLOAT, OBJECT = range(4)
NO_SUCH_LIST: Final = -1
_CELL_BYTES: Final = 24
_ENTRY_BYTES: Final = 32  # of a list: its key, id and a reference to its properties, with room to grow
_CELLS_PER_LOCK: Final = 512
_LIST_ENTRIES_MAX: Final = CHUNK_ENTRIES_MAX  # a longer list is as fast to read as an item

Mask = NDArray[np.bool_]


class _Growing:
    """An append-only array. Slices taken earlier stay valid."""

    def __init__(self, dtype: type) -> None:
        self.values: NDArray[Any] = np.empty(0, dtype)
        self.size = 0

    def extend(self, more: NDArray[Any]) -> None:
        end = self.size + len(more)
        if end > len(self.values):
            larger = np.empty(end + end // 2, self.values.dtype)
            larger[: self.size] = self.values[: self.size]
            self.values = larger
        self.values[self.size : end] = more
        self.size = end


@dataclass
class Column:
    """A property's cell is a type tag and a value; a list's, a length and a start in `keys` and `ids`."""

    start_by_page: dict[int, int] = field(default_factory=dict)
    pages: Ids = field(default_factory=lambda: np.array([np.iinfo(np.int64).max]))  # sorted, with an end mark
    starts: Ids = field(default_factory=lambda: np.zeros(1, np.int64))
    since_ts: _Growing = field(default_factory=lambda: _Growing(np.int64))
    tags: _Growing = field(default_factory=lambda: _Growing(np.int64))
    cells: _Growing = field(default_factory=lambda: _Growing(np.int64))
    objects: _Growing = field(default_factory=lambda: _Growing(object))
    keys: _Growing = field(default_factory=lambda: _Growing(np.int64))
    ids: _Growing = field(default_factory=lambda: _Growing(np.int64))
    edge_properties: list[bytes] = field(default_factory=list)
    payload_bytes: int = 0  # of `objects` and `edge_properties`

    def slots(self, vertices: Ids) -> Ids:
        pages = vertices >> PAGE_BITS
        rows = self.pages.searchsorted(pages)
        if (unmapped := self.pages[rows] != pages).any():
            self._map(np.unique(pages[unmapped]).tolist())
            rows = self.pages.searchsorted(pages)
        return self.starts[rows] + (vertices & PAGE_CELLS - 1)

    def forget(self, vertex: int) -> None:
        if (start := self.start_by_page.get(vertex >> PAGE_BITS)) is not None:
            self.since_ts.values[start + (vertex & PAGE_CELLS - 1)] = FOREVER_TS

    def size_bytes(self) -> int:
        return self.cells.size * _CELL_BYTES + self.keys.size * _ENTRY_BYTES + self.payload_bytes

    def _map(self, pages: list[int]) -> None:
        self.start_by_page |= {page: self.cells.size + i * PAGE_CELLS for i, page in enumerate(pages)}
        self.since_ts.extend(np.full(len(pages) * PAGE_CELLS, FOREVER_TS))
        for array in (self.tags, self.cells):
            array.extend(np.zeros(len(pages) * PAGE_CELLS, np.int64))
        table = np.array([*sorted(self.start_by_page.items()), (self.pages[-1], 0)])
        self.pages, self.starts = table[:, 0].copy(), table[:, 1].copy()


@dataclass(slots=True)
class Adjacency:
    """The lists of some vertices: where each starts in the shared arrays, and its length."""

    starts: Ids  # NO_SUCH_LIST if the vertex has never had one
    lengths: Ids
    keys: Ids
    ids: Ids
    properties: list[bytes]


class Columns:
    """Each read also returns a mask of the vertices that it knows; the others' cells mean nothing."""

    def __init__(self, store: Store, bytes_max: int) -> None:
        self._store, self._bytes_max = store, bytes_max
        self._of_records: dict[tuple[str, str], Column] = {}
        self._of_lists: dict[str, Column] = {}
        store.watchers.append(self._forget)

    def values(self, vertices: Ids, key: str, ts: int, budget: Budget) -> tuple[NDArray[Any], Mask]:
        column, tags, cells, known = self._record_cells(
            ("key", key), vertices, ts, budget, lambda r: r.properties.get(key)
        )
        kinds = tags if known.all() else tags[known]
        if (kinds == INTEGER).all():
            return cells, known
        if (kinds == FLOAT).all():
            return cells.view(np.float64), known
        values = np.empty(len(vertices), object)
        for tag, source in ((INTEGER, cells), (FLOAT, cells.view(np.float64))):
            values[tags == tag] = source[tags == tag]
        boxed = known & (tags == OBJECT)
        values[boxed] = column.objects.values[cells[boxed]]
        return values, known

    def labelled(self, vertices: Ids, label: str, ts: int, budget: Budget) -> tuple[Mask, Mask]:
        _, _, cells, known = self._record_cells(
            ("label", label), vertices, ts, budget, lambda r: int(label in r.labels)
        )
        return cells == 1, known

    def adjacency(self, vertices: Ids, facet: str, ts: int, budget: Budget) -> tuple[Adjacency, Mask]:
        with self._store.lock:
            column = self._of_lists.get(facet) or self._of_lists.setdefault(facet, Column())
        lengths, starts, known = self._cells(
            column, vertices, ts, budget, lambda some: self._fill_lists(column, facet, some)
        )
        return Adjacency(
            starts, lengths, column.keys.values, column.ids.values, column.edge_properties
        ), known

    def _record_cells(
        self, name: tuple[str, str], vertices: Ids, ts: int, budget: Budget, value_of: Callable[[Record], Any]
    ) -> tuple[Column, Ids, Ids, Mask]:
        with self._store.lock:
            column = self._of_records.get(name) or self._of_records.setdefault(name, Column())
        return column, *self._cells(
            column, vertices, ts, budget, lambda some: self._fill_records(column, value_of, some)
        )

    def _cells(
        self, column: Column, vertices: Ids, ts: int, budget: Budget, fill: Callable[[list[int]], None]
    ) -> tuple[Ids, Ids, Mask]:
        with self._store.lock:
            slots = column.slots(vertices)
            since_ts = column.since_ts.values[slots]
            if (known := since_ts <= ts).all():
                return column.tags.values[slots], column.cells.values[slots], known
        empty = sorted(set(vertices[since_ts == FOREVER_TS].tolist()))
        for start in range(0, len(empty), _CELLS_PER_LOCK):
            budget.check()
            if column.size_bytes() > self._bytes_max:
                break
            with self._store.lock:
                fill(empty[start : start + _CELLS_PER_LOCK])
        with self._store.lock:
            columns = [*self._of_records.values(), *self._of_lists.values()]
            # A column that was dropped meanwhile has missed the changes since.
            known = (column.since_ts.values[slots] <= ts) & any(each is column for each in columns)
            if sum(each.size_bytes() for each in columns) > self._bytes_max:
                self._forget(None, RECORD)
            return column.tags.values[slots], column.cells.values[slots], known

    def _fill_records(self, column: Column, value_of: Callable[[Record], Any], vertices: list[int]) -> None:
        versions = self._store.records(vertices, LATEST_TS)
        values: list[Any] = [value_of(record) if record else None for _, record in versions.values()]
        tags = [_TAG_BY_TYPE.get(type(value), OBJECT) for value in values]
        boxed = np.fromiter((value for value, tag in zip(values, tags, strict=True) if tag == OBJECT), object)
        numbers = iter(range(column.objects.size, column.objects.size + len(boxed)))
        column.objects.extend(boxed)
        column.payload_bytes += sum(map(_object_bytes, boxed.tolist()))
        slots = column.slots(np.fromiter(versions, np.int64))
        column.tags.values[slots] = tags
        column.cells.values[slots] = [
            value
            if tag == INTEGER
            else next(numbers)
            if tag == OBJECT
            else _bits(value)
            if tag == FLOAT
            else 0
            for value, tag in zip(values, tags, strict=True)
        ]
        column.since_ts.values[slots] = [version.ts for version in versions.values()]

    def _fill_lists(self, column: Column, facet: str, vertices: list[int]) -> None:
        lists: dict[int, EntryList] = self._store.lists(vertices, facet, LATEST_TS, _LIST_ENTRIES_MAX)
        for vertex, (_, record) in self._store.records(
            [v for v in vertices if v not in lists], LATEST_TS
        ).items():
            if record is not None and facet not in record.facets:
                lists[vertex] = NO_LIST
        lists = {vertex: each for vertex, each in lists.items() if each.size <= _LIST_ENTRIES_MAX}
        lengths = np.fromiter((each.size for each in lists.values()), np.int64)
        exists = np.fromiter((each.revision for each in lists.values()), np.bool_)
        slots = column.slots(np.fromiter(lists, np.int64))
        column.tags.values[slots] = lengths
        column.cells.values[slots] = np.where(
            exists, column.keys.size + lengths.cumsum() - lengths, NO_SUCH_LIST
        )
        column.since_ts.values[slots] = [each.changed_ts for each in lists.values()]
        column.keys.extend(integers(b"".join(each.keys for each in lists.values())))
        column.ids.extend(integers(b"".join(each.ids for each in lists.values())))
        for each in lists.values():
            column.edge_properties += each.properties or [b""] * each.size
            column.payload_bytes += sum(map(sys.getsizeof, each.properties))

    def _forget(self, vertex: int | None, facet: str) -> None:
        if vertex is None:
            self._of_records, self._of_lists = {}, {}
        elif facet == RECORD:
            # A record also vouches for the lists that it does not name.
            for column in (*self._of_records.values(), *self._of_lists.values()):
                column.forget(vertex)
        elif facet in self._of_lists:
            self._of_lists[facet].forget(vertex)


_TAG_BY_TYPE: Final = {type(None): NULL, int: INTEGER, float: FLOAT}


def _object_bytes(value: object) -> int:
    """A property is a scalar or a flat list."""
    return 8 + sys.getsizeof(value) + (sum(map(sys.getsizeof, value)) if isinstance(value, list) else 0)


def _bits(number: float) -> int:
    return int.from_bytes(struct.pack("<d", number), "little", signed=True)
