"""One running value for each group, as sum, min and max keep it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import Ids
from geolayer.plumbing.budget import Budget
from geolayer.values import Value
from geolayer_node.cypher.running.columns import NO_IDS, Column, Mask, column_of, values_of
from geolayer_node.cypher.running.kernels import magnitude
from geolayer_node.cypher.semantics.comparison import order_key
from geolayer_node.cypher.semantics.model import INTEGER_MAX, INTEGER_MIN, NUMBERS
from geolayer_node.cypher.semantics.operators import add


class Folding(NamedTuple):
    combine: Callable[[Value, Value], Value]
    ufunc: np.ufunc  # does the same to numbers of one type
    neutral_integer: int
    neutral_float: float


def _add_unbounded(total: Value, value: Value) -> Value:
    return total + value if type(total) in NUMBERS and type(value) in NUMBERS else add(total, value)


SUM: Final = Folding(add, np.add, 0, -0.0)
UNBOUNDED_SUM: Final = SUM._replace(combine=_add_unbounded)
LEAST: Final = Folding(partial(min, key=order_key), np.fmin, INTEGER_MAX, np.nan)  # NaN is the greatest
GREATEST: Final = Folding(partial(max, key=order_key), np.maximum, INTEGER_MIN, -np.inf)


class Totals:
    """Numbers of one type are folded in an array, row after row, so batches' sizes never change a sum."""

    def __init__(self, folding: Folding, budget: Budget) -> None:
        self._folding, self._budget = folding, budget
        self._earlier: list[Value] = []  # the totals of the rows before those in `_numbers`
        self._numbers: NDArray[Any] = NO_IDS
        self._filled: Mask = np.zeros(0, np.bool_)
        self._reach = 0  # no sum in `_numbers` is further from zero

    def add(self, groups: Ids, column: Column, group_count: int) -> None:
        if isinstance(column, np.ndarray) and column.dtype.kind in "if":
            may_overflow = column.dtype.kind == "i" and self._folding.ufunc is np.add
            reach = magnitude(column) * len(column) if may_overflow else 0
            if column.dtype != self._numbers.dtype or self._reach + reach > INTEGER_MAX:
                self._spill()
            if reach <= INTEGER_MAX:
                self._reach += reach
                self._add_numbers(groups, column, group_count)
                return
        self._spill()
        self._add_values(groups, values_of(column, len(groups)))

    def finish(self, group_count: int) -> NDArray[Any] | list[Value]:
        """None for a group that had no value."""
        if not self._earlier and len(self._numbers) == group_count and self._filled.all():
            return self._numbers
        self._spill()
        return self._earlier + [None] * (group_count - len(self._earlier))

    def column(self, group_count: int, empty: Value) -> Column:
        totals = self.finish(group_count)
        if isinstance(totals, np.ndarray):
            return totals
        return column_of([empty if total is None else total for total in totals])

    def _add_numbers(self, groups: Ids, numbers: NDArray[Any], group_count: int) -> None:
        folding = self._folding
        if new := group_count - len(self._numbers):
            neutral = folding.neutral_integer if numbers.dtype.kind == "i" else folding.neutral_float
            self._numbers = np.concatenate((self._numbers, np.full(new, neutral, numbers.dtype)))
            self._filled = np.concatenate((self._filled, np.zeros(new, np.bool_)))
        self._filled[groups] = True
        with np.errstate(all="ignore"):
            folding.ufunc.at(self._numbers, groups, numbers)

    def _spill(self) -> None:
        if len(self._numbers):
            groups = self._filled.nonzero()[0]
            self._add_values(groups, self._numbers[groups].tolist())
            self._numbers, self._filled, self._reach = NO_IDS, self._filled[:0], 0

    def _add_values(self, groups: Ids, values: list[Value]) -> None:
        totals, combine = self._earlier, self._folding.combine
        totals += [None] * (int(groups.max()) + 1 - len(totals))
        for group, value in zip(groups.tolist(), values, strict=True):
            if type(value) is list:
                self._budget.check()
            totals[group] = value if totals[group] is None else combine(totals[group], value)
