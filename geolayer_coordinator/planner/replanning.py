"""Decides whether a new placement is worth moving to, so that a steady workload causes no churn."""

from __future__ import annotations

from typing import Final

from geolayer_coordinator.planner.heat import HeatModel
from geolayer_coordinator.planner.limits import Caps, late_reads
from geolayer_coordinator.planner.problem import Masks
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.scoring import score_replay

GAIN_MIN: Final = 0.05  # of the objective: a plan always flatters the log that it was made from
COLD_SHARE_MIN: Final = 0.1  # of the copies' bytes: fewer cold ones do not justify a roll-out


def settle(replay: Replay, proposed: Masks, current: Masks, caps: Caps, latency_price: float) -> Masks:
    """`proposed` if it repays the move or mends a broken limit. Else `current`, less its cold copies."""
    problem, mean_ms_max = replay.problem, replay.costs.settings.mean_ms_max
    if (current & ~problem.allowed).any() or not caps.admit(current):
        return proposed
    now, then = score_replay(replay, current), score_replay(replay, proposed)
    too_slow = mean_ms_max is not None and now.mean_ms > max(mean_ms_max, then.mean_ms)
    pays = then.objective(latency_price) + then.moving < (1 - GAIN_MIN) * now.objective(latency_price)
    if pays or too_slow or then.slo_met > now.slo_met:
        return proposed
    # A copy that is cold where it lies may still serve a neighbour, so those of the new plan stay.
    unwanted = current & ~proposed
    if caps.used(unwanted).sum() <= COLD_SHARE_MIN * caps.used(current).sum():
        return current
    cold = unwanted & HeatModel(problem).cold_copies(current)
    if caps.used(cold).sum() <= COLD_SHARE_MIN * caps.used(current).sum():
        return current
    kept = current & ~cold
    return proposed if len(late_reads(replay, kept)) > len(late_reads(replay, current)) else kept
