"""Runs a whole statement's plan, from no input to pages of result rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from geolayer.values import Value
from geolayer_node.cypher.limits import RESULT_ROWS
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.boundary import result_rows
from geolayer_node.cypher.running.columns import Batch, in_batches
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.pipeline import compile_plan

Execution = Callable[[Run], Iterator[list[list[Value]]]]


def compile_execution(stages: list[Stage], slots: Sequence[str]) -> Execution:
    """`slots` hold the result's columns. Without any, there are no pages."""
    operator = compile_plan(stages)

    def execute(run: Run) -> Iterator[list[list[Value]]]:
        for batch in operator([Batch(1, {})], run):
            for portion in in_batches(batch, RESULT_ROWS) if slots else ():
                run.budget.check()
                yield result_rows(portion, slots, run)

    return execute
