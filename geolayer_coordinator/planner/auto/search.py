"""Descends from several starts, and moves prices until the caps and the bound on mean latency hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import numpy as np

from geolayer_coordinator.planner.auto.demand import Demand
from geolayer_coordinator.planner.auto.forecast import Forecast
from geolayer_coordinator.planner.auto.hubs import Hubs, promising_hubs
from geolayer_coordinator.planner.auto.objective import Objective
from geolayer_coordinator.planner.limits import Caps
from geolayer_coordinator.planner.problem import Floats, Masks, bit, has
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.workers import Workers

STARTS: Final = 3
SWEEPS_MAX: Final = 4
GAIN_MIN: Final = 2e-3  # of the objective, for another sweep
PRICE_TRIALS: Final = 8
_PRICE_STEP: Final = 4.0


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
        return bool(max(float(logged_ms), meter.mean_ms(holders)) > bound_ms)

    if too_slow(holders):
        holders = search.fast_enough(latency_price, too_slow)
    return holders[forecast.bundle_of]


def sweep(objective: Objective, holders: Masks, order: list[int]) -> tuple[float, Masks]:
    for dc in order:
        holders = objective.best_response(holders, dc)
    return objective.value(holders), holders


@dataclass
class _Bracket:
    """Searches for the lowest price that is high enough: by steps until it is enclosed, then by halves."""

    price: float
    low: float = 0.0
    high: float = math.inf

    def record(self, enough: bool) -> None:
        self.low, self.high = (self.low, self.price) if enough else (self.price, self.high)
        if self.high == math.inf:
            self.price *= _PRICE_STEP
        else:
            self.price = math.sqrt(self.low * self.high) if self.low else self.price / _PRICE_STEP


@dataclass(frozen=True)
class _Search:
    demand: Demand
    caps: Caps
    workers: Workers

    def objective(self, latency_price: float, byte_price: Floats | None = None) -> Objective:
        prices = np.zeros(self.demand.dcs) if byte_price is None else byte_price
        return Objective(self.demand, latency_price, prices)

    def minimise(self, objective: Objective, starts: int = STARTS, sweeps: int = SWEEPS_MAX) -> Masks:
        tasks = [(objective, *self._start(hubs)) for hubs in promising_hubs(objective)[:starts]]
        if self.demand.current is not None and starts > 1:
            tasks.append((objective, self._as_now(self.demand.current), list(range(self.demand.dcs))))
        results = list(self.workers.map(sweep, tasks))
        best = min(range(len(results)), key=lambda index: results[index][0])
        (value, holders), order = results[best], tasks[best][2]
        for _ in range(sweeps - 1):
            before, (value, holders) = value, sweep(objective, holders, order)
            if before - value <= GAIN_MIN * abs(before):
                break
        return holders

    def _start(self, hubs: Hubs) -> tuple[Masks, list[int]]:
        """The hubs hold all that they may, and answer last."""
        mask = np.uint64(sum(1 << dc for dc in hubs))
        order = sorted(range(self.demand.dcs), key=hubs.__contains__)
        return self.demand.homes | self.demand.allowed & mask, order

    def _as_now(self, current: Masks) -> Masks:
        demand = self.demand
        pools = np.zeros(demand.pools, np.uint64)
        for dc, chance in enumerate(demand.draw_chance):
            pools |= bit(dc) * (np.bincount(demand.pool, chance * has(current, dc), demand.pools) > 0.5)
        return np.concatenate([current, pools]) & demand.allowed | demand.homes

    def _excess(self, holders: Masks) -> Floats:
        """Bytes over each DC's cap, and last over the cap on all."""
        copies = (holders & ~self.demand.homes)[: self.demand.bundles]
        used = np.array([self.demand.size_bytes @ has(copies, dc) for dc in range(self.demand.dcs)])
        return np.append(used - self.caps.by_dc, used.sum() - self.caps.total)

    def within_caps(self, latency_price: float) -> Masks:
        """Each broken cap puts a price on bytes. The result may still break one, if SLOs force copies."""
        plain = self.objective(latency_price)
        holders = self.minimise(plain)
        if (excess := self._excess(holders)).max() <= 0:
            return holders
        first_price = max(plain.value(self.demand.homes) - plain.value(holders), 1e-6) / (
            self.demand.size_bytes.sum() * self.demand.dcs * _PRICE_STEP
        )
        brackets: dict[int, _Bracket] = {}
        tried = []
        for _ in range(PRICE_TRIALS):
            for cap, bracket in brackets.items():
                if excess[cap] > 0 and bracket.high < 1.5 * bracket.price:
                    bracket.high = math.inf  # other DCs have shed copies onto this one since
                bracket.record(enough=excess[cap] <= 0)
            for cap in np.flatnonzero(excess > 0).tolist():
                brackets.setdefault(cap, _Bracket(first_price))
            prices = np.array([brackets[cap].price if cap in brackets else 0 for cap in range(len(excess))])
            holders = self.minimise(self.objective(latency_price, prices[:-1] + prices[-1]), 2, 2)
            excess = self._excess(holders)
            tried.append((np.maximum(excess, 0).sum(), plain.value(holders), holders))
        return min(tried, key=lambda trial: trial[:2])[2]

    def fast_enough(self, latency_price: float, too_slow: Callable[[Masks], bool]) -> Masks:
        """The plan at the lowest price that keeps the bound, or else the fastest found."""
        demand = self.demand
        waiting_ms = self.objective(0.0).mean_ms(demand.homes) * demand.reads.count.sum()
        upkeep = np.maximum(demand.keeping, 0).sum()
        bracket = _Bracket(max(2 * latency_price, upkeep / (waiting_ms or 1), 1e-9), low=latency_price)
        best = None
        for _ in range(PRICE_TRIALS):
            holders = self.within_caps(bracket.price)
            bracket.record(enough=not (slow := too_slow(holders)))
            best = best if slow else holders
        if best is not None:
            return best
        return holders if self.caps.any else demand.allowed
