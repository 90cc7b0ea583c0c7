"""Turns lists into the parallel arrays of an expansion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import numpy as np

from geolayer.cluster.items import IN, Ids
from geolayer.plumbing.budget import Budget
from geolayer.values import Properties
from geolayer_node.model.graph import Direction, Edges
from geolayer_node.reading.columns import Adjacency
from geolayer_node.storage.chunks import NO_IDS, integers
from geolayer_node.storage.lists import EntryList
from geolayer_node.storage.records import unpack_properties

_BYTES_PER_EDGE: Final = 48  # three columns, and their copies while runs are joined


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


def run_of_adjacency(facet_code: int, adjacency: Adjacency, lengths: Ids, budget: Budget) -> EdgeRun:
    """The first `lengths` edges of each list."""
    ends = lengths.cumsum()
    budget.check_room(int(ends[-1]) * _BYTES_PER_EDGE)
    origins = np.arange(len(lengths)).repeat(lengths)
    places = np.arange(len(origins)) + (adjacency.starts - ends + lengths)[origins]

    def packed_properties(positions: Ids) -> list[bytes]:
        return [adjacency.properties[place] for place in places[positions].tolist()]

    return EdgeRun(facet_code, origins, adjacency.keys[places], adjacency.ids[places], packed_properties)


def edges_of(vertices: Ids, facets: list[str], runs: list[EdgeRun], direction: Direction) -> Edges:
    if direction == "both":
        runs = [run.without_loops(vertices) if facets[run.facet_code][0] == IN else run for run in runs]
    lengths = [len(run.ids) for run in runs]

    def properties(positions: Ids) -> list[Properties]:
        packed, start = np.empty(len(positions), object), 0
        for run, length in zip(runs, lengths, strict=True):
            inside = (start <= positions) & (positions < start + length)
            packed[inside] = np.array(run.packed_properties(positions[inside] - start), object)
            start += length
        return [unpack_properties(payload) for payload in packed.tolist()]

    codes = (
        np.array([run.facet_code for run in runs], np.int32).repeat(lengths)
        if runs
        else np.empty(0, np.int32)
    )
    origins, neighbours, ids = (
        _joined([run.origins for run in runs]),
        _joined([run.neighbours for run in runs]),
        _joined([run.ids for run in runs]),
    )
    return Edges(origins, neighbours, ids, codes, facets, properties)


def _joined(parts: list[Ids]) -> Ids:
    return parts[0] if len(parts) == 1 else np.concatenate([NO_IDS, *parts])
