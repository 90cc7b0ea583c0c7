"""Runs a statement with CALL { } IN TRANSACTIONS.

What precedes the first such call streams from the statement's snapshot. Each batch is a transaction. What
follows a call must see what that has committed, so it waits for the last batch and is a transaction too.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Final, TypeVar

import numpy as np

from geolayer.errors import Conflict, ConstraintViolation, Error, InvalidInput, LimitExceeded, QueryError
from geolayer.values import Value
from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault, argument_fault
from geolayer_node.cypher.limits import RESULT_ROWS
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.boundary import references_in, result_rows
from geolayer_node.cypher.running.columns import NULLS, Batch, Same, in_batches, values_of
from geolayer_node.cypher.running.context import Buffer, Run, coalesced
from geolayer_node.cypher.running.execution import Execution
from geolayer_node.cypher.running.pipeline import compile_plan, compiler_for
from geolayer_node.cypher.running.writing import check_nothing_dangles
from geolayer_node.cypher.semantics.model import EdgeRef
from geolayer_node.model.graph import NOTHING_AHEAD, Hop, Pairs, WritableGraph

T = TypeVar("T")
Rows = list[list[Value]]

# What ON ERROR passes over: the batch is surely not applied, and the next may well succeed.
_FAULTS_OF_A_BATCH: Final = (QueryError, ConstraintViolation, InvalidInput, LimitExceeded, Conflict)


def _refresh(batch: Batch, run: Run) -> None:
    """The rows come from an older state. Writing an edge as they know it would undo later writes."""
    vertices, edges = references_in([values_of(column, batch.size) for column in batch.columns.values()], run)
    if vertices:
        records = run.graph.records(np.array(list(vertices), np.int64))
        run.deleted_vertices.update(v for v, record in zip(vertices, records, strict=True) if record is None)
    by_type: dict[str, dict[int, EdgeRef]] = {}
    for edge in edges:
        by_type.setdefault(edge.type, {})[edge.id] = edge
    for edge_type, known in by_type.items():
        pairs = Pairs(*np.array([(edge.source, edge.target) for edge in known.values()], np.int64).T)
        found = run.graph.expand(np.unique(pairs.sources), Hop((edge_type,), "out"), NOTHING_AHEAD, pairs)
        positions = np.isin(found.ids, list(known)).nonzero()[0]
        run.changed_edges.update(zip(found.ids[positions].tolist(), found.properties(positions), strict=True))
        run.deleted_edges.update(known.keys() - run.changed_edges.keys())


class _Committer:
    def __init__(self, outer: Run, text: str) -> None:
        if outer.facilities.transact is None:
            message = (
                "CALL { } IN TRANSACTIONS commits by itself, so it can only be executed in an implicit "
                "transaction. Send it alone, and outside any transaction."
            )
            raise Fault("SemanticError", "ImplicitTransactionRequired", message)
        self.outer, self.text, self._transact = outer, text, outer.facilities.transact
        self.batches_committed = 0

    def commit(self, rows: Iterable[Batch], work: Callable[[Run], T]) -> T:
        outer, budget = self.outer, self.outer.budget
        before_bytes = budget.memory_bytes

        def attempt(graph: WritableGraph) -> T:
            budget.memory_bytes = before_bytes
            run = Run(graph, outer.parameters, budget, writes=True, facilities=outer.facilities)
            run.now, run.stand_ins = outer.now, outer.stand_ins
            try:
                for batch in rows:
                    _refresh(batch, run)
                result = work(run)
            except Fault as fault:
                raise fault.in_statement(self.text) from None
            check_nothing_dangles(run)
            return result

        try:
            return self._transact(attempt)
        finally:
            budget.memory_bytes = before_bytes  # the transaction is over, and what it held is free


def _regrouped(batches: Iterable[Batch], rows: int, run: Run) -> Iterator[Batch]:
    buffer = Buffer(run.budget)
    for batch in batches:
        buffer.add(batch)
        if buffer.rows >= rows:
            for part in in_batches(buffer.drain(), rows):
                if part.size == rows:
                    yield part
                else:
                    buffer.add(part)
    if buffer.rows:
        yield buffer.drain()


class _Call:
    def __init__(self, stage: Stage) -> None:
        step = stage.step
        assert isinstance(step, steps.InTransactions)
        self.step, self.keep = step, stage.keep
        self._rows = compiler_for(stage).compile(step.rows)
        once = steps.Apply(step.kind, step.body, step.inputs)
        self._operator = compile_plan([Stage(once, stage.keep, stage.needs)])

    def run(self, batches: Iterable[Batch], committer: _Committer) -> Iterator[Batch]:
        (rows,) = values_of(self._rows(Batch(1, {}), committer.outer), 1)
        if type(rows) is not int or rows < 1:
            fault = argument_fault("OF ... ROWS takes an integer of at least 1.")
            fault.place(self.step.rows.at)
            raise fault
        is_broken = False
        for batch in _regrouped(batches, rows, committer.outer):
            committer.outer.budget.check()
            results, error = (None, None) if is_broken else self._commit(batch, committer)
            status = {
                "started": not is_broken,
                "committed": results is not None,
                "transactionId": None if is_broken else str(uuid.uuid4()),
                "errorMessage": error,
            }
            is_broken = results is None and self.step.on_error == "BREAK"
            for result in [batch] if results is None else results:
                columns = {slot: result.columns.get(slot, NULLS) for slot in self.keep}
                if self.step.status in self.keep:
                    columns[self.step.status] = Same(status)
                yield Batch(result.size, columns)

    def _commit(self, batch: Batch, committer: _Committer) -> tuple[list[Batch] | None, str | None]:
        try:
            inputs = [batch.only(self.step.inputs)]
            results = committer.commit(inputs, lambda run: list(self._operator([batch], run)))
        except _FAULTS_OF_A_BATCH as error:
            if self.step.on_error == "FAIL":
                raise
            return None, str(error)
        committer.batches_committed += 1
        return results, None


def compile_batched(stages: list[Stage], slots: Sequence[str], text: str) -> Execution:
    places = [n for n, stage in enumerate(stages) if isinstance(stage.step, steps.InTransactions)]
    source = compile_plan(stages[: places[0]])
    calls = [_Call(stages[place]) for place in places]
    sequels = [stages[start + 1 : end] for start, end in zip(places, [*places[1:], None], strict=True)]
    operators = [compile_plan(sequel) for sequel in sequels]

    def between(number: int, rows: list[Batch], run: Run) -> list[Batch]:
        return list(coalesced(operators[number](rows, run), run, math.inf))

    def ending(rows: list[Batch], run: Run) -> list[Rows]:
        pages = []
        for batch in operators[-1](rows, run):
            for portion in in_batches(batch, RESULT_ROWS) if slots else ():
                pages.append(result_rows(portion, slots, run))
                run.budget.charge(portion.size_in_bytes() + 200 * len(slots) * portion.size)
        return pages

    def pages_of(committer: _Committer) -> list[Rows]:
        run = committer.outer
        batches: Iterable[Batch] = source([Batch(1, {})], run)
        for number, call in enumerate(calls):
            batches = rows = list(coalesced(call.run(batches, committer), run, math.inf))
            if sequels[number] and call is not calls[-1]:
                batches = committer.commit(rows, partial(between, number, rows))
        return committer.commit(rows, partial(ending, rows)) if sequels[-1] or slots else []

    def execute(run: Run) -> Iterator[Rows]:
        committer = _Committer(run, text)
        try:
            pages = pages_of(committer)
        except (Fault, Error) as cause:
            if count := committer.batches_committed:
                cause.args = (f"{cause} Batches that were committed before this, and stay: {count:,}.",)
            raise
        yield from pages

    return execute
