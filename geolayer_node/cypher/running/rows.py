"""Steps that filter, compute, repeat, order and cut rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Final

import numpy as np

from geolayer_node.cypher import steps
from geolayer_node.cypher.binding.projections import check_amount
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.limits import BATCH_ROWS
from geolayer_node.cypher.running.columns import Batch, in_batches, take, values_of
from geolayer_node.cypher.running.context import Buffer, Evaluator, Operator, Run
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.kernels import truth
from geolayer_node.cypher.running.keys import Groups, leading_strings, ranks
from geolayer_node.cypher.running.loops import flatten
from geolayer_node.cypher.running.ranking import STRIDE
from geolayer_node.cypher.syntax.tree import Expression

Sieve = Callable[[Batch, Run], Batch | None]

_TOP_SHARE: Final = 8  # of fewer rows for each that is wanted, a heap picks no faster than a sort


def sieve(conditions: Sequence[Expression], compiler: Compiler, keep: frozenset[str] | None = None) -> Sieve:
    """A function that keeps the rows for which all conditions are true; None if there are none."""
    tests = [(compiler.compile(condition), condition.at) for condition in conditions]

    def passing(batch: Batch, run: Run) -> Batch | None:
        for number, (test, at) in enumerate(tests, 1):
            try:
                rows = truth(test(batch, run), batch.size)[0].nonzero()[0]
            except Fault as fault:
                fault.place(at)
                raise
            if not len(rows):
                return None
            if len(rows) < batch.size:
                batch = batch.take(rows, keep if number == len(tests) else None)
        return batch

    return passing


def filter_rows(step: steps.Filter, compiler: Compiler, keep: frozenset[str]) -> Operator:
    passing = sieve(step.conditions, compiler, keep)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            if (kept := passing(batch, run)) is not None:
                yield kept

    return operator


def project(step: steps.Project, compiler: Compiler, keep: frozenset[str]) -> Operator:
    items = [(slot, compiler.compile(item)) for slot, item in step.items.items()]

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            result = batch.only(keep)
            for slot, evaluate in items:
                result.columns[slot] = evaluate(batch, run)
            yield result

    return operator


def unwind(step: steps.Unwind, compiler: Compiler, keep: frozenset[str]) -> Operator:
    source = compiler.compile(step.source)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            values = values_of(source(batch, run), batch.size)
            lists = [value if type(value) is list else [] if value is None else [value] for value in values]
            for rows, items in flatten(lists):
                run.budget.check()
                yield batch.take(rows, keep).extended({step.slot: items})

    return operator


def restore(step: steps.Restore, keep: frozenset[str]) -> Operator:
    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        outer = Batch(1, run.outer_row)
        for batch in batches:
            yield outer.take(np.zeros(batch.size, np.int64), step.slots & keep).extended(batch.columns)

    return operator


def distinct(step: steps.Distinct, keep: frozenset[str]) -> Operator:
    def new_rows(batch: Batch, seen: Groups) -> Iterator[Batch]:
        rows = seen.assign([batch.columns[slot] for slot in step.slots], batch.size)[1]
        return in_batches(batch if len(rows) == batch.size else batch.take(rows, keep))

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        seen, buffer = Groups(run.budget), Buffer(run.budget)
        try:
            for batch in batches:
                buffer.add(batch)
                if buffer.rows >= seen.count:
                    yield from new_rows(buffer.drain(), seen)
            if buffer.rows:
                yield from new_rows(buffer.drain(), seen)
        finally:
            seen.release()

    return operator


def _amount(expression: Expression, compiler: Compiler) -> Callable[[Run], int]:
    evaluate = compiler.compile(expression)
    return lambda run: check_amount(values_of(evaluate(Batch(1, {}), run), 1)[0], expression.at)


def _sorted(batch: Batch, keys: Sequence[tuple[Evaluator, bool]], top: int | None, run: Run) -> Batch:
    """With `top`, the later keys are read only for the rows that the earlier ones leave in the running."""
    if batch.size == 1:
        return batch
    numbers: list[np.typing.NDArray[np.generic]] = []
    for key, descending in keys:
        column = key(batch, run)
        if top and not numbers and top <= STRIDE and batch.size > _TOP_SHARE * top:
            leading = leading_strings(column, top, run.budget, descending=descending)
            if leading is not None:
                batch, column = batch.take(leading), take(column, leading)
        numbers.append(ranks(column, batch.size, run.budget, descending=descending))
        if top and len(numbers) == 1 and batch.size > top:
            rows = (numbers[0] <= np.partition(numbers[0], top - 1)[top - 1]).nonzero()[0]
            batch, numbers = batch.take(rows), [numbers[0][rows]]
    return batch.take(np.lexsort(numbers[::-1])[: top or None])


def sort(step: steps.Sort, compiler: Compiler) -> Operator:
    keys = [(compiler.compile(key.expression), key.descending) for key in step.keys]
    amounts = [_amount(amount, compiler) for amount in step.top]

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        top = max(1, sum(amount(run) for amount in amounts)) if amounts else None
        buffer = Buffer(run.budget)
        for batch in batches:
            buffer.add(batch)
            if top and buffer.rows >= max(BATCH_ROWS, 2 * top):
                buffer.add(_sorted(buffer.drain(), keys, top, run))
        if buffer.rows:
            run.budget.check_room(buffer.rows * 16 * (1 + len(keys)))
            yield from in_batches(_sorted(buffer.drain(), keys, top, run))

    return operator


def slice_rows(step: steps.Slice, compiler: Compiler) -> Operator:
    skip = step.skip and _amount(step.skip, compiler)
    limit = step.limit and _amount(step.limit, compiler)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        start = skip(run) if skip else 0
        stop = start + limit(run) if limit else 1 << 64
        if start == stop and not run.writes:
            return
        for batch in batches:  # even for LIMIT 0: asking for one batch completes the writes before it
            if start < min(stop, batch.size):
                yield batch.between(start, stop)
            start, stop = max(0, start - batch.size), stop - batch.size
            if stop <= 0:
                return

    return operator
