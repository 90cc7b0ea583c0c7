"""A plan flatters the log that it was made from, so a second is made from part and tried on the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

import numpy as np

from geolayer_coordinator.planner.problem import Floats, Masks, Problem, Requests
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.scoring import Score, score

HELD_OUT_SHARE: Final = 1 / 3
HELD_OUT_SAMPLES_MIN: Final = 100  # fewer cannot tell two plans apart
# A long log can spare a smaller share, which makes the second plan more like the first.
_LONG_LOG_SHARE, _SAMPLES_ENOUGH = 1 / 5, 500


@dataclass(frozen=True)
class Holdout:
    replay: Replay
    place: Callable[[Problem], Masks]  # the strategy

    @cached_property
    def _samples(self) -> float:
        return float(self.replay.problem.reads.count.sum() / self.replay.problem.sample_count)

    @cached_property
    def _parts(self) -> tuple[Problem, Problem]:
        share = min(max(_SAMPLES_ENOUGH / max(self._samples, 1), _LONG_LOG_SHARE), HELD_OUT_SHARE)
        return split_log(self.replay.problem, share, self.replay.costs.settings.seed)

    @cached_property
    def score(self) -> Score | None:
        """The strategy's, on reads that it has not seen. None if the log is too short, or is to be fitted."""
        if self._samples * HELD_OUT_SHARE < HELD_OUT_SAMPLES_MIN or not self.replay.costs.settings.predict:
            return None
        return self.score_of(self.place(self._parts[0]))

    def score_of(self, holders: Masks) -> Score:
        return score(self._parts[1], holders, self.replay.router.mode, self.replay.costs.settings)


def split_log(problem: Problem, held_out_share: float, seed: int) -> tuple[Problem, Problem]:
    """Deal the logged requests, repeats one by one, into two problems. Each is scaled to the window.

    A write tends to go where the reads of its items went. Else items that are only written after a read would
    seem to be written unread, and the second plan would keep fewer copies than the first.
    """
    random, unit = np.random.default_rng(seed), problem.sample_count

    def deal(requests: Requests, chance: Floats | float) -> list[Requests]:
        samples = np.clip(np.round(requests.count / unit), 1, 2**40).astype(np.int64)
        held_out = random.binomial(samples, chance) / samples
        shares = (1 - held_out, held_out)
        return [replace(requests, count=requests.count * s).take(np.flatnonzero(s)) for s in shares]

    dealt_reads = deal(problem.reads, held_out_share)
    dealt_writes = deal(problem.writes, _share_of_their_reads(problem, dealt_reads[1], held_out_share))
    seen, unseen = (
        replace(problem, reads=reads, writes=writes, count_per_sample=unit)
        for reads, writes in zip(dealt_reads, dealt_writes, strict=True)
    )
    return seen.scaled(1 / (1 - held_out_share)), unseen.scaled(1 / held_out_share)


def _share_of_their_reads(problem: Problem, some: Requests, default: float) -> Floats:
    """For each write, the share that `some` has of all the reads of its items."""
    writes, items = problem.writes, len(problem.items)
    part, whole = (
        writes.sum_by_request(each.count_by_item(items)[writes.items]) for each in (some, problem.reads)
    )
    shares: Floats = np.divide(part, whole, out=np.full(len(writes), default), where=whole > 0)
    return np.minimum(shares, 1)
