"""From bound steps to stages that are ready to run."""

from __future__ import annotations

from msgspec.structs import replace

from geolayer.plumbing.budget import Budget
from geolayer_node.cypher import steps
from geolayer_node.cypher.binding.queries import BoundQuery
from geolayer_node.cypher.planning.estimates import Estimates
from geolayer_node.cypher.planning.joins import Knowledge, plan_match
from geolayer_node.cypher.planning.needs import EVERYTHING
from geolayer_node.cypher.planning.shortcuts import REWRITES, counting_step, fetch_starts_together
from geolayer_node.cypher.planning.stages import Demand, Stage
from geolayer_node.cypher.steps import Step
from geolayer_node.cypher.syntax import tree
from geolayer_node.model.graph import Schema, Statistics

_ITEMS_IN_LIST = 10.0  # a guess, for UNWIND


def plan_query(query: BoundQuery, schema: Schema, statistics: Statistics, budget: Budget) -> list[Stage]:
    plan = _plan(query.steps, Estimates(schema, statistics), Knowledge(), budget)
    returned = set(query.columns.values())
    return Demand(returned, dict.fromkeys(returned, EVERYTHING)).stages(plan)


def _plan(bound: list[Step], estimates: Estimates, known: Knowledge, budget: Budget) -> list[Step]:
    plan: list[Step] = []
    for step in bound:
        for planned in (
            plan_match(step, estimates, known, budget) if isinstance(step, steps.Match) else [step]
        ):
            plan.append(_plan_nested(planned, estimates, known, budget))
        _update_rows(step, known)
    for rewrite in REWRITES:
        plan = rewrite(plan)
    return plan


def _update_rows(step: Step, known: Knowledge) -> None:
    match step:
        case steps.Unwind():
            known.rows *= _ITEMS_IN_LIST
        case steps.Aggregate(keys=slots) | steps.Distinct(slots=slots):
            known.rows = min(
                known.rows, max((known.distinct.get(slot, known.rows) for slot in slots), default=1)
            )
        case steps.Slice(limit=tree.Constant(int(limit))):
            known.rows = max(1, min(known.rows, limit))


def _plan_nested(step: Step, estimates: Estimates, known: Knowledge, budget: Budget) -> Step:
    def plan_body(body: list[Step]) -> list[Step]:
        return _plan(
            body,
            estimates,
            Knowledge(known.rows, dict(known.labels), dict(known.distinct), nested=True),
            budget,
        )

    def plan_subquery(part: tree.Expression) -> tree.Expression | None:
        if not isinstance(part, tree.Correlated):
            return None
        body = plan_body(part.body)
        counting = counting_step(body[-1]) if body and part.kind != "collect" else None
        if counting is None:
            return replace(part, body=body)
        return replace(part, body=[*body[:-1], counting[0]], result=counting[0].slot)

    step = steps.map_expressions(step, lambda expression: tree.rewrite(expression, plan_subquery))
    if isinstance(step, steps.Join):
        body = [_plan_nested(inner, estimates, known, budget) for inner in step.body]
        return replace(step, body=fetch_starts_together(body))
    if isinstance(step, steps.Union):
        return steps.Union([plan_body(branch) for branch in step.branches])
    return replace(step, body=plan_body(step.body)) if isinstance(step, steps.Apply | steps.Merge) else step
