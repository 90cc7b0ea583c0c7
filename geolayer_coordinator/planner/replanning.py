"""Decides whether a new placement is worth moving to, so that a steady workload causes no churn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Final

from geolayer_coordinator.planner.heat import HeatModel
from geolayer_coordinator.planner.holdout import Holdout
from geolayer_coordinator.planner.limits import Caps, late_reads
from geolayer_coordinator.planner.problem import Masks
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.scoring import Score, score_replay

GAIN_MIN: Final = 0.03  # of cost and priced latency, after paying for the move
SLO_GAIN_MIN: Final = 0.01
COLD_SHARE_MIN: Final = 0.1  # of the copies' bytes: fewer cold ones do not justify a roll-out


@dataclass(frozen=True)
class Replanning:
    replay: Replay
    current: Masks
    caps: Caps
    latency_price: float
    holdout: Holdout

    def settle(self, proposed: Masks) -> Masks:
        """`proposed` if it mends a broken limit or repays the move. Else the copies now, less the cold."""
        replay, current = self.replay, self.current
        if (current & ~replay.problem.allowed).any() or not self.caps.admit(current):
            return proposed
        now, then = score_replay(replay, current), score_replay(replay, proposed)
        bound_ms = replay.costs.settings.mean_ms_max
        too_slow = bound_ms is not None and now.mean_ms > max(bound_ms, then.mean_ms)
        if too_slow or then.slo_met - now.slo_met >= SLO_GAIN_MIN:
            return proposed
        if self._pays(now, then) and self._pays_on_unseen_requests():
            return proposed
        return self._without_cold_copies(proposed)

    def _pays(self, now: Score, then: Score) -> bool:
        price = self.latency_price
        return then.objective(price) + then.moving < (1 - GAIN_MIN) * now.objective(price)

    def _pays_on_unseen_requests(self) -> bool:
        if (self.current == self.replay.problem.homes).all() or self.holdout.score is None:
            return True
        return self._pays(self.holdout.score_of(self.current), self.holdout.score)

    def _without_cold_copies(self, proposed: Masks) -> Masks:
        current, replay = self.current, self.replay
        bytes_min = COLD_SHARE_MIN * self.caps.used(current).sum()
        # A copy that is cold where it lies may still serve a neighbour, so those of the new plan stay.
        unwanted = current & ~proposed
        if self.caps.used(unwanted).sum() <= bytes_min:
            return current
        cold = unwanted & HeatModel(replay.problem).cold_copies(current)
        if self.caps.used(cold).sum() <= bytes_min:
            return current
        kept = current & ~cold
        return proposed if len(late_reads(replay, kept)) > len(late_reads(replay, current)) else kept
