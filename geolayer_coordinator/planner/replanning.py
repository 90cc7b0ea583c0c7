"""Decides whether a new placement is worth moving to, so that a steady workload causes no churn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from geolayer_coordinator.planner.heat import HeatModel
from geolayer_coordinator.planner.limits import Caps, late_reads
from geolayer_coordinator.planner.problem import Masks, Problem, Requests
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.scoring import Score, score, score_replay

GAIN_MIN: Final = 0.03  # of cost and priced latency, after paying for the move
SLO_GAIN_MIN: Final = 0.01
HELD_OUT_SHARE: Final = 1 / 3
HELD_OUT_SAMPLES_MIN: Final = 100  # fewer cannot tell two plans apart
COLD_SHARE_MIN: Final = 0.1  # of the copies' bytes: fewer cold ones do not justify a roll-out


@dataclass(frozen=True)
class Replanning:
    replay: Replay
    current: Masks
    caps: Caps
    latency_price: float
    place: Callable[[Problem], Masks]  # the strategy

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
        """A plan flatters the log that it was made from, so one is made from part and tried on the rest."""
        problem, settings, routing = self.replay.problem, self.replay.costs.settings, self.replay.router.mode
        samples = problem.reads.count.sum() / problem.sample_count * HELD_OUT_SHARE
        if samples < HELD_OUT_SAMPLES_MIN or not settings.predict or (self.current == problem.homes).all():
            return True
        seen, unseen = split_log(problem, HELD_OUT_SHARE, settings.seed)
        trial = self.place(seen)
        return self._pays(*(score(unseen, holders, routing, settings) for holders in (self.current, trial)))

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


def split_log(problem: Problem, held_out_share: float, seed: int) -> tuple[Problem, Problem]:
    """Deal the logged requests, repeats one by one, into two problems. Each is scaled to the window."""
    random, unit = np.random.default_rng(seed), problem.sample_count

    def deal(requests: Requests) -> list[Requests]:
        samples = np.clip(np.round(requests.count / unit), 1, 2**40).astype(np.int64)
        held_out = random.binomial(samples, held_out_share) / samples
        shares = (1 - held_out, held_out)
        return [replace(requests, count=requests.count * s).take(np.flatnonzero(s)) for s in shares]

    seen, unseen = (
        replace(problem, reads=reads, writes=writes, count_per_sample=unit)
        for reads, writes in zip(deal(problem.reads), deal(problem.writes), strict=True)
    )
    return seen.scaled(1 / (1 - held_out_share)), unseen.scaled(1 / held_out_share)
