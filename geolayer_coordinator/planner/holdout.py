"""A plan flatters the log that it was made from, so a second is made from part and tried on the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

import numpy as np

from geolayer_coordinator.planner.problem import Masks, Problem, Requests
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.scoring import Score, score

HELD_OUT_SHARE: Final = 1 / 3
HELD_OUT_SAMPLES_MIN: Final = 100  # fewer cannot tell two plans apart


@dataclass(frozen=True)
class Holdout:
    replay: Replay
    place: Callable[[Problem], Masks]  # the strategy

    @cached_property
    def _parts(self) -> tuple[Problem, Problem]:
        return split_log(self.replay.problem, HELD_OUT_SHARE, self.replay.costs.settings.seed)

    @cached_property
    def score(self) -> Score | None:
        """The strategy's, on reads that it has not seen. None if the log is too short, or is to be fitted."""
        problem = self.replay.problem
        samples = problem.reads.count.sum() / problem.sample_count * HELD_OUT_SHARE
        if samples < HELD_OUT_SAMPLES_MIN or not self.replay.costs.settings.predict:
            return None
        return self.score_of(self.place(self._parts[0]))

    def score_of(self, holders: Masks) -> Score:
        return score(self._parts[1], holders, self.replay.router.mode, self.replay.costs.settings)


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
