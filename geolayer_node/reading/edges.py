"""Turns lists into the parallel arrays of an expansion."""

from __future__ import annotations

from collections.abc import Callable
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

    def without_loops(self, vertices: Ids) -> EdgeRun:
        kept = np.flatnonzero(self.neighbours != vertices[self.origins])
        if len(kept) == len(self.ids):
            return self
        columns = self.origins[kept], self.neighbours[kept], self.ids[kept]
        return EdgeRun(self.facet_code, *columns, lambda positions: self.packed_properties(kept[positions]))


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

    def packed_properties(positions: Ids) -> list[bytes]:
        """Only the lists that have one of these edges are unpacked."""
        if blobs is None:
            return [b""] * len(positions)
        rows = origins[positions]
        needed = distinct(rows)
        sizes = lengths[needed]
        packed = entry_properties(blobs[needed].tolist(), sizes.tolist())
        if (np.diff(positions) == 1).all():
            start = positions[0] - firsts[needed[0]]
            return packed[start : start + len(positions)]
        shifts = sizes.cumsum() - sizes - firsts[needed]
        return [packed[place] for place in (positions + shifts[needed.searchsorted(rows)]).tolist()]

    return EdgeRun(facet_code, origins, adjacency.keys[places], adjacency.ids[places], packed_properties)


def edges_of(vertices: Ids, facets: list[str], runs: list[EdgeRun], direction: Direction) -> Edges:
    if direction == "both":
        runs = [run.without_loops(vertices) if facets[run.facet_code][0] == IN else run for run in runs]
    runs = [run for run in runs if len(run.ids)]
    lengths = [len(run.ids) for run in runs]

    def packed_properties(positions: Ids) -> list[bytes]:
        if not len(positions):
            return []
        if len(runs) == 1:
            return runs[0].packed_properties(positions)
        packed: list[bytes] = []
        start, order = 0, []
        for run, length in zip(runs, lengths, strict=True):
            if len(inside := np.flatnonzero((start <= positions) & (positions < start + length))):
                packed += run.packed_properties(positions[inside] - start)
                order.append(inside)
            start += length
        if len(order) == 1:
            return packed
        return [packed[place] for place in np.concatenate(order).argsort(kind="stable").tolist()]

    def properties(positions: Ids) -> list[Properties]:
        return [unpack_properties(payload) for payload in packed_properties(positions)]

    def column(positions: Ids, key: str) -> NDArray[Any]:
        parts = [
            property_column(packed_properties(positions[at : at + _EDGES_AT_ONCE]), key)
            for at in range(0, max(len(positions), 1), _EDGES_AT_ONCE)
        ]
        is_mixed = len({part.dtype for part in parts}) > 1
        return parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=object if is_mixed else None)

    codes = np.array([run.facet_code for run in runs], np.int32).repeat(lengths or 0)
    origins, neighbours, ids = (
        _joined([run.origins for run in runs]),
        _joined([run.neighbours for run in runs]),
        _joined([run.ids for run in runs]),
    )
    return Edges(origins, neighbours, ids, codes, facets, properties, column)


def _joined(parts: list[Ids]) -> Ids:
    return parts[0] if len(parts) == 1 else np.concatenate([NO_IDS, *parts])
