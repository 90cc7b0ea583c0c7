"""Rewrites of a list of steps that spare work without changing the rows. REWRITES orders them."""

from __future__ import annotations

from itertools import takewhile
from typing import Final, TypeGuard

from msgspec.structs import replace

from geolayer_node.cypher import steps
from geolayer_node.cypher.planning.stages import defined_slots
from geolayer_node.cypher.semantics.functions import has_subquery, is_volatile
from geolayer_node.cypher.steps import Step
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression, Variable, free_slots

_PATTERN_STEPS: Final = (steps.Seek, steps.Expand, steps.Filter, steps.Project)


def _wanted_rows(step: Step) -> tuple[Expression, ...]:
    if not isinstance(step, steps.Slice) or step.limit is None:
        return ()
    amounts = tuple(amount for amount in (step.skip, step.limit) if amount is not None)
    return () if any(is_volatile(amount) or has_subquery(amount) for amount in amounts) else amounts


def keep_top_rows(plan: list[Step]) -> list[Step]:
    """A sort before a LIMIT keeps few rows."""
    plan = list(plan)
    for position, step in enumerate(plan[:-1]):
        if isinstance(step, steps.Sort):
            plan[position] = replace(step, top=_wanted_rows(plan[position + 1]))
    return plan


def project_late(plan: list[Step]) -> list[Step]:
    """Columns are computed only for the rows that a LIMIT lets through."""
    plan = list(plan)
    for position in range(len(plan) - 1):
        project, following = plan[position : position + 2]
        if not isinstance(project, steps.Project):
            continue
        if isinstance(following, steps.Sort) and following.top:
            sorted_by = {slot for key in following.keys for slot in free_slots(key.expression)}
            used = [item for slot, item in project.items.items() if slot in sorted_by]
            involved = [*used, *(key.expression for key in following.keys)]
            if any(is_volatile(each) or has_subquery(each) for each in involved):
                continue
            keys = [
                replace(key, expression=tree.substitute(key.expression, project.items))
                for key in following.keys
            ]
            plan[position : position + 2] = replace(following, keys=tuple(keys)), project
        elif isinstance(following, steps.Slice):
            plan[position : position + 2] = following, project
    return plan


def read_few_for_limit(plan: list[Step]) -> list[Step]:
    """The last scan or expansion before a LIMIT first tries to make do with a few vertices or edges."""
    plan = list(plan)
    for end, step in enumerate(plan):
        amounts = _wanted_rows(step)
        if not amounts or not all(isinstance(amount, tree.Constant | tree.Parameter) for amount in amounts):
            continue
        if any(isinstance(earlier, steps.Sort) for earlier in plan[:end]):
            continue  # a second, fuller read would disturb the order
        lossy = False
        for position in reversed(range(end)):
            earlier = plan[position]
            if isinstance(earlier, steps.Expand) and earlier.link.span:
                # Runs are found level by level, so their order depends on where batches end. With
                # portions of one size for all amounts, the pages of a result still fit together.
                amounts, lossy = (), True
            if isinstance(earlier, steps.Scan) or (isinstance(earlier, steps.Expand) and not earlier.into):
                plan[position] = replace(earlier, limit=steps.RowLimit(amounts, lossy))
            elif not isinstance(earlier, steps.Project | steps.Filter | steps.Distinct):
                break
            lossy = lossy or not isinstance(earlier, steps.Project)
    return plan


def counting_step(step: Step) -> tuple[steps.CountVertices | steps.CountEdges, set[str]] | None:
    """A step that counts the rows that `step` would give, and the slots that it then leaves unbound."""
    if isinstance(step, steps.Scan):
        return steps.CountVertices(f"count({step.slot})", step.label), {step.slot}
    if isinstance(step, steps.Expand) and not step.into and not step.link.span:
        return steps.CountEdges(f"count({step.link.slot})", step.link), {step.link.slot, step.link.right}
    return None


def count_without_reading(plan: list[Step]) -> list[Step]:
    """Vertices and edges that are only counted need not be read."""
    plan = list(plan)
    for position in range(len(plan) - 1):
        aggregate, counting = plan[position + 1], counting_step(plan[position])
        if not isinstance(aggregate, steps.Aggregate) or counting is None:
            continue
        counter, unbound = counting
        if any(unbound & free_slots(key) or is_volatile(key) for key in aggregate.keys.values()):
            continue
        if all(_counts_rows(call, unbound) for call in aggregate.aggregates.values()):
            total = tree.Call("sum", (Variable(counter.slot),))
            plan[position : position + 2] = (
                counter,
                replace(aggregate, aggregates=dict.fromkeys(aggregate.aggregates, total)),
            )
    return plan


def _counts_rows(call: tree.Call, never_null: set[str]) -> bool:
    match call:
        case tree.Call("#rows"):
            return True
        case tree.Call("count", (Variable(slot),), False):
            return slot in never_null
    return False


def fetch_starts_together(plan: list[Step]) -> list[Step]:
    """Seeks that do not depend on each other share a round, with the edges that must join their vertices."""
    rewritten: list[Step] = []
    fetched: set[str] = set()
    for position, step in enumerate(plan):
        if _is_foreseeable(step) and step.slot not in fetched:
            prefetch = _prefetch_for(plan[position:], fetched)
            if len(prefetch.seeks) > 1 or prefetch.links:
                rewritten.append(prefetch)
                fetched.update(seek.slot for seek in prefetch.seeks)
        rewritten.append(step)
    return rewritten


def _is_foreseeable(step: Step) -> TypeGuard[steps.Seek]:
    return (
        isinstance(step, steps.Seek)
        and step.method != "hash"
        and not (is_volatile(step.value) or has_subquery(step.value))
    )


def _prefetch_for(plan: list[Step], fetched: set[str]) -> steps.Prefetch:
    reading = list(takewhile(lambda step: isinstance(step, _PATTERN_STEPS), plan))
    unknown = defined_slots(reading)
    seeks = tuple(
        step
        for step in reading
        if _is_foreseeable(step) and step.slot not in fetched and unknown.isdisjoint(free_slots(step.value))
    )
    single = {seek.slot for seek in seeks if not seek.many}
    closing = [step.link for step in reading if isinstance(step, steps.Expand) and step.into]
    links = tuple(
        link
        for link in closing
        if link.types and not (link.span or link.search) and unknown & {link.left, link.right} <= single
    )
    return steps.Prefetch(seeks, links)


REWRITES: Final = (
    keep_top_rows,
    project_late,
    read_few_for_limit,
    count_without_reading,
    fetch_starts_together,
)
