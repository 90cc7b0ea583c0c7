"""Turns the nodes' inventories and the access log into the planner's arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.control import InventoryPart
from geolayer.cluster.items import (
    KIND_BITS,
    KIND_MASK,
    MEMBERS,
    RECORD,
    ROOT_KIND,
    SEQUENCE_BITS,
    SHARD_SHIFT,
    Ids,
    kind_of_label,
    root_of,
)
from geolayer.cluster.topology import Topology
from geolayer_coordinator.accesses import Accesses, Sample
from geolayer_coordinator.planner.patterns import scramble
from geolayer_coordinator.planner.problem import Flags, Items, Links, Masks, Problem, Requests

SECONDS_PER_DAY: Final = 86_400


@dataclass(frozen=True)
class ItemTable:
    """Numbers the items by facet, then by vertex. The records come first, so vertex i's record is item i."""

    facets: list[str]  # ascending
    vertices: Ids  # ascending
    keys: Ids  # for each item, ascending: its facet's position * len(vertices) + its vertex's position

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def owner(self) -> Ids:
        return self.keys % len(self.vertices)

    @cached_property
    def vertex(self) -> Ids:
        return self.vertices[self.owner]

    @cached_property
    def kind(self) -> Ids:
        return self.vertex >> SEQUENCE_BITS & KIND_MASK

    @cached_property
    def is_root_record(self) -> Flags:
        """Every DC holds these whatever the plan, so they are not the planner's to place."""
        found: Flags = (self.kind == ROOT_KIND) & (self.keys < len(self.vertices))
        return found

    def by_facet(self) -> Iterator[tuple[str, slice]]:
        starts = np.searchsorted(self.keys, np.arange(len(self.facets) + 1) * len(self.vertices)).tolist()
        return zip(self.facets, map(slice, starts, starts[1:]), strict=False)

    def key_of(self, vertices: Ids, facet_codes: NDArray[np.integer[Any]] | int) -> Ids:
        """Negative where the vertex is unknown or the facet's code is -1."""
        positions = _positions(self.vertices, vertices)
        return np.where(positions < 0, -1, np.int64(len(self.vertices)) * facet_codes + positions)

    def find(self, vertices: Ids, facet_codes: NDArray[np.integer[Any]] | int) -> Ids:
        """Item numbers, or -1."""
        return _positions(self.keys, self.key_of(vertices, facet_codes))

    def names(self) -> list[str]:
        """A vertex's id for its record, followed by the facet for a list."""
        return [
            f"{vertex}{facet}".replace("\x1f", ".")
            for facet, span in self.by_facet()
            for vertex in self.vertex[span].tolist()
        ]


@dataclass(frozen=True)
class Model:
    """The graph as the planner sees it."""

    topology: Topology
    table: ItemTable
    items: Items
    links: Links

    @classmethod
    def build(cls, topology: Topology, parts: Sequence[InventoryPart]) -> Model:
        table = _item_table(parts, len(topology))
        code_by_facet = {facet: code for code, facet in enumerate(table.facets)}
        numbers = [table.find(part.vertices, code_by_facet[part.facet]) for part in parts]
        return cls(topology, table, _items(table, parts, numbers), _links(table, parts, numbers))

    def problem(self, sample: Sample, window_days: float, current: Masks | None = None) -> Problem:
        """With the sample's rates held for `window_days`."""
        accesses, weight = sample.accesses, sample.accesses.weight
        writes = accesses.where(accesses.is_write)
        problem = Problem(
            self.topology,
            replace(self.items, created=np.isin(self.table.vertices, _created(writes))[self.table.owner]),
            self._requests(accesses.where(~accesses.is_write)),
            self._requests(writes),
            self.links,
            current,
            count_per_sample=float(weight @ weight / weight.sum()) if len(accesses) else 1.0,
        )
        return problem.scaled(window_days * SECONDS_PER_DAY / sample.observed_s)

    def _requests(self, accesses: Accesses) -> Requests:
        items = self.table.find(accesses.vertices, accesses.codes_in(self.table.facets))
        # The others are deleted, homed in a DC that is down, or held by every DC.
        known = (items >= 0) & ~self.table.is_root_record[items]
        lengths = np.bincount(accesses.rows()[known], minlength=len(accesses))
        requests = Requests(
            np.concatenate([[0], np.cumsum(lengths)]),
            items[known],
            accesses.origin.astype(np.int64),
            accesses.weight,
            np.where(accesses.slo_ms > 0, accesses.slo_ms, np.inf),
            accesses.steps[known].astype(np.int32),
            accesses.part_bytes[known] if accesses.part_bytes.any() else None,
        )
        return _with_repeats_merged(requests.take(np.flatnonzero(lengths)))


def _item_table(parts: Sequence[InventoryPart], dcs: int) -> ItemTable:
    facets = sorted({RECORD, *(part.facet for part in parts)})
    roots = np.array([root_of(shard) for shard in range(dcs)])
    vertices = _distinct([roots, *(part.vertices for part in parts)])
    records = ItemTable(facets, vertices, np.arange(len(vertices)))
    code_by_facet = {facet: code for code, facet in enumerate(facets)}
    keys = [records.key_of(part.vertices, code_by_facet[part.facet]) for part in parts]
    return replace(records, keys=_distinct([records.keys, *keys]))


def _items(table: ItemTable, parts: Sequence[InventoryPart], numbers: Sequence[Ids]) -> Items:
    size_bytes, allowed = np.ones(len(table), np.int64), np.zeros(len(table), np.uint64)
    for part, items in zip(parts, numbers, strict=True):
        size_bytes[items], allowed[items] = np.maximum(part.size_bytes, 1), part.allowed_masks
    allowed[table.is_root_record] = 0
    _, group = np.unique(table.keys // len(table.vertices) << KIND_BITS | table.kind, return_inverse=True)
    return Items(table.vertex >> SHARD_SHIFT, size_bytes, allowed, group, table.owner)


def _links(table: ItemTable, parts: Sequence[InventoryPart], numbers: Sequence[Ids]) -> Links:
    """From each vertex to its lists, and from each list to the vertices that it leads to."""
    lists = np.arange(len(table.vertices), len(table))
    lists = lists[table.kind[lists] != ROOT_KIND]  # a root's lists are not reached by way of its record
    sources, targets = [table.owner[lists]], [lists]
    for part, items in zip(parts, numbers, strict=True):
        if len(part.link_targets):
            reached = _positions(table.vertices, part.link_targets)
            sources.append(np.repeat(items, part.link_counts)[reached >= 0])
            targets.append(reached[reached >= 0])
    return Links(np.concatenate(sources), np.concatenate(targets))


def _created(writes: Accesses) -> Ids:
    """The vertices that were written along with their first label's member list, as a new vertex is."""
    kind_by_code = [kind_of_label(facet[1:]) if facet[:1] == MEMBERS else -1 for facet in writes.facets]
    member_kind = np.array(kind_by_code, np.int64)[writes.facet_codes]
    is_record = np.array([facet == RECORD for facet in writes.facets], np.bool_)[writes.facet_codes]
    # The request, the shard and the kind in one number. A member list belongs to a root, whose kind is 0.
    marks = writes.rows() << 32 | writes.vertices >> SEQUENCE_BITS
    created: Ids = writes.vertices[is_record & np.isin(marks, (marks | member_kind)[member_kind >= 0])]
    return created


def _with_repeats_merged(requests: Requests) -> Requests:
    """Equal requests are found by a 64-bit fingerprint. A collision would only blur two counts."""
    if not len(requests):
        return requests
    assert requests.steps is not None
    touches = scramble(requests.items << 16 | requests.steps)
    if requests.part_bytes is not None:
        touches = scramble(touches + requests.part_bytes.astype(np.uint64))
    context = scramble(scramble(requests.slo_ms.view(np.uint64)) + requests.origin.astype(np.uint64))
    fingerprints = np.add.reduceat(touches, requests.starts[:-1]) + context
    _, firsts, merged = np.unique(fingerprints, return_index=True, return_inverse=True)
    return replace(requests.take(firsts), count=np.bincount(merged, requests.count).astype(np.float64))


def _distinct(arrays: Sequence[Ids]) -> Ids:
    values = np.sort(np.concatenate(arrays))
    distinct: Ids = values[np.append(True, values[1:] != values[:-1])]
    return distinct


def _positions(ascending: Ids, values: Ids) -> Ids:
    """Where each of `values` is in `ascending`, or -1."""
    positions = np.minimum(np.searchsorted(ascending, values), len(ascending) - 1)
    return np.where(ascending[positions] == values, positions, -1)
