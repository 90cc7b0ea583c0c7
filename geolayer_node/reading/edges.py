"""Turns lists into the parallel arrays of an expansion."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import IN, Ids
from geolayer.plumbing.budget import Budget
from geolayer.values import Properties
from geolayer_node.model.graph import Direction, Edges
from geolayer_node.reading.column import Mask, distinct
from geolayer_node.reading.columns import Adjacency
from geolayer_node.storage.chunks import NO_IDS, integers
from geolayer_node.storage.decoding import entry_properties, property_column
from geolayer_node.storage.lists import EntryList
from geolayer_node.storage.records import unpack_properties
from geolayer_node.storage.uniform import uniform_numbers

_BYTES_PER_EDGE: Final = 48  # three columns, and their copies while runs are joined
_EDGES_AT_ONCE: Final = 16_384  # are decoded in one call, during which no other thread runs


@dataclass(slots=True)
class EdgeRun:
    """Edges of one facet."""

    facet_code: int
    origins: Ids
    neighbours: Ids
    ids: Ids
    packed_properties: Callable[[Ids], list[bytes]]
    numbers: Callable[[Ids, str], NDArray[Any] | None] = lambda *_: None  # a short cut, where there is one

    def column(self, positions: Ids, key: str) -> NDArray[Any]:
        numbers = self.numbers(positions, key)
        return property_column(self.packed_properties(positions), key) if numbers is None else numbers

    def without_loops(self, vertices: Ids) -> EdgeRun:
        kept = np.flatnonzero(self.neighbours != vertices[self.origins])
        if len(kept) == len(self.ids):
            return self
        columns = self.origins[kept], self.neighbours[kept], self.ids[kept]
        return EdgeRun(
            self.facet_code,
            *columns,
            lambda positions: self.packed_properties(kept[positions]),
            lambda positions, key: self.numbers(kept[positions], key),
        )


def run_of_lists(
    facet_code: int, vertices: list[int], by_vertex: dict[int, EntryList], limit: int | None, budget: Budget
) -> EdgeRun:
    lists = [by_vertex[vertex] for vertex in vertices]
    if limit is not None:
        lists = [each.cut(limit) for each in lists]
    lengths = [len(each.keys) >> 3 for each in lists]
    budget.check_room(sum(lengths) * _BYTES_PER_EDGE)
    flattened: list[bytes] = []

    def packed_properties(positions: Ids) -> list[bytes]:
        if not flattened:
            for each, length in zip(lists, lengths, strict=True):
                flattened.extend(each.properties or [b""] * length)
        return [flattened[position] for position in positions.tolist()]

    neighbours, ids = b"".join([each.keys for each in lists]), b"".join([each.ids for each in lists])
    origins = np.arange(len(lists)).repeat(lengths) if lists else NO_IDS
    return EdgeRun(facet_code, origins, integers(neighbours), integers(ids), packed_properties)


def run_of_adjacency(facet_code: int, adjacency: Adjacency, chosen: Mask, budget: Budget) -> EdgeRun:
    lengths = (adjacency.lengths * chosen).astype(np.int64)
    firsts = lengths.cumsum() - lengths
    budget.check_room(int(firsts[-1] + lengths[-1]) * _BYTES_PER_EDGE)
    origins = np.arange(len(lengths)).repeat(lengths)
    places = np.arange(len(origins)) + (adjacency.starts - firsts)[origins]
    blobs = adjacency.properties

    def locate(positions: Ids) -> tuple[Ids, Ids]:
        """The lists that have one of these edges, and where each edge lies among those lists' entries."""
        rows = origins[positions]
        if (np.diff(positions) == 1).all():
            needed = rows[0] + np.flatnonzero(lengths[rows[0] : rows[-1] + 1])
            return needed, positions - firsts[rows[0]]
        sizes = lengths[needed := distinct(rows)]
        return needed, positions + (sizes.cumsum() - sizes - firsts[needed])[needed.searchsorted(rows)]

    def packed_properties(positions: Ids) -> list[bytes]:
        if blobs is None:
            return [b""] * len(positions)
        needed, where = locate(positions)
        packed = entry_properties(blobs[needed].tolist(), lengths[needed].tolist())
        return list(map(packed.__getitem__, where.tolist()))

    def numbers(positions: Ids, key: str) -> NDArray[Any] | None:
        if blobs is None:
            return None
        needed, where = locate(positions)
        found = uniform_numbers(blobs[needed].tolist(), int(lengths[needed].sum()), key)
        return None if found is None else found[where]

    ends = adjacency.keys[places], adjacency.ids[places]
    return EdgeRun(facet_code, origins, *ends, packed_properties, numbers)


def edges_of(vertices: Ids, facets: list[str], runs: list[EdgeRun], direction: Direction) -> Edges:
    if direction == "both":
        runs = [run.without_loops(vertices) if facets[run.facet_code][0] == IN else run for run in runs]
    runs = [run for run in runs if len(run.ids)]
    lengths = [len(run.ids) for run in runs]

    def portions(positions: Ids) -> Iterator[tuple[Ids, EdgeRun, Ids]]:
        """Some of the places in `positions`, the run that has those edges, and their positions in it."""
        start = 0
        for run, length in zip(runs, lengths, strict=True):
            inside = np.flatnonzero((start <= positions) & (positions < start + length))
            if len(inside) > _EDGES_AT_ONCE:  # in order, or each portion would unpack most of the lists
                inside = inside[positions[inside].argsort(kind="stable")]
            for first in range(0, len(inside), _EDGES_AT_ONCE):
                places = inside[first : first + _EDGES_AT_ONCE]
                yield places, run, positions[places] - start
            start += length

    def properties(positions: Ids) -> list[Properties]:
        packed = np.empty(len(positions), object)
        for places, run, own in portions(positions):
            packed[places] = np.fromiter(run.packed_properties(own), object, len(own))
        return [unpack_properties(payload) for payload in packed.tolist()]

    def column(positions: Ids, key: str) -> NDArray[Any]:
        parts = [(places, run.column(own, key)) for places, run, own in portions(positions)]
        dtypes = {part.dtype for _, part in parts}
        values = np.empty(len(positions), dtypes.pop() if len(dtypes) == 1 else object)
        for places, part in parts:
            values[places] = part
        return values

    codes = np.array([run.facet_code for run in runs], np.int32).repeat(lengths or 0)
    origins, neighbours, ids = (
        _joined([run.origins for run in runs]),
        _joined([run.neighbours for run in runs]),
        _joined([run.ids for run in runs]),
    )
    return Edges(origins, neighbours, ids, codes, facets, properties, column)


def _joined(parts: list[Ids]) -> Ids:
    return parts[0] if len(parts) == 1 else np.concatenate([NO_IDS, *parts])
