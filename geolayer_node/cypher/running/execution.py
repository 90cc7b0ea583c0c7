"""Runs a whole statement's plan, from no input to pages of result rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Final

from geolayer.values import Value
from geolayer_node.cypher.limits import RESULT_ROWS
from geolayer_node.cypher.planning.needs import EVERYTHING
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.boundary import result_rows
from geolayer_node.cypher.running.columns import Batch, in_batches
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.few.plan import ListPlan
from geolayer_node.cypher.running.few.table import Table
from geolayer_node.cypher.running.pacing import pacer
from geolayer_node.cypher.running.pipeline import compile_plan
from geolayer_node.cypher.semantics.model import STORABLE, NoneType

Execution = Callable[[Run], Iterator[list[list[Value]]]]

_PLAIN: Final = STORABLE | {NoneType}


def compile_execution(stages: list[Stage], slots: Sequence[str]) -> Execution:
    """`slots` hold the result's columns. Without any, there are no pages."""
    start, returned = ListPlan(stages), dict.fromkeys(slots, EVERYTHING)
    stages = start.stages
    operators = [compile_plan([stage]) for stage in stages]
    pacers: list[Operator | None] = [None, *(pacer(stages, at, returned) for at in range(len(stages)))]
    live = [frozenset[str](), *(stage.keep for stage in stages)]

    def finished(done: int, rows: Table | Iterable[Batch], run: Run) -> Iterable[Batch]:
        if isinstance(rows, Table):
            rows = [rows.as_batch(live[done])] if rows.size else []
        elif pace := pacers[done] or pacers[done - 1]:  # two hops end with their filter
            rows = pace(rows, run)
        for position in range(done, len(stages)):
            rows = operators[position](rows, run)
            if pace := pacers[position + 1]:
                rows = pace(rows, run)
        return rows

    def execute(run: Run) -> Iterator[list[list[Value]]]:
        run.budget.check()
        done, rows = start.run(run)
        if done == len(stages) and isinstance(rows, Table):
            columns = [rows.columns[slot] for slot in slots]
            if _PLAIN.issuperset(map(type, chain(*columns))):
                if slots and rows.size:
                    yield list(map(list, zip(*columns, strict=True)))
                return
        for batch in finished(done, rows, run):
            for portion in in_batches(batch, RESULT_ROWS) if slots else ():
                run.budget.check()
                yield result_rows(portion, slots, run)

    return execute
