"""Compiles a plan's stages into one chain of generators."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Final

from geolayer_node.cypher import steps
from geolayer_node.cypher.planning.stages import Stage, stages_write
from geolayer_node.cypher.running import (
    aggregates,
    expanding,
    invoking,
    merge_search,
    merging,
    nesting,
    prefetching,
    rows,
    searches,
    starts,
    trails,
    writing,
)
from geolayer_node.cypher.running.columns import Batch
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.expressions import Compiler

_ACROSS_ROWS: Final = (steps.Aggregate, steps.Distinct, steps.Sort, steps.Slice, steps.Union)


def compile_plan(stages: list[Stage]) -> Operator:
    return _chain([_operator(stage) for stage in stages])


def _chain(operators: list[Operator]) -> Operator:
    def chained(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for operator in operators:
            batches = operator(batches, run)
        return iter(batches)

    return chained


def _nested(stages: list[Stage], inputs: frozenset[str]) -> nesting.NestedPlan:
    # Each row of a nested plan must see what the rows before it wrote.
    row_wise = not stages_write(stages) and not any(isinstance(stage.step, _ACROSS_ROWS) for stage in stages)
    return nesting.NestedPlan(compile_plan(stages), inputs, row_wise)


def _search_of(step: steps.Merge) -> nesting.NestedPlan:
    plan = [stage.step for stage in step.body]
    operators = [
        merge_search.with_table(_operator(stage), stage, plan[n:], step.inputs, compiler_for(stage))
        for n, stage in enumerate(step.body, 1)
    ]
    return nesting.NestedPlan(_chain(operators), step.inputs, row_wise=True)


def compiler_for(stage: Stage) -> Compiler:
    return Compiler(stage.needs, _nested)


def _operator(stage: Stage) -> Operator:
    step, keep = stage.step, stage.keep
    compiler = compiler_for(stage)
    match step:
        case steps.Scan():
            return starts.scan(step, compiler, keep)
        case steps.Seek():
            return starts.seek(step, compiler, keep)
        case steps.Prefetch():
            return prefetching.prefetch(step, compiler)
        case steps.CountVertices():
            return starts.count_vertices(step)
        case steps.CountEdges():
            return expanding.count_edges(step, keep)
        case steps.Expand(link):
            build = searches.search if link.search else trails.expand_runs if link.span else expanding.expand
            return build(stage, step, compiler)
        case steps.Filter():
            return rows.filter_rows(step, compiler, keep)
        case steps.Project():
            return rows.project(step, compiler, keep)
        case steps.Unwind():
            return rows.unwind(step, compiler, keep)
        case steps.Aggregate():
            return aggregates.aggregate(step, compiler)
        case steps.Restore():
            return rows.restore(step, keep)
        case steps.Distinct():
            return rows.distinct(step, keep)
        case steps.Sort():
            return rows.sort(step, compiler)
        case steps.Slice():
            return rows.slice_rows(step, compiler)
        case steps.Apply("optional", body, inputs):
            optional = nesting.optional(_nested(body, inputs), keep)
            return invoking.eagerly(optional) if stages_write(body) else optional
        case steps.Invoke():
            return invoking.invoke(step, compiler, keep)
        case steps.Apply(kind, body, inputs):
            return nesting.call(
                _nested(body, inputs), keep, returns=kind == "join", writes=stages_write(body)
            )
        case steps.Join(body, on):
            return nesting.hash_join(compile_plan(body), on, keep)
        case steps.Union(branches):
            return nesting.union([compile_plan(branch) for branch in branches], keep)
        case steps.Create():
            return writing.eager(writing.create(step, compiler), keep)
        case steps.Update():
            return writing.eager(writing.update(step, compiler), keep)
        case steps.Delete():
            return writing.eager(writing.delete(step, compiler), keep)
    assert isinstance(step, steps.Merge)
    return writing.eager(merging.merge(step, _search_of(step), compiler, keep), keep)
