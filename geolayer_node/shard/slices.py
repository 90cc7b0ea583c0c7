"""Cuts a large commit into slices, each of which holds the store's lock for some milliseconds."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Final

import numpy as np

from geolayer_node.storage.changes import Change, ListChange, RecordChange

SLICE_WEIGHT_MAX: Final = 1024  # an entry of a list weighs 1, and so does a KiB of properties
_ITEM_WEIGHT: Final = 4


def weight_of(change: Change) -> int:
    if isinstance(change, RecordChange):
        return _ITEM_WEIGHT + (len(change.payload) >> 10)
    entries = len(change.added_ids) + len(change.removed_ids)
    return _ITEM_WEIGHT + entries + (sum(map(len, change.added_properties)) >> 10)


def is_one_slice(changes: list[Change]) -> bool:
    return len(changes) <= SLICE_WEIGHT_MAX and sum(map(weight_of, changes)) <= SLICE_WEIGHT_MAX


def cut(changes: list[Change]) -> list[Change]:
    """The same changes in small pieces. A vertex's record exists for as long as its lists are changing."""
    written: list[Change] = []
    pieces: list[Change] = []
    deleted: list[Change] = []
    for change in changes:
        if isinstance(change, RecordChange):
            (written if change.payload else deleted).append(change)
        elif weight_of(change) <= SLICE_WEIGHT_MAX:
            pieces.append(change)
        else:
            pieces += _pieces(change)
    return written + pieces + deleted


def slice_end(changes: list[Change], start: int) -> int:
    """Two pieces of one list are never in one slice, since a list takes one change for each log offset."""
    weight, previous = 0, None
    for position in range(start, len(changes)):
        change = changes[position]
        weight += weight_of(change)
        item = change.vertex, change.facet
        if position > start and (weight > SLICE_WEIGHT_MAX or item == previous):
            return position
        previous = item
    return len(changes)


def _pieces(change: ListChange) -> Iterator[ListChange]:
    """By key, so that each touches few chunks. An entry that is replaced goes and comes in one piece."""
    removals, properties = len(change.removed_ids), change.added_properties
    keys = np.concatenate([change.removed_keys, change.added_keys])
    ids = np.concatenate([change.removed_ids, change.added_ids])
    weights = np.ones(len(keys))
    if properties:
        weights[removals:] += np.fromiter(map(len, properties), np.int64) / 1024
    order = np.lexsort((ids, keys))
    numbers = (weights[order].cumsum() - 1) // SLICE_WEIGHT_MAX
    starts = np.flatnonzero(numbers[1:] != numbers[:-1]) + 1
    before, after = order[starts - 1], order[starts]
    starts -= (keys[before] == keys[after]) & (ids[before] == ids[after])
    for start, end in pairwise(sorted({0, *starts.tolist(), len(order)})):
        some = order[start:end]
        removed, added = some[some < removals], some[some >= removals]
        own = [properties[each] for each in (added - removals).tolist()] if properties else []
        yield ListChange(
            change.vertex, change.facet, keys[added], ids[added], own, keys[removed], ids[removed]
        )
