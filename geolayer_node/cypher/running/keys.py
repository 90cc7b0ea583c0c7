"""Grouping, joining and ranking, on integer codes wherever the values allow."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import Ids
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher.limits import BATCH_ROWS
from geolayer_node.cypher.running.columns import (
    NULL_ID,
    Column,
    EdgesAt,
    Same,
    Vertices,
    concatenate,
    identities,
    objects,
    size_in_bytes,
    take,
    values_of,
)
from geolayer_node.cypher.running.ranking import numbered, ranked, strides
from geolayer_node.cypher.semantics.comparison import SELF_KEYED, group_key, order_key
from geolayer_node.cypher.semantics.model import CONTAINERS

_SMALL: Final = 48  # below this many rows, a dict beats numpy's fixed costs
_SHARED_ROWS_MIN: Final = 4096
_SAMPLE_ROWS: Final = 512
_TABLE_CELLS_MAX: Final = 1 << 21
_TABLE_CELLS_PER_ROW: Final = 256


def factorize(numbers: Ids) -> tuple[Ids, Ids]:
    """Each row's group, numbered by first appearance, and each group's first row."""
    size = len(numbers)
    if size <= _SMALL:
        seen: dict[int, int] = {}
        leaders = [seen.setdefault(number, row) for row, number in enumerate(numbers.tolist())]
        firsts = np.array(list(seen.values()), np.int64)
        return firsts.searchsorted(leaders), firsts
    lowest = int(numbers.min())
    cells = int(numbers.max()) - lowest + 1
    if cells <= max(size, min(size * _TABLE_CELLS_PER_ROW, _TABLE_CELLS_MAX)):
        return _factorize_by_table(numbers - lowest, cells)
    return _factorize_by_sorting(numbers)


def _factorize_by_table(numbers: Ids, cells: int) -> tuple[Ids, Ids]:
    rows, table = np.arange(len(numbers)), np.empty(cells, np.int64)
    table[numbers] = len(numbers)
    np.minimum.at(table, numbers, rows)
    firsts = (table[numbers] == rows).nonzero()[0]
    table[numbers[firsts]] = rows[: len(firsts)]
    return table[numbers], firsts


def _factorize_by_sorting(numbers: Ids) -> tuple[Ids, Ids]:
    size, order = len(numbers), numbers.argsort()
    ordered = numbers[order]
    opens = np.empty(size, np.bool_)
    opens[0] = True
    np.not_equal(ordered[1:], ordered[:-1], out=opens[1:])
    starts = opens.nonzero()[0]
    if len(starts) == size:
        return np.arange(size), np.arange(size)
    firsts = np.minimum.reduceat(order, starts)
    by_appearance = firsts.argsort()
    renumbered = np.empty(len(starts), np.int64)
    renumbered[by_appearance] = np.arange(len(starts))
    groups = np.empty(size, np.int64)
    groups[order] = renumbered[opens.cumsum() - 1]
    return groups, firsts[by_appearance]


def _kinds(values: list[Any], budget: Budget) -> set[type]:
    return {kind for some in strides(values, budget) for kind in set(map(type, some))}


def _numbered_by(key: Any, values: list[Any], kinds: set[type], budget: Budget) -> tuple[Ids, list[Any]]:
    """As `numbered`. Lists and maps may be large and shared by many rows, so each is keyed once."""
    if CONTAINERS.isdisjoint(kinds):
        return numbered([key(value) for value in values], budget)
    by_identity, firsts = factorize(identities(objects(values)))
    numbers: dict[Any, int] = {}
    codes = []
    for row in firsts.tolist():
        budget.check()
        codes.append(numbers.setdefault(order_key(values[row]), len(numbers)))
    return np.array(codes, np.int64)[by_identity], list(numbers)


def _codes(column: Column, size: int, budget: Budget) -> Ids:
    """Numbers that are equal where the values are equivalent."""
    if isinstance(column, Vertices | EdgesAt):
        return column.ids
    if isinstance(column, Same):
        return np.zeros(size, np.int64)
    if column.dtype.kind in "ib":
        return column.astype(np.int64, copy=False)
    if column.dtype.kind == "f":
        return np.where(np.isnan(column), np.nan, column + 0.0).view(np.int64)  # one NaN, and one zero
    if size >= _SHARED_ROWS_MIN and (shared := _shared_objects(column)) is not None:
        return _codes_of_values(column[shared[1]].tolist(), budget)[shared[0]]
    return _codes_of_values(column.tolist(), budget)


def _shared_objects(column: NDArray[Any]) -> tuple[Ids, Ids] | None:
    """If a sample shows few different objects: each row's number among them, and a row that holds each."""
    held = identities(column)
    sample = held[:: 1 + len(held) // _SAMPLE_ROWS]
    known = np.unique(sample)
    if 2 * len(known) > len(sample):
        return None
    numbers = known.searchsorted(held)
    if (unknown := known.take(numbers, mode="clip") != held).any():
        known = np.union1d(known, held[unknown])
        numbers = known.searchsorted(held)
    rows = np.empty(len(known), np.int64)
    rows[numbers] = np.arange(len(held))
    return numbers, rows


def _codes_of_values(values: list[Any], budget: Budget) -> Ids:
    if SELF_KEYED.issuperset(kinds := _kinds(values, budget)):
        return numbered(values, budget)[0]
    return _numbered_by(group_key, values, kinds, budget)[0]


def group_rows(columns: Sequence[Column], size: int, budget: Budget) -> tuple[Ids, Ids]:
    """As `factorize`, for rows of any values."""
    varying = [column for column in columns if not isinstance(column, Same)]
    if not varying or size == 1:
        return np.zeros(size, np.int64), np.zeros(1, np.int64)
    groups, firsts = factorize(_codes(varying[0], size, budget))
    for column in varying[1:]:
        if len(firsts) == size:
            break
        codes = _codes(column, size, budget)
        if not np.array_equal(codes[firsts][groups], codes):  # else the earlier columns determine this one
            groups, firsts = factorize(groups * size + factorize(codes)[0])
    return groups, firsts


class Groups:
    """Numbers the distinct keys of a stream of rows. Each call costs as much as the keys known and new."""

    def __init__(self, budget: Budget) -> None:
        self.keys: list[Column] = []
        self.count = 0
        self._budget = budget
        self._charged_bytes = 0

    def assign(self, columns: Sequence[Column], size: int) -> tuple[Ids, Ids]:
        """Each row's group, and the rows that open a new one."""
        known = self.count
        if known:
            columns = [
                concatenate([(old, known), (new, size)]) for old, new in zip(self.keys, columns, strict=True)
            ]
            self._charge(6 * sum(map(size_in_bytes, self.keys)))  # sorting them takes several copies
        groups, firsts = group_rows(columns, known + size, self._budget)
        self.keys, self.count = [take(column, firsts) for column in columns], len(firsts)
        return groups[known:], firsts[known:] - known

    def release(self) -> None:
        self._charge(0)

    def _charge(self, size_bytes: int) -> None:
        self._budget.charge(size_bytes - self._charged_bytes)
        self._charged_bytes = size_bytes


def spread(counts: Ids) -> Iterator[tuple[Ids, Ids]]:
    """Repeats row i `counts[i]` times, a batch at a time: the rows, and the number of each repetition."""
    ends = counts.cumsum()
    starts = ends - counts
    total = int(ends[-1]) if len(ends) else 0
    for low in range(0, total, BATCH_ROWS):
        high = min(total, low + BATCH_ROWS)
        inside = counts if total <= BATCH_ROWS else ends.clip(low, high) - starts.clip(low, high)
        rows = np.arange(len(counts)).repeat(inside)
        yield rows, np.arange(low, high) - starts[rows]


def join(row_groups: Ids, item_groups: Ids, group_count: int) -> Iterator[tuple[Ids, Ids]]:
    """Every pair of a row and an item in the same group, in the order of the rows."""
    order = item_groups.argsort(kind="stable")
    counts = np.bincount(item_groups, minlength=group_count)
    starts = (counts.cumsum() - counts)[row_groups]
    for rows, repetitions in spread(counts[row_groups]):
        yield rows, order[starts[rows] + repetitions]


def join_pairs(row_groups: Ids, row_ends: Ids, item_groups: Ids, item_ends: Ids) -> Iterator[tuple[Ids, Ids]]:
    """As `join`, where a row and an item must also agree on a vertex."""
    ends = np.sort(row_ends[factorize(row_ends)[1]])
    places = ends.searchsorted(item_ends).clip(max=len(ends) - 1)
    items = (ends[places] == item_ends).nonzero()[0]
    if not len(items):
        return
    row_keys = row_groups * len(ends) + ends.searchsorted(row_ends)
    groups, firsts = factorize(np.concatenate((row_keys, item_groups[items] * len(ends) + places[items])))
    for rows, found in join(groups[: len(row_keys)], groups[len(row_keys) :], len(firsts)):
        yield rows, items[found]


def ranks(column: Column, size: int, budget: Budget, *, descending: bool) -> NDArray[Any]:
    """Numbers that sort as the values should."""
    numbers: NDArray[Any]
    if isinstance(column, Same):
        return np.zeros(size, np.int64)
    if isinstance(column, Vertices | EdgesAt):
        numbers = np.where(column.ids == NULL_ID, np.iinfo(np.int64).max, column.ids)
    elif column.dtype.kind in "ib":
        numbers = column
    elif column.dtype.kind == "f" and not np.isnan(column).any():
        return -column if descending else column
    else:
        values = values_of(column, size)
        if (kinds := _kinds(values, budget)) in ({str}, {int}):
            codes, distinct = numbered(values, budget)
        else:
            codes, distinct = _numbered_by(order_key, values, kinds, budget)
        numbers = ranked(distinct, budget)[codes]
    return ~numbers if descending else numbers


def leading_strings(column: Column, top: int, budget: Budget, *, descending: bool) -> Ids | None:
    """The rows that can be among the first `top`, found without a sort. None unless all hold strings."""
    if not isinstance(column, np.ndarray) or type(column[0]) is not str:
        return None
    if _kinds(values := column.tolist(), budget) != {str}:
        return None
    last = (heapq.nlargest if descending else heapq.nsmallest)(top, values)[-1]
    bound = np.array(last, object)  # a numpy string would drop trailing NUL characters
    return np.flatnonzero(column >= bound if descending else column <= bound)


def split_by_row(values: list[Any], rows: Ids, size: int) -> list[list[Any]]:
    """The values of each of `size` rows, given the row of each value."""
    if size == 1:
        return [values]
    if (rows[1:] < rows[:-1]).any():
        values = list(map(values.__getitem__, rows.argsort(kind="stable").tolist()))
    ends = np.bincount(rows, minlength=size).cumsum().tolist()
    return [values[start:end] for start, end in zip([0, *ends], ends, strict=False)]
