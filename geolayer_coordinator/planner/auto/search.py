"""Descends from several starts, and moves prices until the cap on copies and the mean latency hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import numpy as np

from geolayer_coordinator.planner.auto import starts
from geolayer_coordinator.planner.auto.demand import Demand
from geolayer_coordinator.planner.auto.descent import Bracket, first_byte_price, sweep
from geolayer_coordinator.planner.auto.forecast import Forecast
from geolayer_coordinator.planner.auto.objective import Objective
from geolayer_coordinator.planner.limits import Caps
from geolayer_coordinator.planner.problem import Masks
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.workers import Workers

HUB_STARTS: Final = 3
SWEEPS_MAX: Final = 4
GAIN_MIN: Final = 2e-3  # of the objective, for another sweep
PRICE_TRIALS: Final = 7


def place_auto(replay: Replay, caps: Caps, latency_price: float, workers: Workers) -> Masks:
    if not len(replay.problem.reads.items):
        return replay.problem.homes
    forecast = Forecast(replay)
    search = _Search(forecast.demand, caps, workers)
    holders = search.within_caps(latency_price)
    bound_ms = replay.costs.settings.mean_ms_max
    if bound_ms is None:
        return holders[forecast.bundle_of]

    meter, count = search.objective(0.0), replay.problem.reads.count

    def too_slow(holders: Masks) -> bool:
        logged_ms = replay.run(holders[forecast.bundle_of]).latency_ms @ count / (count.sum() or 1)
        return max(float(logged_ms), meter.mean_ms(holders)) > bound_ms

    if too_slow(holders):
        holders = search.fast_enough(latency_price, too_slow)
    return holders[forecast.bundle_of]


@dataclass(frozen=True)
class _Search:
    demand: Demand
    caps: Caps
    workers: Workers

    def objective(self, latency_price: float, byte_price: float = 0.0) -> Objective:
        return Objective(self.demand, latency_price, byte_price, self.caps.any)

    def minimise(self, objective: Objective, *, rough: bool = False) -> Masks:
        """One sweep from each start, then more from the best."""
        room_bytes = self.caps.by_dc
        points = starts.from_hubs(objective, HUB_STARTS - rough)
        if (room_bytes < self.demand.size_bytes.sum()).any():
            points[1:] = [starts.from_stripes(objective, room_bytes)]
        if self.demand.current is not None and not rough:
            points.append(starts.from_current(self.demand, self.demand.current))
        results = list(self.workers.map(sweep, ((objective, room_bytes, *point) for point in points)))
        best = min(range(len(results)), key=lambda index: results[index][0])
        value, holders = results[best]
        for _ in range(1 if rough else SWEEPS_MAX - 1):
            before, (value, holders) = value, sweep(objective, room_bytes, holders, points[best].order)
            if before - value <= GAIN_MIN * abs(before):
                break
        return holders

    def _excess_bytes(self, holders: Masks) -> float:
        copied = sum(self.demand.copied_bytes(holders, dc) for dc in range(self.demand.dcs))
        return max(copied - self.caps.total, 0.0)

    def within_caps(self, latency_price: float) -> Masks:
        """The cap on copies becomes a price on bytes."""
        plain = self.objective(latency_price)
        if self.caps.total == 0:
            return self.demand.homes
        holders = self.minimise(plain)
        if not self._excess_bytes(holders):
            return holders
        bracket, tried = Bracket(first_byte_price(plain)), []
        for _ in range(PRICE_TRIALS):
            tried.append(self.minimise(self.objective(latency_price, bracket.price), rough=True))
            bracket.record(enough=not self._excess_bytes(tried[-1]))
        return min(tried, key=lambda holders: (self._excess_bytes(holders), plain.value(holders)))

    def fast_enough(self, latency_price: float, too_slow: Callable[[Masks], bool]) -> Masks:
        """The plan at the lowest price that keeps the bound, or else the fastest found."""
        demand = self.demand
        waiting_ms = self.objective(0.0).mean_ms(demand.homes) * demand.reads.count.sum()
        upkeep = np.maximum(demand.keeping, 0).sum()
        bracket = Bracket(max(2 * latency_price, upkeep / (waiting_ms or 1), 1e-9), low=latency_price)
        best = None
        for _ in range(PRICE_TRIALS):
            holders = self.within_caps(bracket.price)
            bracket.record(enough=not (slow := too_slow(holders)))
            best = best if slow else holders
        if best is not None:
            return best
        return holders if self.caps.any else demand.allowed
