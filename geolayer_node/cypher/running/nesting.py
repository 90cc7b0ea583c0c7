"""Plans inside plans: OPTIONAL MATCH, CALL, FOREACH, UNION and subqueries in expressions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from geolayer.cluster.items import Ids
from geolayer_node.cypher.limits import BATCH_ROWS
from geolayer_node.cypher.planning.stages import ROW
from geolayer_node.cypher.running.columns import NULLS, Batch, Column, as_vertices, merge_batches
from geolayer_node.cypher.running.context import Buffer, Evaluator, Operator, Run, coalesced
from geolayer_node.cypher.running.keys import group_rows, join
from geolayer_node.cypher.running.loops import column_of_lists, gather_lists


def rows_of(inner: Batch) -> Ids:
    return cast(Ids, inner.columns[ROW])


@dataclass(frozen=True)
class NestedPlan:
    operator: Operator
    inputs: frozenset[str]
    row_wise: bool  # it treats each row alone, so a whole batch can go through at once

    def run(self, batch: Batch, run: Run) -> Iterator[Batch]:
        """The plan's rows, each with the number of its row of `batch` in the slot ROW."""
        arguments = batch.only(self.inputs)
        if self.row_wise:
            return self.operator([arguments.extended({ROW: np.arange(batch.size)})], run)
        return coalesced(self._row_by_row(arguments, run), run, BATCH_ROWS)

    def _row_by_row(self, batch: Batch, run: Run) -> Iterator[Batch]:
        for row in range(batch.size):
            run.budget.check()
            single = batch.between(row, row + 1)
            enclosing = run.outer_row
            run.outer_row = enclosing | single.columns
            found = list(coalesced(self.operator([single], run), run, float("inf")))
            run.outer_row = enclosing
            for inner in found:
                yield inner.extended({ROW: np.full(inner.size, row)})


def subquery(kind: str, plan: NestedPlan, result: str | None) -> Evaluator:
    """For "count", `result` is a slot that tells how many rows each stands for."""

    def exists(batch: Batch, run: Run) -> Column:
        found = np.zeros(batch.size, np.bool_)
        for inner in plan.run(batch, run):
            found[rows_of(inner)] = True
            if found.all():
                break
        return found

    def count(batch: Batch, run: Run) -> Column:
        counts = np.zeros(batch.size, np.int64)
        for inner in plan.run(batch, run):
            np.add.at(counts, rows_of(inner), 1 if result is None else cast(Ids, inner.columns[result]))
        return counts

    def collect(batch: Batch, run: Run) -> Column:
        parts = ((rows_of(inner), inner.columns[result or ""]) for inner in plan.run(batch, run))
        return column_of_lists(gather_lists(parts, batch.size, run), run)

    return {"exists": exists, "count": count, "collect": collect}[kind]


def rejoined(outer: Batch, inner: Batch, keep: frozenset[str]) -> Batch:
    """Slots that neither has are null."""
    joined = outer.take(rows_of(inner), keep)
    for slot in keep - joined.columns.keys():
        joined.columns[slot] = inner.columns.get(slot, NULLS)
    return joined


def optional(plan: NestedPlan, keep: frozenset[str]) -> Operator:
    def padded(batch: Batch, run: Run) -> Iterator[Batch]:
        unmatched = np.ones(batch.size, np.bool_)
        buffer = Buffer(run.budget)
        for inner in plan.run(batch, run):
            unmatched[rows_of(inner)] = False
            buffer.add(inner)
            if buffer.rows >= BATCH_ROWS:
                yield buffer.drain()
        parts = [buffer.drain()] if buffer.rows else []
        if len(rows := unmatched.nonzero()[0]):
            parts.append(Batch(len(rows), {ROW: rows}))
        if len(parts) == 2:
            merged = merge_batches(parts)
            parts = [merged.take(rows_of(merged).argsort(kind="stable"))]
        yield from parts

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            for inner in padded(batch, run):
                yield rejoined(batch, inner, keep)

    return operator


def call(plan: NestedPlan, keep: frozenset[str], *, returns: bool, writes: bool) -> Operator:
    def results(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            for inner in plan.run(batch, run):
                if returns:
                    yield rejoined(batch, inner, keep)
            if not returns:
                yield batch

    def eagerly(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        return coalesced(results(coalesced(batches, run, float("inf")), run), run, float("inf"))

    return eagerly if writes else results


def hash_join(body: Operator, on: tuple[str, ...], keep: frozenset[str]) -> Operator:
    def paired(batch: Batch, found: Batch, run: Run) -> Iterator[Batch]:
        keys = [
            np.concatenate([as_vertices(side.columns[slot], side.size).ids for side in (batch, found)])
            for slot in on
        ]
        groups, firsts = group_rows(keys, batch.size + found.size, run.budget)
        for rows, places in join(groups[: batch.size], groups[batch.size :], len(firsts)):
            run.budget.check()
            yield found.take(places, keep).extended(batch.take(rows, keep).columns)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        found = None
        for batch in batches:
            if found is None:
                found = list(coalesced(body([Batch(1, {})], run), run, float("inf")))
            for part in found:
                yield from paired(batch, part, run)

    return operator


def union(branches: Sequence[Operator], keep: frozenset[str]) -> Operator:
    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        inputs = list(batches)  # one row: a UNION starts its query
        for branch in branches:
            for batch in branch(inputs, run):
                yield batch.only(keep)

    def eagerly(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        """A LIMIT further on must not keep a later branch from writing."""
        rows = operator(batches, run)
        return coalesced(rows, run, float("inf")) if run.writes else rows

    return eagerly
