"""One property, label or facet of many vertices as flat arrays, in pages of neighbouring ids."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from itertools import repeat
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import SEQUENCE_BITS, Ids
from geolayer.values import Value
from geolayer_node.storage.chunks import FOREVER_TS
from geolayer_node.storage.record_pages import PAGE_BITS, PAGE_IDS

OBJECT, INTEGER, FLOAT = range(3)
NO_SUCH_LIST: Final = -1
UNKNOWN_TS: Final = FOREVER_TS
_TAG_BY_TYPE: Final = {int: INTEGER, float: FLOAT}
_CELL_BYTES: Final = 22
_ENTRY_BYTES: Final = 16
_END_MARK: Final = np.iinfo(np.int64).max

Mask = NDArray[np.bool_]


@dataclass(slots=True)
class Cells:
    """For a property: each value's type, and the number or the object.

    For a list: its length, where it starts among the column's entries, and its entries' properties.
    """

    tags: NDArray[np.int16]
    numbers: Ids
    objects: NDArray[Any] | None  # None stands for all None

    @classmethod
    def of_values(cls, column: NDArray[Any]) -> tuple[Cells, Ids | int]:
        """With the bytes that each cell's object takes."""
        count = len(column)
        if column.dtype != object:
            tag = INTEGER if column.dtype == np.int64 else FLOAT
            return cls(np.full(count, tag, np.int16), column.view(np.int64), None), 0
        values = column.tolist()
        kinds = set(map(type, values))
        cells = cls(np.zeros(count, np.int16), np.zeros(count, np.int64), None)
        if kinds <= {str, bool, type(None)}:  # among which equal values are alike, and can share an object
            shared: dict[Value, Value] = {}
            cells.objects = np.fromiter(map(shared.setdefault, values, values), object, count)
            return cells, sum(map(sys.getsizeof, shared)) // max(count, 1)
        cells.objects = objects = column
        cells.tags = np.fromiter(map(_TAG_BY_TYPE.get, map(type, values), repeat(OBJECT)), np.int16, count)
        for tag, numbers in ((INTEGER, cells.numbers), (FLOAT, cells.numbers.view(np.float64))):
            numbers[cells.tags == tag] = objects[cells.tags == tag]
        objects[cells.tags != OBJECT] = None
        return cells, np.fromiter(map(_object_bytes, objects.tolist()), np.int64, count)

    def values(self, known: Mask) -> NDArray[Any]:
        """int64 or float64 when that fits all the `known` cells."""
        tags = self.tags if known.all() else self.tags[known]
        if (tags == INTEGER).all():
            return self.numbers
        if (tags == FLOAT).all():
            return self.numbers.view(np.float64)
        values = np.empty(len(self.tags), object) if self.objects is None else self.objects
        if tags.any():
            for tag, numbers in ((INTEGER, self.numbers), (FLOAT, self.numbers.view(np.float64))):
                values[self.tags == tag] = numbers[self.tags == tag]
        return values

    def take_over(self, other: Cells, chosen: Mask) -> None:
        self.tags[chosen], self.numbers[chosen] = other.tags[chosen], other.numbers[chosen]
        if self.objects is None and other.objects is not None:
            self.objects = np.empty(len(self.tags), object)
        if self.objects is not None:
            self.objects[chosen] = None if other.objects is None else other.objects[chosen]


@dataclass(slots=True)
class Fresh:
    """Cells that were just read from disk. Lists start at `cells.numbers` in `keys` and `ids`."""

    vertices: Ids
    since_ts: Ids
    cells: Cells
    object_bytes: Ids | int = 0
    keys: Ids | None = None
    ids: Ids | None = None

    def size_bytes(self) -> int:
        entries = 0 if self.keys is None else len(self.keys)
        return int(np.broadcast_to(self.object_bytes, self.vertices.shape).sum()) + entries * _ENTRY_BYTES


class Column:
    """Only the latest state is here; each cell says from what time it holds. Its owner does the locking.

    A vertex whose page is not here has a cell in page 0, which stays unknown.
    """

    def __init__(self, *, of_lists: bool) -> None:
        self.of_lists = of_lists
        self._pages = np.array([_END_MARK])  # ascending
        self._starts = np.zeros(1, np.int64)  # of each page's cells
        self._used = np.zeros(1, np.int64)  # when each page was last read
        self._cell_count = PAGE_IDS
        self._since_ts = np.full(PAGE_IDS, UNKNOWN_TS)
        self._cells = Cells(np.zeros(PAGE_IDS, np.int16), np.zeros(PAGE_IDS, np.int64), None)
        self._object_bytes = np.zeros(PAGE_IDS, np.int32)
        self._objects_total_bytes = 0
        # The lists' entries. They are only appended or replaced whole, so readers may keep the arrays.
        self.keys, self.ids = np.empty(0, np.int64), np.empty(0, np.int64)
        self._entry_count = self._dead_entry_count = 0

    def size_bytes(self) -> int:
        cells_bytes = self._cell_count * self._cell_bytes()
        return cells_bytes + self._objects_total_bytes + self._entry_count * _ENTRY_BYTES

    def growth_bytes(self, fresh: Fresh) -> int:
        return len(self._unmapped(fresh.vertices)) * PAGE_IDS * self._cell_bytes() + fresh.size_bytes()

    def read(self, vertices: Ids, tick: int) -> tuple[Ids, Cells]:
        """From when each vertex's cell holds, and a copy of the cells."""
        rows, slots = self._locate(vertices)
        self._used[rows] = tick
        cells = self._cells
        objects = None if cells.objects is None else cells.objects[slots]
        return self._since_ts[slots], Cells(cells.tags[slots], cells.numbers[slots], objects)

    def is_numeric_and_lacks(self, vertex: int) -> bool:
        """Whether it has no objects, and has pages of this vertex's home and kind but not its cell."""
        first_page = vertex >> SEQUENCE_BITS << SEQUENCE_BITS - PAGE_BITS
        nearest = int(self._pages[self._pages.searchsorted(first_page)])
        if self._cells.objects is not None or nearest >> SEQUENCE_BITS - PAGE_BITS != vertex >> SEQUENCE_BITS:
            return False
        return bool(self._since_ts[self._locate(np.array([vertex]))[1][0]] == UNKNOWN_TS)

    def rest_of_pages(self, wanted: Ids, filled_min: int) -> Ids:
        """The unknown cells of the pages that would have `filled_min` cells with the distinct `wanted`."""
        pages, counts = np.unique(wanted >> PAGE_BITS, return_counts=True)
        starts = self._locate(pages << PAGE_BITS)[1]
        is_unknown = self._since_ts.reshape(-1, PAGE_IDS)[starts >> PAGE_BITS] == UNKNOWN_TS
        is_dense = PAGE_IDS - is_unknown.sum(axis=1) + counts >= filled_min
        rows, offsets = is_unknown[is_dense].nonzero()
        rest: Ids = (pages[is_dense][rows] << PAGE_BITS) + offsets
        return rest

    def put(self, fresh: Fresh, tick: int) -> None:
        self._map(self._unmapped(fresh.vertices))
        rows, slots = self._locate(fresh.vertices)
        self._used[rows] = tick
        self._empty(slots[self._since_ts[slots] != UNKNOWN_TS])
        own, new = self._cells, fresh.cells
        own.tags[slots], own.numbers[slots], self._since_ts[slots] = new.tags, new.numbers, fresh.since_ts
        if new.objects is not None:
            if own.objects is None:
                own.objects = np.empty(len(own.tags), object)
            own.objects[slots], self._object_bytes[slots] = new.objects, fresh.object_bytes
            self._objects_total_bytes += int(self._object_bytes[slots].sum())
        if fresh.keys is not None and fresh.ids is not None:
            own.numbers[slots[new.numbers != NO_SUCH_LIST]] += self._entry_count
            self._append_entries(fresh.keys, fresh.ids)

    def forget(self, vertices: Ids, *, only_absent_lists: bool = False) -> None:
        """`vertices` must be distinct."""
        slots = self._locate(vertices)[1]
        slots = slots[self._since_ts[slots] != UNKNOWN_TS]
        self._empty(slots[self._cells.numbers[slots] == NO_SUCH_LIST] if only_absent_lists else slots)
        if self._dead_entry_count > self._entry_count // 4 + self._cell_count:
            self._keep(np.ones(len(self._pages) - 1, np.bool_))

    def forget_range(self, first: int, end: int) -> None:
        pages = self._pages[:-1]
        if not (kept := (pages < first >> PAGE_BITS) | (pages > end - 1 >> PAGE_BITS)).all():
            self._keep(kept)

    def last_uses(self) -> Ids:
        """Of each page."""
        return self._used[:-1]

    def page_bytes(self) -> Ids:
        sizes = self._object_bytes.reshape(-1, PAGE_IDS).sum(axis=1) + PAGE_IDS * self._cell_bytes()
        if self.of_lists:
            sizes += self._cells.tags.reshape(-1, PAGE_IDS).sum(axis=1) * _ENTRY_BYTES
        by_page: Ids = sizes[self._starts[:-1] >> PAGE_BITS]
        return by_page

    def evict(self, doomed: Mask) -> None:
        if doomed.any():
            self._keep(~doomed)

    def _cell_bytes(self) -> int:
        return _CELL_BYTES + (0 if self._cells.objects is None else 8)

    def _locate(self, vertices: Ids) -> tuple[Ids, Ids]:
        """Each vertex's row in the page table, and its cell."""
        pages = vertices >> PAGE_BITS
        rows = self._pages.searchsorted(pages)
        rows[self._pages[rows] != pages] = -1
        return rows, self._starts[rows] + (vertices & PAGE_IDS - 1)

    def _unmapped(self, vertices: Ids) -> Ids:
        pages = distinct(vertices >> PAGE_BITS)
        unmapped: Ids = pages[self._pages[self._pages.searchsorted(pages)] != pages]
        return unmapped

    def _map(self, pages: Ids) -> None:
        if not len(pages):
            return
        rows, first = self._pages.searchsorted(pages), self._cell_count
        self._pages, self._used = np.insert(self._pages, rows, pages), np.insert(self._used, rows, 0)
        self._starts = np.insert(self._starts, rows, first + PAGE_IDS * np.arange(len(pages)))
        self._cell_count += len(pages) * PAGE_IDS
        if self._cell_count > len(self._since_ts):
            size, cells = (self._cell_count * 3 // 2 >> PAGE_BITS) + 1 << PAGE_BITS, self._cells
            objects = None if cells.objects is None else _grown(cells.objects, size)
            self._cells = Cells(_grown(cells.tags, size), _grown(cells.numbers, size), objects)
            self._since_ts, self._object_bytes = (
                _grown(self._since_ts, size),
                _grown(self._object_bytes, size),
            )
        self._since_ts[first : self._cell_count] = UNKNOWN_TS

    def _append_entries(self, keys: Ids, ids: Ids) -> None:
        start, end = self._entry_count, self._entry_count + len(keys)
        if end > len(self.keys):
            self.keys, self.ids = (_grown(each[:start], end * 3 // 2) for each in (self.keys, self.ids))
        self.keys[start:end], self.ids[start:end], self._entry_count = keys, ids, end

    def _empty(self, slots: Ids) -> None:
        if not len(slots):
            return
        cells = self._cells
        if self.of_lists:
            self._dead_entry_count += int(cells.tags[slots].sum())
        if cells.objects is not None:
            self._objects_total_bytes -= int(self._object_bytes[slots].sum())
            cells.objects[slots], self._object_bytes[slots] = None, 0
        self._since_ts[slots], cells.tags[slots] = UNKNOWN_TS, 0

    def _keep(self, kept: Mask) -> None:
        """Copies these pages into new arrays that have no gaps."""
        rows = np.append(np.flatnonzero(kept), -1)
        old_pages = np.roll(self._starts[rows], 1) >> PAGE_BITS  # page 0 stays first

        def moved(array: NDArray[Any]) -> NDArray[Any]:
            pages: NDArray[Any] = array.reshape(-1, PAGE_IDS)[old_pages]
            return pages.ravel()

        self._pages, self._used = self._pages[rows], self._used[rows]
        self._starts, self._cell_count = np.roll(np.arange(len(rows)), -1) * PAGE_IDS, len(rows) * PAGE_IDS
        old = self._cells
        objects = None if old.objects is None else moved(old.objects)
        self._cells = cells = Cells(moved(old.tags), moved(old.numbers), objects)
        self._since_ts, self._object_bytes = moved(self._since_ts), moved(self._object_bytes)
        self._objects_total_bytes = int(self._object_bytes.sum())
        if self.of_lists:
            filled = np.flatnonzero(cells.tags)
            lengths = cells.tags[filled].astype(np.int64)
            starts = lengths.cumsum() - lengths
            places = np.arange(lengths.sum()) + (cells.numbers[filled] - starts).repeat(lengths)
            self.keys, self.ids, cells.numbers[filled] = self.keys[places], self.ids[places], starts
            self._entry_count, self._dead_entry_count = len(places), 0


def distinct(numbers: Ids) -> Ids:
    """In ascending order. np.unique is many times slower."""
    ordered = np.sort(numbers)
    is_first = np.ones(len(ordered), np.bool_)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]


def _grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    """With zeros, which take no memory until they are written, or with None."""
    larger = np.empty(size, object) if array.dtype == object else np.zeros(size, array.dtype)
    larger[: len(array)] = array
    return larger


def _object_bytes(value: object) -> int:
    """A property is a scalar or a flat list."""
    if value is None:
        return 0
    return sys.getsizeof(value) + (sum(map(sys.getsizeof, value)) if isinstance(value, list) else 0)
