"""Aggregate functions. Each takes in rows with their group numbers, and gives one value for each group."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Final

import numpy as np

from geolayer.cluster.items import Ids
from geolayer.values import Value
from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault, argument_fault
from geolayer_node.cypher.limits import BATCH_ROWS
from geolayer_node.cypher.running.columns import (
    Batch,
    Column,
    column_of,
    in_batches,
    null_mask,
    size_in_bytes,
    take,
    values_of,
)
from geolayer_node.cypher.running.context import Buffer, Operator, Run
from geolayer_node.cypher.running.expressions import Compiler, check_types
from geolayer_node.cypher.running.kernels import magnitude
from geolayer_node.cypher.running.keys import Groups
from geolayer_node.cypher.running.loops import column_of_lists, gather_lists
from geolayer_node.cypher.semantics.comparison import order_key
from geolayer_node.cypher.semantics.functions import AGGREGATES
from geolayer_node.cypher.semantics.model import INTEGER_MAX, NUMBERS
from geolayer_node.cypher.semantics.operators import add, divide
from geolayer_node.cypher.syntax import tree


class _Accumulator(ABC):
    def __init__(self, run: Run) -> None:
        self.run = run

    @abstractmethod
    def add(self, groups: Ids, arguments: Sequence[Column], group_count: int) -> None:
        """The first argument is never null."""

    @abstractmethod
    def finish(self, group_count: int) -> Column: ...


class _Count(_Accumulator):
    counts: Ids = np.zeros(0, np.int64)

    def add(self, groups: Ids, arguments: Sequence[Column], group_count: int) -> None:
        self.counts = self.finish(group_count) + np.bincount(groups, minlength=group_count)

    def finish(self, group_count: int) -> Ids:
        return np.concatenate((self.counts, np.zeros(group_count - len(self.counts), np.int64)))


class _Fold(_Accumulator):
    """Keeps one running value for each group. Numeric columns are first reduced by numpy."""

    def __init__(
        self, combine: Callable[[Value, Value], Value], ufunc: np.ufunc, empty: Value, run: Run
    ) -> None:
        super().__init__(run)
        self.combine, self.ufunc, self.empty = combine, ufunc, empty
        self.totals: list[Value] = []

    def add(self, groups: Ids, arguments: Sequence[Column], group_count: int) -> None:
        column = arguments[0]
        if isinstance(column, np.ndarray) and len(column) > 2 * group_count and self._is_exact(column):
            order = groups.argsort(kind="stable")
            starts = np.diff(groups[order], prepend=-1).nonzero()[0]
            with np.errstate(all="ignore"):
                groups, column = groups[order[starts]], self.ufunc.reduceat(column[order], starts)
        totals, combine = self.totals, self.combine
        totals += [None] * (group_count - len(totals))
        for group, value in zip(groups.tolist(), values_of(column, len(groups)), strict=True):
            if type(value) is list:
                self.run.budget.check()
            totals[group] = value if totals[group] is None else combine(totals[group], value)

    def _is_exact(self, column: Any) -> bool:
        if column.dtype.kind == "i":
            return self.ufunc is not np.add or magnitude(column) * len(column) <= INTEGER_MAX
        return bool(column.dtype.kind == "f")

    def finish(self, group_count: int) -> Column:
        totals = self.totals + [None] * (group_count - len(self.totals))
        return column_of([self.empty if total is None else total for total in totals])


def _add_unbounded(total: Value, value: Value) -> Value:
    return total + value if type(total) in NUMBERS and type(value) in NUMBERS else add(total, value)


class _Mean(_Accumulator):
    def __init__(self, run: Run) -> None:
        self.sum, self.count = _Fold(_add_unbounded, np.add, None, run), _Count(run)

    def add(self, groups: Ids, arguments: Sequence[Column], group_count: int) -> None:
        self.sum.add(groups, arguments, group_count)
        self.count.add(groups, arguments, group_count)

    def finish(self, group_count: int) -> Column:
        pairs = zip(self.sum.totals, self.count.finish(group_count).tolist(), strict=False)
        means = [divide(total, float(count)) if count else None for total, count in pairs]
        return column_of(means + [None] * (group_count - len(means)))


class _Collect(_Accumulator):
    """Keeps every value, and applies `summarise`, if given, to each group's list."""

    def __init__(self, summarise: Callable[..., Value] | None, run: Run) -> None:
        super().__init__(run)
        self.summarise = summarise
        self.parts: list[tuple[Ids, Column]] = []
        self.settings: dict[int, Value] = {}  # each group's second argument
        self.charged_bytes = 0

    def add(self, groups: Ids, arguments: Sequence[Column], group_count: int) -> None:
        size_bytes = groups.nbytes + size_in_bytes(arguments[0])
        self.run.budget.charge(size_bytes)
        self.charged_bytes += size_bytes
        self.parts.append((groups, arguments[0]))
        for setting in arguments[1:]:
            self.settings.update(zip(groups.tolist(), values_of(setting, len(groups)), strict=True))

    def finish(self, group_count: int) -> Column:
        lists = gather_lists(self.parts, group_count, self.run)
        self.run.budget.charge(-self.charged_bytes)
        self.parts = []
        if self.summarise is None:
            return column_of_lists(lists, self.run)
        return column_of(
            [self.summarise(values, self.settings.get(group)) for group, values in enumerate(lists)]
        )


def _deviation(correction: int, values: list[float], _: None) -> float:
    if len(values) < 2:
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.std(np.array(values, np.float64), ddof=correction))


def _percentile(continuous: bool, values: list[float], share: Value) -> Value:
    if not values:
        return None
    if type(share) not in NUMBERS or not 0 <= share <= 1:
        raise argument_fault("a percentile must be a number from 0 to 1.", "NumberOutOfRange")
    values = sorted(values, key=order_key)
    if not continuous:
        return values[max(0, math.ceil(share * len(values)) - 1)]
    place = share * (len(values) - 1)
    below, above = values[math.floor(place)], values[math.ceil(place)]
    return float(below if below == above else below + (above - below) * (place % 1))


_ACCUMULATORS: Final[dict[str, Callable[[Run], _Accumulator]]] = {
    "#rows": _Count,
    "count": _Count,
    "sum": partial(_Fold, add, np.add, 0),
    "min": partial(_Fold, partial(min, key=order_key), np.fmin, None),  # NaN is the greatest number
    "max": partial(_Fold, partial(max, key=order_key), np.maximum, None),
    "avg": _Mean,
    "collect": partial(_Collect, None),
    "stdev": partial(_Collect, partial(_deviation, 1)),
    "stdevp": partial(_Collect, partial(_deviation, 0)),
    "percentilecont": partial(_Collect, partial(_percentile, True)),
    "percentiledisc": partial(_Collect, partial(_percentile, False)),
}


class _Aggregation:
    """One aggregate of one run. It drops nulls and, for DISTINCT, repeats."""

    def __init__(self, call: tree.Call, run: Run) -> None:
        self.call = call
        self.accumulator = _ACCUMULATORS[call.name](run)
        self.seen = Groups(run.budget)

    def add(self, groups: Ids, arguments: list[Column], group_count: int) -> None:
        if arguments and (nulls := null_mask(arguments[0], len(groups))).any():
            rows = (~nulls).nonzero()[0]
            groups, arguments = groups[rows], [take(argument, rows) for argument in arguments]
        if self.call.distinct and len(groups):
            rows = self.seen.assign([arguments[0], groups], len(groups))[1]
            groups, arguments = groups[rows], [take(argument, rows) for argument in arguments]
        if len(groups):
            self._check(arguments)
            self.accumulator.add(groups, arguments, group_count)

    def _check(self, arguments: list[Column]) -> None:
        if self.call.name in ("#rows", "count", "collect", "min", "max"):
            return
        column = arguments[0]
        if not isinstance(column, np.ndarray) or column.dtype.kind not in "if":
            kinds = set(map(type, values_of(column, 1)))
            check_types(self.call.name, AGGREGATES[self.call.name].accepted(0), kinds)

    def finish(self, group_count: int) -> Column:
        self.seen.release()
        return self.accumulator.finish(group_count)


def aggregate(step: steps.Aggregate, compiler: Compiler) -> Operator:
    keys = [compiler.compile(key) for key in step.keys.values()]
    arguments = [[compiler.compile(a) for a in call.arguments] for call in step.aggregates.values()]

    def absorb(batch: Batch, groups: Groups, aggregations: list[_Aggregation], run: Run) -> None:
        numbers, _ = groups.assign([key(batch, run) for key in keys], batch.size)
        for aggregation, evaluators in zip(aggregations, arguments, strict=True):
            try:
                aggregation.add(numbers, [evaluate(batch, run) for evaluate in evaluators], groups.count)
            except Fault as fault:
                fault.place(aggregation.call.at)
                raise

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        groups, buffer = Groups(run.budget), Buffer(run.budget)
        aggregations = [_Aggregation(call, run) for call in step.aggregates.values()]
        for batch in batches:
            buffer.add(batch)
            # Numbering costs as much as the keys known so far, so it waits for as many new rows.
            if buffer.rows >= max(BATCH_ROWS, groups.count, *(each.seen.count for each in aggregations)):
                absorb(buffer.drain(), groups, aggregations, run)
        if buffer.rows:
            absorb(buffer.drain(), groups, aggregations, run)
        groups.release()
        if count := groups.count if keys else 1:
            columns = [*groups.keys, *(aggregation.finish(count) for aggregation in aggregations)]
            yield from in_batches(
                Batch(count, dict(zip((*step.keys, *step.aggregates), columns, strict=True)))
            )

    return operator
