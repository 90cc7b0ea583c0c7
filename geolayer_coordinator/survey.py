"""The cluster at one moment, ready to be planned for and judged."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

import numpy as np

from geolayer.cluster.control import RoutingMode
from geolayer.cluster.placement import ItemSet
from geolayer_coordinator import compression
from geolayer_coordinator.accesses import Sample
from geolayer_coordinator.api import Assessment, Forecast, LogSummary, Moves
from geolayer_coordinator.catalog import State
from geolayer_coordinator.model import Model
from geolayer_coordinator.planner.planning import Placement, plan
from geolayer_coordinator.planner.problem import Masks, Problem, has
from geolayer_coordinator.planner.scoring import Score, score
from geolayer_coordinator.planner.settings import Settings

USD_PER_MICRO_DOLLAR: Final = 1e-6


@dataclass(frozen=True)
class Survey:
    state: State
    settings: Settings
    model: Model
    sample: Sample
    down: list[str]

    @cached_property
    def copies_by_dc(self) -> list[ItemSet]:
        return compression.copies_of(self.state.plan, len(self.model.topology))

    @cached_property
    def holders(self) -> Masks:
        return compression.expand(self.model, self.copies_by_dc)

    @cached_property
    def problem(self) -> Problem:
        return self.problem_of(self.sample)

    @cached_property
    def current(self) -> Score:
        return self.score(self.holders, self.state.plan.routing)

    @cached_property
    def _bounds(self) -> tuple[Forecast, Forecast]:
        home, full = (
            self.score(holders, "nearest") for holders in (self.problem.homes, self.problem.allowed)
        )
        return forecast_of(home), forecast_of(full)

    def problem_of(self, sample: Sample) -> Problem:
        return self.model.problem(sample, self.settings.window_days, self.holders)

    def plan(self, strategy: str, incremental: bool = False, validate: bool = False) -> Placement:
        """An incremental plan is the one in force, less its cold copies, unless a move pays."""
        problem = self.problem if incremental else replace(self.problem, current=None)
        return plan(problem, strategy, self.settings, validate=validate)

    def score(self, holders: Masks, routing: RoutingMode) -> Score:
        return score(self.problem, holders, routing, self.settings)

    def assess(self, placement: Score) -> Assessment:
        return Assessment(forecast_of(placement), *self._bounds, self.settings.window_days, time.time())

    def log_summary(self) -> LogSummary:
        accesses = self.sample.accesses
        writes = int(accesses.is_write.sum())
        return LogSummary(len(accesses) - writes, writes, self.sample.observed_s if len(accesses) else 0.0)

    def moves_by_dc(self, holders: Masks) -> dict[str, Moves]:
        size_bytes, moves = self.model.items.size_bytes, {}
        gained, lost = holders & ~self.holders, self.holders & ~holders
        for dc, name in enumerate(self.model.topology.names):
            added, dropped = size_bytes[has(gained, dc)], size_bytes[has(lost, dc)]
            moves[name] = Moves(len(added), len(dropped), int(added.sum()), int(dropped.sum()))
        return moves

    def moves(self, holders: Masks) -> Moves:
        size_bytes = self.model.items.size_bytes
        added, dropped = np.bitwise_count(holders & ~self.holders), np.bitwise_count(self.holders & ~holders)
        return Moves(int(added.sum()), int(dropped.sum()), int(size_bytes @ added), int(size_bytes @ dropped))

    def copies_for(self, placement: Placement) -> list[ItemSet]:
        topology = self.model.topology
        # Under a cap, `full` may have had to leave some out.
        if placement.strategy == "full" and np.array_equal(placement.holders, self.problem.allowed):
            return compression.everything(len(topology))
        copies_by_dc = compression.compress(self.model, placement.holders)
        if placement.strategy == "home":
            return copies_by_dc
        return compression.keeping_homes(
            copies_by_dc, self.copies_by_dc, list(map(topology.index, self.down))
        )


def forecast_of(score: Score) -> Forecast:
    costs = (score.storage, score.read, score.write, score.association, score.total)
    storage, read, write, association, total = (cost * USD_PER_MICRO_DOLLAR for cost in costs)
    return Forecast(
        mean_ms=score.mean_ms,
        p50_ms=score.p50_ms,
        p99_ms=score.p99_ms,
        mean_rounds=score.mean_rounds,
        local_share=score.local_share,
        slo_met=score.slo_met,
        copies_by_bytes=score.copies_by_bytes,
        storage_usd=storage,
        read_usd=read,
        write_usd=write,
        association_usd=association,
        total_usd=total,
        mean_ms_by_dc=score.mean_ms_by_dc,
        bytes_by_dc=score.bytes_by_dc,
    )
