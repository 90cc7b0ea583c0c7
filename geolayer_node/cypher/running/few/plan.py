"""Compiles and runs as many of a plan's first stages as can go on lists."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.columns import Batch
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.few import hops, rows, starts
from geolayer_node.cypher.running.few.expressions import ListCompiler
from geolayer_node.cypher.running.few.table import Declined, Table
from geolayer_node.cypher.syntax import tree


class ListPlan:
    def __init__(self, stages: list[Stage]) -> None:
        self.stages = list(stages)  # the same plan, in which a filter may have become two
        self._steps: list[tuple[starts.Step, int]] = []  # each with the stages that are done after it
        done = 0
        with suppress(Declined):
            while done < len(self.stages):
                try:
                    step, done = _compile(self.stages[done]), done + 1
                except Declined:
                    step, done = self._two_hops(done)
                self._steps.append((step, done))

    def run(self, run: Run) -> tuple[int, Table | Iterable[Batch]]:
        """How many stages are done, and their rows."""
        table, done = Table(1, {}), 0
        for step, done_after in self._steps:
            try:
                result = step(table, run)
            except (Declined, Fault):
                break
            if not isinstance(result, Table):
                return done_after, result
            table, done = result, done_after
        return done, table

    def _two_hops(self, start: int) -> tuple[starts.Step, int]:
        """A hop, perhaps a filter, another hop, and the test that their edges differ."""
        stages = self.stages
        match [stage.step for stage in stages[start : start + 4]]:
            case [steps.Expand(one), steps.Expand(other), steps.Filter(conditions), *_]:
                end, between = start + 2, []
            case [steps.Expand(one), steps.Filter() as test, steps.Expand(other), steps.Filter(conditions)]:
                if any(one.slot in tree.free_slots(condition) for condition in test.conditions):
                    raise Declined
                end, between = start + 3, [rows.filter_rows(test, ListCompiler(stages[start + 1].needs))]
            case _:
                raise Declined
        differ = tuple(each for each in conditions if _are_disjoint(each, one.slot, other.slot))
        rest = tuple(each for each in conditions if not _are_disjoint(each, one.slot, other.slot))
        if not differ:
            raise Declined
        last = stages[end]
        keep = last.keep.union(*map(tree.free_slots, rest))
        step = hops.expand_twice(stages[start], between, stages[end - 1], keep)
        if rest:
            stages[end : end + 1] = (
                replace(last, step=steps.Filter(differ), keep=keep),
                replace(last, step=steps.Filter(rest)),
            )
        return step, end + 1


def _are_disjoint(condition: tree.Expression, one: str, other: str) -> bool:
    is_test = isinstance(condition, tree.Call) and condition.name == "#disjoint"
    return is_test and tree.free_slots(condition) == {one, other}


def _compile(stage: Stage) -> starts.Step:
    compiler = ListCompiler(stage.needs)
    match step := stage.step:
        case steps.Prefetch():
            return starts.prefetch(step, compiler)
        case steps.Seek():
            return starts.seek(stage, step, compiler)
        case steps.Expand():
            return hops.expand(stage, step)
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
