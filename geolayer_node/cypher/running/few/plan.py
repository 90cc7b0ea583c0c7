"""Compiles and runs as many of a plan's first stages as can go on lists."""

from __future__ import annotations

from collections.abc import Iterable

from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.columns import Batch
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.few import patterns, rows
from geolayer_node.cypher.running.few.expressions import ListCompiler
from geolayer_node.cypher.running.few.table import Declined, Table


class ListPlan:
    def __init__(self, stages: list[Stage]) -> None:
        self._steps: list[patterns.Step] = []
        for stage in stages:
            try:
                self._steps.append(_compile(stage))
            except Declined:
                break

    def run(self, run: Run) -> tuple[int, Table | Iterable[Batch]]:
        """How many stages are done, and their rows."""
        table = Table(1, {})
        for done, step in enumerate(self._steps):
            try:
                result = step(table, run)
            except (Declined, Fault):
                return done, table
            if not isinstance(result, Table):
                return done + 1, result
            table = result
        return len(self._steps), table


def _compile(stage: Stage) -> patterns.Step:
    compiler = ListCompiler(stage.needs)
    match step := stage.step:
        case steps.Prefetch():
            return patterns.prefetch(step, compiler)
        case steps.Seek():
            return patterns.seek(stage, step, compiler)
        case steps.Expand():
            return patterns.expand(stage, step)
        case steps.Filter():
            return rows.filter_rows(step, compiler)
        case steps.Project():
            return rows.project(step, compiler)
        case steps.Unwind():
            return rows.unwind(step, compiler)
        case steps.Distinct():
            return rows.distinct(step)
        case steps.Sort():
            return rows.sort(step, compiler)
        case steps.Slice():
            return rows.slice_rows(step, compiler)
    raise Declined
