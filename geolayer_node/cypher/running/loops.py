"""Comprehensions, quantifiers and reduce. The items of all rows' lists form batches of their own."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Final

import numpy as np

from geolayer.cluster.items import Ids
from geolayer.values import Value
from geolayer_node.cypher.faults import type_fault
from geolayer_node.cypher.running.branching import Part
from geolayer_node.cypher.running.columns import (
    NO_IDS,
    Batch,
    Column,
    Mask,
    Same,
    column_of,
    null_mask,
    objects,
    size_in_bytes,
    values_of,
)
from geolayer_node.cypher.running.context import Evaluator, Run
from geolayer_node.cypher.running.kernels import truth, with_nulls
from geolayer_node.cypher.running.keys import split_by_row, spread
from geolayer_node.cypher.semantics.model import describe

_FEW_ITEMS: Final = 1000  # not worth weighing


def flatten(lists: list[list[Value]]) -> Iterator[tuple[Ids, Column]]:
    """The items, a batch at a time, with the row that each came from."""
    items = chain.from_iterable(lists)
    for rows, _ in spread(np.fromiter(map(len, lists), np.int64, len(lists))):
        yield rows, column_of(list(islice(items, len(rows))))


def gather_lists(parts: Iterable[tuple[Ids, Column]], size: int, run: Run) -> list[list[Value]]:
    """The reverse of `flatten`."""
    values: list[Value] = []
    all_rows = [NO_IDS]
    charged_bytes = 0
    for rows, column in parts:
        part_bytes = size_in_bytes(column) + 40 * len(rows)
        run.budget.charge(part_bytes)
        charged_bytes += part_bytes
        values += values_of(column, len(rows))
        all_rows.append(rows)
    run.budget.charge(-charged_bytes)
    lists = split_by_row(values, np.concatenate(all_rows), size)
    if not {list, dict}.isdisjoint(map(type, values)):
        run.check_built(lists)
    return lists


def column_of_lists(lists: list[list[Value]], run: Run, nulls: Mask | None = None) -> Column:
    column = objects(lists)
    if nulls is not None:
        column[nulls] = None
    size_bytes = size_in_bytes(column) if sum(map(len, lists)) > _FEW_ITEMS else 0
    return run.hold(Same(column[0]) if len(lists) == 1 else column, size_bytes)


def _lists(source: Column, size: int) -> tuple[list[list[Value]], Mask]:
    """With an empty list for each null, and where those are."""
    values = values_of(source, size)
    for value in values:
        if value is not None and type(value) is not list:
            raise type_fault(f"IN needs a list, not {describe(value)}.")
    return [value or [] for value in values], null_mask(source, size)


def _item_batches(
    batch: Batch, lists: list[list[Value]], slot: str, slots: frozenset[str], run: Run
) -> Iterator[tuple[Ids, Batch]]:
    for rows, items in flatten(lists):
        run.budget.check()
        yield rows, batch.take(rows, slots).extended({slot: items})


def comprehension(slot: str, source: Evaluator, condition: Part | None, result: Part) -> Evaluator:
    slots = result.slots | (condition.slots if condition else frozenset())

    def results(batch: Batch, lists: list[list[Value]], run: Run) -> Iterator[tuple[Ids, Column]]:
        for rows, items in _item_batches(batch, lists, slot, slots, run):
            if condition is None:
                yield rows, result.evaluate(items, run)
            elif len(kept := truth(condition.evaluate(items, run), items.size)[0].nonzero()[0]):
                yield rows[kept], result.on(items, kept, run)

    def evaluate(batch: Batch, run: Run) -> Column:
        lists, nulls = _lists(source(batch, run), batch.size)
        return column_of_lists(gather_lists(results(batch, lists, run), batch.size, run), run, nulls)

    return evaluate


def quantifier(kind: str, slot: str, source: Evaluator, condition: Part) -> Evaluator:
    def evaluate(batch: Batch, run: Run) -> Column:
        lists, no_list = _lists(source(batch, run), batch.size)
        trues, unknowns = np.zeros(batch.size, np.int64), np.zeros(batch.size, np.int64)
        for rows, items in _item_batches(batch, lists, slot, condition.slots, run):
            true, nulls = truth(condition.evaluate(items, run), items.size)
            trues += np.bincount(rows[true], minlength=batch.size)
            if nulls is not None:
                unknowns += np.bincount(rows[nulls], minlength=batch.size)
        if kind == "all":
            settled = trues + unknowns < np.array([len(items) for items in lists])
        else:
            settled = trues > (1 if kind == "single" else 0)
        answers = trues == 1 if kind == "single" else settled if kind == "any" else ~settled
        return with_nulls(answers, no_list | (~settled & (unknowns > 0)))

    return evaluate


def reduction(accumulator: str, initial: Evaluator, slot: str, source: Evaluator, step: Part) -> Evaluator:
    def evaluate(batch: Batch, run: Run) -> Column:
        lists, nulls = _lists(source(batch, run), batch.size)
        lengths = np.array([len(items) for items in lists])
        totals = objects(values_of(initial(batch, run), batch.size))
        for position in range(lengths.max()):
            run.budget.check()
            rows = (lengths > position).nonzero()[0]
            items = column_of([lists[row][position] for row in rows.tolist()])
            inner = batch.take(rows, step.slots).extended(
                {slot: items, accumulator: column_of(totals[rows].tolist())}
            )
            totals[rows] = objects(values_of(step.evaluate(inner, run), len(rows)))
        totals[nulls] = None
        result = column_of(totals.tolist())
        return run.hold(result, size_in_bytes(result))

    return evaluate
