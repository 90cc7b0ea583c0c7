"""Aggregate functions. Each takes in rows with their group numbers, and gives one value for each group."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Final, cast

import numpy as np

from geolayer.cluster.items import Ids
from geolayer.values import Value
from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault, argument_fault
from geolayer_node.cypher.limits import BATCH_ROWS
from geolayer_node.cypher.running import folds
from geolayer_node.cypher.running.columns import (
    NULLS,
    Batch,
    Column,
    EdgesAt,
    Same,
    Vertices,
    column_of,
    in_batches,
    may_be_null,
    null_mask,
    size_in_bytes,
    take,
    values_of,
)
from geolayer_node.cypher.running.context import Buffer, Operator, Run
from geolayer_node.cypher.running.expressions import Compiler, check_types
from geolayer_node.cypher.running.keys import Groups, factorize, ranks
from geolayer_node.cypher.running.loops import column_of_lists, gather_lists
from geolayer_node.cypher.semantics.functions import AGGREGATES
from geolayer_node.cypher.semantics.model import NUMBERS
from geolayer_node.cypher.semantics.operators import divide
from geolayer_node.cypher.syntax import tree

_EDGE_BATCH_ROWS: Final = 4096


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
    def __init__(self, folding: folds.Folding, empty: Value, run: Run) -> None:
        self.totals, self.empty = folds.Totals(folding, run.budget), empty

    def add(self, groups: Ids, arguments: Sequence[Column], group_count: int) -> None:
        self.totals.add(groups, arguments[0], group_count)

    def finish(self, group_count: int) -> Column:
        return self.totals.column(group_count, self.empty)


class _Mean(_Accumulator):
    def __init__(self, run: Run) -> None:
        self.sums, self.count = folds.Totals(folds.UNBOUNDED_SUM, run.budget), _Count(run)

    def add(self, groups: Ids, arguments: Sequence[Column], group_count: int) -> None:
        self.sums.add(groups, arguments[0], group_count)
        self.count.add(groups, arguments, group_count)

    def finish(self, group_count: int) -> Column:
        sums, counts = self.sums.finish(group_count), self.count.finish(group_count)
        if isinstance(sums, np.ndarray):
            return cast(Column, sums / counts)
        pairs = zip(sums, counts.tolist(), strict=True)
        return column_of([divide(total, float(count)) if count else None for total, count in pairs])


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
            firsts = factorize(groups)[1]
            given = values_of(take(setting, firsts), len(firsts))
            self.settings.update(zip(groups[firsts].tolist(), given, strict=True))

    def finish(self, group_count: int) -> Column:
        lists = gather_lists(self.parts, group_count, self.run)
        self.run.budget.charge(-self.charged_bytes)
        self.parts = []
        if self.summarise is None:
            return column_of_lists(lists, self.run)
        return column_of(
            [self.summarise(values, self.settings.get(group), self.run) for group, values in enumerate(lists)]
        )


def _deviation(correction: int, values: list[float], _: None, run: Run) -> float:
    if len(values) < 2:
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.std(np.array(values, np.float64), ddof=correction))


def _percentile(continuous: bool, values: list[float], share: Value, run: Run) -> Value:
    if not values:
        return None
    if type(share) not in NUMBERS or not 0 <= share <= 1:
        raise argument_fault("a percentile must be a number from 0 to 1.", "NumberOutOfRange")
    order = ranks(column_of(values), len(values), run.budget, descending=False).argsort(kind="stable")
    if not continuous:
        return values[order[max(0, math.ceil(share * len(values)) - 1)]]
    place = share * (len(values) - 1)
    below, above = values[order[math.floor(place)]], values[order[math.ceil(place)]]
    return float(below if below == above else below + (above - below) * (place % 1))


_ACCUMULATORS: Final[dict[str, Callable[[Run], _Accumulator]]] = {
    "#rows": _Count,
    "count": _Count,
    "sum": partial(_Fold, folds.SUM, 0),
    "min": partial(_Fold, folds.LEAST, None),
    "max": partial(_Fold, folds.GREATEST, None),
    "avg": _Mean,
    "collect": partial(_Collect, None),
    "stdev": partial(_Collect, partial(_deviation, 1)),
    "stdevp": partial(_Collect, partial(_deviation, 0)),
    "percentilecont": partial(_Collect, partial(_percentile, True)),
    "percentiledisc": partial(_Collect, partial(_percentile, False)),
}
_NUMERIC: Final = ("sum", "avg", "min", "max")  # they are much faster on an array of numbers


class _Aggregation:
    """One aggregate of one run. It drops nulls and, for DISTINCT, repeats."""

    def __init__(self, call: tree.Call, run: Run, *, grouped: bool) -> None:
        self.call, self.grouped = call, grouped
        self.accumulator = _ACCUMULATORS[call.name](run)
        self.seen = Groups(run.budget)

    def add(self, groups: Ids, arguments: list[Column], group_count: int) -> None:
        if arguments and may_be_null(arguments[0]) and (nulls := null_mask(arguments[0], len(groups))).any():
            rows = (~nulls).nonzero()[0]
            groups, arguments = groups[rows], [take(argument, rows) for argument in arguments]
            if self.call.name in _NUMERIC and isinstance(arguments[0], np.ndarray):
                arguments[0] = column_of(arguments[0].tolist())
        if self.call.distinct and len(groups):
            rows = self.seen.assign([arguments[0], groups if self.grouped else NULLS], len(groups))[1]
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


def _gathered(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
    """Merges small batches, each of which could cost a round. Merging would turn edges into objects."""
    buffer = Buffer(run.budget)
    for batch in batches:
        stands_alone = batch.size >= _EDGE_BATCH_ROWS and EdgesAt in map(type, batch.columns.values())
        if stands_alone and buffer.rows:
            yield buffer.drain()
        buffer.add(batch)
        if stands_alone or buffer.rows >= BATCH_ROWS:
            yield buffer.drain()
    if buffer.rows:
        yield buffer.drain()


def _counted(batch: Batch, step: steps.Aggregate, arguments: Sequence[Iterable[str]]) -> Batch | None:
    """The counts of a step's only batch, if it holds integers or vertices without nulls."""
    counts: dict[str, Column] = {}
    for (slot, call), names in zip(step.aggregates.items(), arguments, strict=True):
        count = batch.size
        for name in names:
            column = batch.columns[name]
            numbers = column.ids if isinstance(column, Vertices) and not column.nullable else column
            if not isinstance(numbers, np.ndarray) or numbers.dtype.kind != "i":
                return None
            if call.distinct:
                ordered = np.sort(numbers)
                count = 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))
        counts[slot] = Same(count)
    return Batch(1, counts)


def aggregate(step: steps.Aggregate, compiler: Compiler) -> Operator:
    keys = {slot: compiler.compile(key) for slot, key in step.keys.items()}
    arguments = [
        {f"{slot}({number})": compiler.compile(argument) for number, argument in enumerate(call.arguments)}
        for slot, call in step.aggregates.items()
    ]
    inputs = keys | {name: evaluate for own in arguments for name, evaluate in own.items()}

    counts_only = not keys and all(call.name in ("#rows", "count") for call in step.aggregates.values())

    def evaluated(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in _gathered(batches, run):
            yield Batch(batch.size, {name: evaluate(batch, run) for name, evaluate in inputs.items()})

    def absorb(batch: Batch, groups: Groups, aggregations: list[_Aggregation]) -> None:
        numbers, _ = groups.assign([batch.columns[slot] for slot in keys], batch.size)
        for aggregation, names in zip(aggregations, arguments, strict=True):
            try:
                aggregation.add(numbers, [batch.columns[name] for name in names], groups.count)
            except Fault as fault:
                fault.place(aggregation.call.at)
                raise

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        rest = evaluated(batches, run)
        first = list(islice(rest, 2 if counts_only else 0))
        if len(first) == 1 and (counted := _counted(first[0], step, arguments)) is not None:
            yield counted
            return
        groups, buffer = Groups(run.budget), Buffer(run.budget)
        aggregations = [_Aggregation(call, run, grouped=bool(keys)) for call in step.aggregates.values()]
        for batch in chain(first, rest):
            buffer.add(batch)
            # Numbering costs as much as the keys known so far, so it waits for as many new rows.
            if buffer.rows >= max(groups.count, *(each.seen.count for each in aggregations), 0):
                absorb(buffer.drain(), groups, aggregations)
        if buffer.rows:
            absorb(buffer.drain(), groups, aggregations)
        groups.release()
        if count := groups.count if keys else 1:
            columns = [*groups.keys, *(aggregation.finish(count) for aggregation in aggregations)]
            yield from in_batches(
                Batch(count, dict(zip((*step.keys, *step.aggregates), columns, strict=True)))
            )

    return operator
