"""What `auto` minimises: the upkeep of copies, and what reads cost by how far they must reach.

A unit's *level* for an origin is the rank by RTT of its nearest holder: 0 if it is local. A read waits for
its furthest unit, so it costs `level_cost[read, its highest level]`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from geolayer_coordinator.planner.auto.demand import Demand
from geolayer_coordinator.planner.problem import Floats, Ints, Masks, has
from geolayer_coordinator.planner.serving import nearest_rank

BROKEN_PROMISE_READS: Final = 30  # under caps, a logged SLO is worth so many reads from the furthest DC


@dataclass(frozen=True)
class Objective:
    demand: Demand
    latency_price: float
    byte_price: float = 0.0  # what the cap on copies adds to the price of storage
    capped: bool = False  # then a promised SLO may have to go, and is very dear instead of binding

    @cached_property
    def by_rtt(self) -> Ints:
        """[origin, level]: the DC."""
        return np.argsort(self.demand.topology.rtt_ms, axis=1, kind="stable")

    @cached_property
    def rank(self) -> Ints:
        """[origin, dc]: the level."""
        return np.argsort(self.by_rtt, axis=1)

    @cached_property
    def level_ms(self) -> Floats:
        """[read, level]: the time that all its executions would wait."""
        demand, reads = self.demand, self.demand.reads
        return np.sort(demand.topology.rtt_ms, axis=1)[reads.origin] * (demand.rounds * reads.count)[:, None]

    @cached_property
    def level_cost(self) -> Floats:
        """[read, level]. A missed SLO counts as waiting for it once more."""
        demand, reads = self.demand, self.demand.reads
        level = np.arange(demand.dcs)
        spread = np.where(level > 0, demand.spread_first + demand.spread_further * (level - 1), 0)
        late_ms = np.where(level > demand.slo_level[:, None], reads.slo_ms[:, None], 0)
        count = reads.count[:, None]
        cost: Floats = self.latency_price * (self.level_ms + count * late_ms) + count * spread
        if self.capped:
            usual = max(float(np.median(cost[:, -1])), float(cost[:, -1].mean()), 1e-9)
            cost += BROKEN_PROMISE_READS * usual * (level > self.promised_level[:, None])
        return cost

    @cached_property
    def upkeep(self) -> Floats:
        """[dc, bundle]: the cost of a copy, less what it saves whatever else is held."""
        demand = self.demand
        lone_read = demand.spread_first + self.latency_price * demand.topology.rtt_ms.mean(axis=1)
        crowding = self.byte_price * demand.size_bytes
        cost: Floats = demand.keeping + crowding - demand.lone_reads * lone_read[:, None]
        return cost

    @cached_property
    def draw_cost(self) -> Floats:
        return self._by_pool(self.level_cost)

    def _by_pool(self, by_read: Floats) -> Floats:
        """[origin, pool, level]: `by_read`, counted for each draw from the pool."""
        draws, origin = self.demand.draws, self.demand.reads.origin
        rows = (np.flatnonzero(origin == dc) for dc in range(self.demand.dcs))
        return np.array([draws[own].T @ by_read[own] for own in rows])

    @cached_property
    def promised_level(self) -> Ints:
        """By read: the level that it may not pass. Where residency forbids its SLO, the best allowed."""
        demand = self.demand
        level = np.full(len(demand.reads), demand.dcs)
        best = self.read_levels(demand.allowed)
        level[demand.promised] = np.maximum(demand.slo_level, best)[demand.promised]
        return level

    def levels(self, holders: Masks) -> Ints:
        """[origin, unit]."""
        dcs = self.demand.dcs
        if 1 << dcs <= len(holders):
            masks, which = np.arange(1 << dcs, dtype=np.uint64), holders.astype(np.intp)
        else:
            masks, which = np.unique(holders, return_inverse=True)
        return nearest_rank(masks, self.by_rtt).take(which, axis=1)

    @cached_property
    def _entry_cell(self) -> Ints:
        reads = self.demand.reads
        return reads.origin[reads.row] * len(self.demand.homes) + reads.items

    def entry_levels(self, levels: Ints) -> Ints:
        """`levels` for each entry of the reads."""
        return levels.ravel()[self._entry_cell]

    def read_levels(self, holders: Masks) -> Ints:
        return self._highest(self.levels(holders))

    def _highest(self, levels: Ints) -> Ints:
        highest = np.zeros(len(self.demand.reads), np.int8)
        np.maximum.at(highest, self.demand.reads.row, self.entry_levels(levels))
        return highest

    def _waiting(self, holders: Masks, by_read: Floats, by_pool: Floats) -> float:
        demand, levels = self.demand, self.levels(holders)
        total = by_read[np.arange(len(by_read)), self._highest(levels)].sum()
        for origin, level in enumerate(levels):
            claimed, real = level[demand.bundles :][demand.pool], level[: demand.bundles]
            gaps = np.flatnonzero(real > claimed)
            cost, pool = by_pool[origin], demand.pool[gaps]
            total += demand.draw_chance[origin, gaps] @ (cost[pool, real[gaps]] - cost[pool, claimed[gaps]])
        return float(total)

    def value(self, holders: Masks) -> float:
        copies = (holders & ~self.demand.homes)[: self.demand.bundles]
        upkeep = sum(float(cost @ has(copies, dc)) for dc, cost in enumerate(self.upkeep))
        return upkeep + self._waiting(holders, self.level_cost, self.draw_cost)

    def mean_ms(self, holders: Masks) -> float:
        """The forecast's mean latency, leaving out transfer time."""
        total_ms = self._waiting(holders, self.level_ms, self._by_pool(self.level_ms))
        return total_ms / (float(self.demand.reads.count.sum()) or 1)
