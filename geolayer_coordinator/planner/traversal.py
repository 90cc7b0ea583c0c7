"""Recovers from a read's steps and the links which item led to which, for the multi-round latency model."""

from __future__ import annotations

from itertools import pairwise
from typing import Final

import numpy as np

from geolayer.cluster.topology import DCS_MAX
from geolayer_coordinator.planner.problem import Ints, Problem, Requests, spans

_ENTRIES_PER_BATCH: Final = 200_000  # bounds the memory that following their links takes


def find_parents(problem: Problem, reads: Requests) -> Ints:
    """For each entry of `reads`, the entry of an earlier step from which it was reached, or -1.

    That is another item of the same vertex, or a list that links to the vertex. Of several, one
    with the item's home is taken, as the likeliest to be held with it. Links may be a sample of a long
    list, so an item that none explains hangs from the largest item of the step before.

    An index starts a traversal anew, and names vertices of its own home.
    """
    parents = np.full(len(reads.items), -1, np.int64)
    if reads.steps is None or not len(reads.items):
        return parents
    graph = _Graph(problem)
    cuts = np.searchsorted(reads.starts, np.arange(0, len(reads.items), _ENTRIES_PER_BATCH))
    bounds = np.unique(np.append(reads.starts[cuts], len(reads.items)))
    for low, high in pairwise(bounds):
        found = graph.parents(reads.row[low:high], reads.items[low:high], reads.steps[low:high])
        parents[low:high] = np.where(found < 0, -1, found + low)
    return parents


class _Graph:
    def __init__(self, problem: Problem) -> None:
        self._items = items = problem.items
        self._owner = np.arange(len(items)) if items.owner is None else items.owner
        source, target = problem.links.source, self._owner[problem.links.target]
        onward = np.flatnonzero(self._owner[source] != target)
        onward = onward[np.argsort(source[onward], kind="stable")]
        self._starts = np.searchsorted(source[onward], np.arange(len(items) + 1))
        self._targets = target[onward]
        self._is_index = problem.is_index

    def parents(self, row: Ints, item: Ints, step: Ints) -> Ints:
        home = self._items.home
        last = np.zeros(row[-1] - row[0] + 1, np.int64)
        row = row - row[0]
        np.maximum.at(last, row, step)
        leading = np.flatnonzero(step < last[row])
        links, starts = spans(self._starts, item[leading])
        # An offer is an entry and a vertex that it leads to: its own, or one that it lists.
        offerer = np.concatenate([leading, np.repeat(leading, np.diff(starts))])
        vertex = np.concatenate([self._owner[item[leading]], self._targets[links]])
        wanted, slot = np.unique(row * len(home) + self._owner[item], return_inverse=True)
        key = row[offerer] * len(home) + vertex
        at = np.minimum(np.searchsorted(wanted, key), len(wanted) - 1)
        parents = self._guess_in_step_before(row, item, step)
        useful = wanted[at] == key
        for offers in (useful, useful & (home[item[offerer]] == home[vertex])):
            earliest = np.full(len(wanted), np.iinfo(np.int64).max)
            np.minimum.at(
                earliest, at[offers], step[offerer[offers]].astype(np.int64) << 32 | offerer[offers]
            )
            parents = np.where(earliest[slot] >> 32 < step, earliest[slot] & 0xFFFFFFFF, parents)
        return np.where(self._is_index[item], -1, parents)

    def _guess_in_step_before(self, row: Ints, item: Ints, step: Ints) -> Ints:
        stages, stage = np.unique(row << 32 | step, return_inverse=True)
        largest = np.zeros(len(stages), np.int64)
        size = np.minimum(self._items.size_bytes[item].astype(np.int64), 2**31 - 1)
        np.maximum.at(largest, stage, size << 32 | np.arange(len(item)))
        follows = (stage > 0) & (stages[stage - 1] >> 32 == row)
        guess = largest[stage - 1] & 0xFFFFFFFF
        if len(indexes := np.flatnonzero(self._is_index[item])):
            place = stage * DCS_MAX + self._items.home[item]
            indexes = indexes[np.argsort(place[indexes])]
            index = indexes[np.searchsorted(place[indexes], place - DCS_MAX).clip(max=len(indexes) - 1)]
            guess = np.where(place[index] == place - DCS_MAX, index, guess)
        return np.where(follows, guess, -1)
