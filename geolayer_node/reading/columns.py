"""Properties, labels and adjacency of local items as arrays, for batches too large for Python loops."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import SHARD_SHIFT, Ids
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import Lookahead
from geolayer_node.reading.column import (
    INTEGER,
    NO_SUCH_LIST,
    UNKNOWN_TS,
    Cells,
    Column,
    Fresh,
    Mask,
    distinct,
)
from geolayer_node.reading.column_cache import LABEL_BITS, ColumnCache, Name
from geolayer_node.storage.bulk import DENSE_IDS_MIN, BulkReader
from geolayer_node.storage.chunks import NO_IDS
from geolayer_node.storage.decoding import record_columns
from geolayer_node.storage.record_pages import PAGE_BITS, PAGE_IDS
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.storage.store import Store

# So much is decoded in one call, during which no other thread runs.
_VERTICES_AT_ONCE_MAX: Final = 4096
_BYTES_AT_ONCE: Final = 4 << 20
_BLOB_BYTES: Final = 33  # of a bytes object, beyond its content
_EMPTY: Final = Column(of_lists=False)

Load: TypeAlias = Callable[[Ids], dict[Name, Fresh]]


@dataclass(slots=True)
class Adjacency:
    """The lists of those of some vertices that are `known`: where each starts in `keys` and `ids`."""

    known: Mask
    starts: Ids  # NO_SUCH_LIST if the vertex has never had one
    lengths: NDArray[np.int16]
    properties: NDArray[Any] | None  # as in `PackedLists`
    keys: Ids
    ids: Ids


class Columns:
    """One statement's use of the column cache. What that lacks is read from disk in bulk.

    Each read also says which of the vertices it knows; the others' cells mean nothing.
    """

    def __init__(self, store: Store, bulk: BulkReader, cache: ColumnCache, ts: int, budget: Budget) -> None:
        self._store, self._bulk, self._cache, self._ts, self._budget = store, bulk, cache, ts, budget
        self._first_tick = cache.tick()
        self._vertices_at_once = 2 * PAGE_IDS  # until it is known how large their items are

    def values(self, vertices: Ids, key: str, ahead: Lookahead) -> tuple[NDArray[Any], Mask]:
        cells, known = self._record_cells(("key", key), vertices, ahead)
        return cells.values(known), known

    def labelled(self, vertices: Ids, label: str, ahead: Lookahead) -> tuple[Mask, Mask]:
        bit = self._cache.bit_of(label)
        cells, known = self._record_cells(LABEL_BITS if bit else ("label", label), vertices, ahead)
        return cells.numbers & (bit or 1) != 0, known

    def adjacency(self, vertices: Ids, facet: str) -> list[Adjacency]:
        """No vertex is known to two of them."""
        return [
            Adjacency(known, cells.numbers, cells.tags, cells.objects, *entries)
            for known, cells, entries in self._read(
                ("facet", facet), vertices, partial(self._load_lists, facet)
            )
        ]

    def _record_cells(self, name: Name, vertices: Ids, ahead: Lookahead) -> tuple[Cells, Mask]:
        (known, cells, _), *others = self._read(name, vertices, partial(self._load_records, name, ahead))
        for also_known, more, _ in others:
            cells.take_over(more, also_known)
            known = known | also_known
        return cells, known

    def _read(self, name: Name, vertices: Ids, load: Load) -> list[tuple[Mask, Cells, tuple[Ids, Ids]]]:
        """From the cache's column, and from one of this call's own for what the cache has no room for."""
        with self._cache.column(name) as column:
            since_ts, cells, entries = self._cells_of(column, vertices)
            if (known := self._holding(since_ts)).all():
                return [(known, cells, entries)]
            missing = self._with_read_ahead(column or _EMPTY, distinct(vertices[since_ts == UNKNOWN_TS]))
        overflow = self._fill(name, missing, load)
        layers = [(known, cells, entries)]
        with self._cache.column(name) as column:
            for each in filter(None, (column, overflow)):
                since_ts, cells, entries = self._cells_of(each, vertices)
                if (also_known := self._holding(since_ts) & ~known).any():
                    layers.append((also_known, cells, entries))
                    known = known | also_known
        return [layer for layer in layers if layer[0].any()] or layers

    def _holding(self, since_ts: Ids) -> Mask:
        """None for a snapshot behind the horizon, since a list that is absent may have been forgotten."""
        return since_ts <= (self._ts if self._ts >= self._store.horizon_ts else -1)

    def _cells_of(self, column: Column | None, vertices: Ids) -> tuple[Ids, Cells, tuple[Ids, Ids]]:
        column = column or _EMPTY
        return *column.read(vertices, self._cache.tick()), (column.keys, column.ids)

    def _with_read_ahead(self, column: Column, missing: Ids) -> Ids:
        """A page that is used much is filled whole, while memory is plentiful."""
        if not self._has_room_to_spare():
            return missing
        homed = missing[missing >> SHARD_SHIFT == self._store.shard]
        return distinct(np.concatenate([missing, column.rest_of_pages(homed, DENSE_IDS_MIN)]))

    def _has_room_to_spare(self) -> bool:
        return self._cache.size_bytes() < self._cache.bytes_max // 2

    def _fill(self, name: Name, vertices: Ids, load: Load) -> Column | None:
        overflow, overflow_bytes = None, 0
        for some in self._slices(vertices):
            self._budget.check()
            with self._store.cache.fill() as fill:
                for each, fresh in load(some).items():
                    if not len(fresh.vertices) or self._cache.offer(each, fresh, fill, self._first_tick):
                        continue
                    if each == name:
                        overflow = overflow or Column(of_lists=name[0] == "facet")
                        overflow_bytes += overflow.growth_bytes(fresh)
                        self._budget.check_room(overflow_bytes)
                        overflow.put(fresh, 0)
        return overflow

    def _slices(self, vertices: Ids) -> Iterator[Ids]:
        """Of ascending ids. No page is cut in two."""
        start = 0
        while start < len(vertices):
            last = vertices[min(start + self._vertices_at_once, len(vertices)) - 1]
            end = int(vertices.searchsorted((last >> PAGE_BITS) + 1 << PAGE_BITS))
            yield vertices[start:end]
            start = end

    def _note_size(self, count: int, size_bytes: int) -> None:
        self._vertices_at_once = min(1 + count * _BYTES_AT_ONCE // max(size_bytes, 1), _VERTICES_AT_ONCE_MAX)

    def _load_records(self, name: Name, ahead: Lookahead, vertices: Ids) -> dict[Name, Fresh]:
        """All that the statement will read of these records is decoded in the same pass."""
        names: list[Name] = [name, LABEL_BITS] if ahead.labels else [name]
        if len(vertices) >= DENSE_IDS_MIN and self._has_room_to_spare():
            names += self._cache.companions(int(vertices[-1]))
        names += [("key", key) for key in (*(ahead.keys or ()), *(each.key for each in ahead.filters)) if key]
        keys = tuple(sorted({text for kind, text in names if kind == "key"}))
        wanted_labels = {text for kind, text in names if kind == "label"}
        parts = self._bulk.records(vertices)
        found = np.concatenate([part.vertices for part in parts])
        since_ts = np.concatenate([part.versions_ts for part in parts])
        payloads = [part.payloads for part in parts]
        self._note_size(len(vertices), sum(map(len, payloads)))
        labels, columns = record_columns(payloads, len(found), keys, with_labels=bool(wanted_labels))
        loaded: dict[Name, Fresh] = {
            ("key", key): Fresh(found, since_ts, *Cells.of_values(values))
            for key, values in zip(keys, columns, strict=True)
        }
        for label in wanted_labels:
            marks = self._label_marks(label, labels)
            cells = Cells(np.full(len(found), INTEGER, np.int16), marks, None)
            loaded["label", label] = Fresh(found, since_ts, cells)
        return {name: loaded[name]} | loaded

    def _label_marks(self, column: str, labels: list[tuple[str, ...]]) -> Ids:
        marks = {
            own: int(column in own) if column else sum(map(self._cache.bit_of, set(own)))
            for own in set(labels)
        }
        return np.fromiter(map(marks.__getitem__, labels), np.int64, len(labels))

    def _load_lists(self, facet: str, vertices: Ids) -> dict[Name, Fresh]:
        lists = self._bulk.lists(vertices, facet)
        none = self._without_facet(lists.absent, facet)
        zeros = np.zeros(len(none), np.int64)
        starts = np.concatenate([lists.lengths.cumsum() - lists.lengths, zeros + NO_SUCH_LIST])
        cells = Cells(np.concatenate([lists.lengths, zeros]).astype(np.int16), starts, None)
        owners, since_ts = np.concatenate([lists.vertices, none]), np.concatenate([lists.changed_ts, zeros])
        fresh = Fresh(owners, since_ts, cells, 0, lists.keys, lists.ids)
        if lists.properties is not None:
            cells.objects = np.concatenate([lists.properties, np.empty(len(none), object)])
            sizes = np.fromiter(map(len, lists.properties.tolist()), np.int64) + _BLOB_BYTES
            fresh.object_bytes = np.concatenate([sizes, zeros])
        self._note_size(len(vertices), fresh.size_bytes())
        return {("facet", facet): fresh}

    def _without_facet(self, absent: Ids, facet: str) -> Ids:
        """Of vertices whose list is not here, those known never to have had one."""
        is_homed = absent >> SHARD_SHIFT == self._store.shard
        copies = self._store.records(absent[~is_homed].tolist(), LATEST_TS)
        named = [vertex for vertex, (_, record) in copies.items() if record and facet not in record.facets]
        return np.concatenate([absent[is_homed], np.array(named, np.int64) if named else NO_IDS])
