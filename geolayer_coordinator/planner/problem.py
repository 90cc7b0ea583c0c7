"""What the planner is given. Items and DCs are numbered from 0; a set of DCs is a 64-bit mask."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.topology import Topology

Ints: TypeAlias = NDArray[np.integer[Any]]
Floats: TypeAlias = NDArray[np.floating[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Masks: TypeAlias = NDArray[np.uint64]


def bit(dc: int | Ints) -> Any:
    """The mask of one DC, or of each."""
    return np.uint64(1) << np.asarray(dc).astype(np.uint64)


def has(masks: Masks, dc: int | Ints) -> Flags:
    found: Flags = (masks & bit(dc)) != 0
    return found


def spans(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The positions of the entries in some rows of a CSR structure, and the starts of those rows in them."""
    lengths = starts[rows + 1] - starts[rows]
    packed = np.concatenate([[0], np.cumsum(lengths)])
    return np.arange(packed[-1]) + np.repeat(starts[rows] - packed[:-1], lengths), packed


def _ratio(above: NDArray[Any], below: NDArray[Any], otherwise: Floats | float) -> Floats:
    return np.where(below > 0, above / np.where(below > 0, below, 1), otherwise)


@dataclass(frozen=True)
class Items:
    """One value for each item in every array."""

    home: Ints
    size_bytes: Ints
    allowed: Masks | None = None  # the DCs that may store it; by default all. Its home always may.
    group: Ints | None = None  # from 0; items of a group are expected to be used alike
    owner: Ints | None = None  # the vertex record that a list or an edge belongs to; a record's own number
    created: Flags | None = None  # made while the log was taken, so that more like it will come

    def __len__(self) -> int:
        return len(self.home)


@dataclass(frozen=True)
class Links:
    """Where a traversal can go: from a vertex to its lists or edges, and from those to their vertices."""

    source: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    target: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    weight: Floats | None = None  # how often it was followed; by default that of its less read end

    def __len__(self) -> int:
        return len(self.source)


class Request(NamedTuple):
    """One row of `Requests`."""

    origin: int
    items: Sequence[int] | Ints
    times: float = 1.0
    slo_ms: float = math.inf
    steps: Sequence[int] | Ints | None = None


@dataclass(frozen=True)
class Requests:
    """Reads or writes in CSR form. Request r touches `items[starts[r]:starts[r + 1]]`, each item once."""

    starts: Ints
    items: Ints
    origin: Ints
    count: Floats  # how many times it is made in the window
    slo_ms: Floats  # inf if it has none
    steps: Ints | None = None  # beside `items`: an item is asked for once those of lower steps are there
    part_bytes: Ints | None = None  # beside `items`: how much of the item is read or written; 0: all

    def __len__(self) -> int:
        return len(self.origin)

    @classmethod
    def of(cls, requests: Iterable[Request] = ()) -> Requests:
        rows = list(requests)
        none = [np.zeros(0, np.int64)]
        steps = None
        if any(row.steps is not None for row in rows):
            each = (np.zeros(len(row.items)) if row.steps is None else row.steps for row in rows)
            steps = np.concatenate([np.asarray(part, np.int32) for part in each])
        return cls(
            np.cumsum([0, *(len(row.items) for row in rows)]),
            np.concatenate(none + [np.asarray(row.items, np.int64) for row in rows]),
            np.array([row.origin for row in rows], np.int64),
            np.array([row.times for row in rows], np.float64),
            np.array([row.slo_ms for row in rows], np.float64),
            steps,
        )

    @cached_property
    def row(self) -> Ints:
        """Beside `items`: the request that each entry belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def take(self, rows: Ints) -> Requests:
        entries, starts = spans(self.starts, rows)
        optional = (None if each is None else each[entries] for each in (self.steps, self.part_bytes))
        return Requests(
            starts, self.items[entries], self.origin[rows], self.count[rows], self.slo_ms[rows], *optional
        )

    def at(self, dc: int) -> Requests:
        return self.take(np.flatnonzero(self.origin == dc))

    def sum_by_request(self, by_entry: NDArray[Any]) -> Floats:
        return np.bincount(self.row, by_entry, len(self)).astype(np.float64, copy=False)

    def count_by_item(self, items: int) -> Floats:
        return np.bincount(self.items, self.count[self.row], items).astype(np.float64, copy=False)


@dataclass(frozen=True)
class Problem:
    """A planning task. Counts cover `Settings.window_days`: scale those of a shorter log up to it."""

    topology: Topology
    items: Items
    reads: Requests
    writes: Requests = field(default_factory=Requests.of)
    links: Links = field(default_factory=Links)
    current: Masks | None = None  # the holders now; moving away from them has a cost
    # The count that one logged request stands for, which says how much evidence the log is.
    # By default it is taken from the smaller counts.
    count_per_sample: float | None = None

    @property
    def dcs(self) -> int:
        return len(self.topology)

    def scaled(self, factor: float) -> Problem:
        """For counts as they were observed, in a time `factor` times shorter than the window."""
        return replace(
            self,
            reads=replace(self.reads, count=self.reads.count * factor),
            writes=replace(self.writes, count=self.writes.count * factor),
            count_per_sample=(self.count_per_sample or 1.0) * factor,
        )

    def moved_bytes(self, requests: Requests) -> Ints:
        """For each entry of `requests`, the bytes that travel if its item is elsewhere."""
        size, part = self.items.size_bytes[requests.items], requests.part_bytes
        return size if part is None else np.where(part > 0, np.minimum(part, size), size)

    def usual_bytes(self, requests: Requests) -> Floats | Ints:
        """For each item, the mean of `moved_bytes`. One that `requests` lack is like its group."""
        size = self.items.size_bytes
        if requests.part_bytes is None:
            return size
        group = np.zeros(len(size), np.int64) if self.items.group is None else self.items.group
        times = requests.count_by_item(len(size))
        moved = np.bincount(
            requests.items, requests.count[requests.row] * self.moved_bytes(requests), len(size)
        )
        share = _ratio(np.bincount(group, moved), np.bincount(group, times * size), 1.0)
        return _ratio(moved, times, size * share[group])

    @cached_property
    def read_bytes(self) -> Floats | Ints:
        return self.usual_bytes(self.reads)

    @cached_property
    def sample_count(self) -> float:
        """`count_per_sample`, or else the count that the rarest tenth of the requests have."""
        counts = np.concatenate([self.reads.count, self.writes.count])
        counts = counts[counts > 0]
        return self.count_per_sample or (
            float(np.quantile(counts, 0.1, method="lower")) if len(counts) else 1
        )

    @cached_property
    def homes(self) -> Masks:
        masks: Masks = bit(self.items.home)
        return masks

    @cached_property
    def allowed(self) -> Masks:
        everywhere = np.uint64((1 << self.dcs) - 1)
        given = everywhere if self.items.allowed is None else self.items.allowed & everywhere
        return self.homes | given

    @cached_property
    def is_index(self) -> Flags:
        """The lists that no link leads to, not even from their owner."""
        numbers = np.arange(len(self.items))
        found: Flags = numbers != (numbers if self.items.owner is None else self.items.owner)
        found[self.links.target] = False
        return found

    @cached_property
    def ties(self) -> Ints | None:
        """[a, b]: the links from items homed in DC a to those in DC b, or None if links are unknown."""
        if not len(self.links):
            return None
        home = self.items.home
        pairs = home[self.links.source].astype(np.int64) * self.dcs + home[self.links.target]
        return np.bincount(pairs, minlength=self.dcs**2).reshape(self.dcs, self.dcs)
