"""Decides whether the placement should change. A steady workload must leave it alone.

A new plan always looks better on the log that it was made from. So the tuner keeps some recent requests
from the planner, which the plan in force has not seen either, and compares the two plans on those.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Final, Literal, NamedTuple

import numpy as np

from geolayer_coordinator.planner.holdout import HELD_OUT_SHARE
from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.problem import Flags
from geolayer_coordinator.planner.scoring import Score, score
from geolayer_coordinator.survey import Survey

HELD_OUT_READS_MIN: Final = 50
GAIN_SHARE_MIN: Final = 0.05  # of cost and priced latency, after paying for the move
SLO_GAIN_MIN: Final = 0.02
EVICTED_SHARE_MIN: Final = 0.2  # of the copies' bytes
_LOSS_SHARE_MAX: Final = 0.01  # that eviction or SLOs may cause without counting as one
_CAP_SLACK: Final = 1.02


class Verdict(NamedTuple):
    action: Literal["keep", "replan", "evict"]
    reason: str


def is_fixed(survey: Survey) -> bool:
    """Whether no log could change the copies. The rule of `full` can still grow past a cap."""
    strategy = survey.state.choice.strategy
    if survey.state.outdated_by:
        return False
    return strategy == "home" or (strategy == "full" and not _exceeds_caps(survey, survey.current))


def judge(survey: Survey) -> Verdict:
    if survey.state.outdated_by:
        return Verdict("replan", survey.state.outdated_by)
    held_out = _held_out(survey)
    if np.count_nonzero(held_out & ~survey.sample.accesses.is_write) < HELD_OUT_READS_MIN:
        return Verdict("keep", "too few reads since the last plan")
    settings, routing = survey.settings, survey.state.plan.routing
    seen = replace(survey.problem_of(survey.sample.where(~held_out)), current=None)
    candidate = plan(seen, survey.state.choice.strategy, settings)
    if _exceeds_caps(survey, survey.current) and not _exceeds_caps(survey, candidate.score):
        return Verdict("replan", "the copies outgrew their cap")
    unseen = survey.problem_of(survey.sample.where(held_out))
    now = score(unseen, survey.holders, routing, settings)
    then = score(unseen, candidate.holders, candidate.routing, settings)
    return _compare(now, then, candidate.latency_price, settings.mean_ms_max)


def _compare(now: Score, then: Score, latency_price: float, mean_ms_max: float | None) -> Verdict:
    before = now.objective(latency_price)
    gain = (before - then.objective(latency_price) - then.moving) / before if before else 0.0
    if then.slo_met - now.slo_met >= SLO_GAIN_MIN:
        return Verdict("replan", f"SLOs met rise from {now.slo_met:.0%} to {then.slo_met:.0%}")
    if (
        mean_ms_max is not None
        and now.mean_ms > mean_ms_max
        and then.mean_ms < now.mean_ms * (1 - GAIN_SHARE_MIN)
    ):
        return Verdict("replan", f"mean latency of {now.mean_ms:.0f} ms is over its bound")
    if now.slo_met - then.slo_met >= SLO_GAIN_MIN:
        return Verdict("keep", "a new plan would meet fewer SLOs")
    if gain >= GAIN_SHARE_MIN:
        return Verdict("replan", f"{gain:.0%} better on recent requests")
    copies_now, copies_then = now.copies_by_bytes - 1, then.copies_by_bytes - 1
    if copies_then < copies_now * (1 - EVICTED_SHARE_MIN) and gain >= -_LOSS_SHARE_MAX:
        return Verdict("evict", "copies went cold")
    return Verdict("keep", "the placement still fits")


def _held_out(survey: Survey) -> Flags:
    clock_s = survey.sample.accesses.clock_s
    drawn = np.random.default_rng(survey.settings.seed).random(len(clock_s)) < HELD_OUT_SHARE
    return drawn & (clock_s > survey.state.planned_clock_s)


def _exceeds_caps(survey: Survey, placement: Score) -> bool:
    """Rules take in new items, so a plan that kept its caps can grow past them."""
    settings = survey.settings
    if settings.copies_max is not None and placement.copies_by_bytes > settings.copies_max * _CAP_SLACK:
        return True
    return any(size > settings.bytes_max(dc) * _CAP_SLACK for dc, size in placement.bytes_by_dc.items())
