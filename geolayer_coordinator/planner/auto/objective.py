"""What `auto` minimises, and the exact best answer of one DC to all the others.

A unit's *level* for an origin is the rank by RTT of its nearest holder: 0 if it is local. A read waits for
its furthest unit, so it costs `level_cost[read, its highest level]`. To lower that to some level a DC must
take every unit of the read that lies beyond it. Which reads to lower, and how far, is a maximum closure.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from geolayer_coordinator.planner.auto.closure import best_closure
from geolayer_coordinator.planner.auto.demand import Demand
from geolayer_coordinator.planner.problem import Flags, Floats, Ints, Masks, bit, has
from geolayer_coordinator.planner.serving import nearest_rank

# A read that lacks several drawn items waits only once, so their losses add up to less than their sum.
DRAW_OVERLAP: Final = 0.7


@dataclass(frozen=True)
class Objective:
    demand: Demand
    latency_price: float
    byte_price: Floats  # by DC: what the caps add to the price of storage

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
        return cost

    @cached_property
    def upkeep(self) -> Floats:
        """[dc, bundle]: the cost of a copy, less what it saves whatever else is held."""
        demand = self.demand
        lone_read = demand.spread_first + self.latency_price * demand.topology.rtt_ms.mean(axis=1)
        crowding = np.outer(self.byte_price, demand.size_bytes)
        cost: Floats = demand.keeping + crowding - demand.lone_reads * lone_read[:, None]
        return cost

    @cached_property
    def _draw_cost(self) -> Floats:
        return self._by_pool(self.level_cost)

    def _by_pool(self, by_read: Floats) -> Floats:
        """[origin, pool, level]: `by_read`, counted for each draw from the pool."""
        draws, origin = self.demand.draws, self.demand.reads.origin
        rows = (np.flatnonzero(origin == dc) for dc in range(self.demand.dcs))
        return DRAW_OVERLAP * np.array([draws[own].T @ by_read[own] for own in rows])

    @cached_property
    def _promised_level(self) -> Ints:
        """By read: the level that it may not pass. Where residency forbids its SLO, the best allowed."""
        demand = self.demand
        level = np.full(len(demand.reads), demand.dcs)
        best = self.read_levels(demand.allowed)
        level[demand.promised] = np.maximum(demand.slo_level, best)[demand.promised]
        return level

    def _levels(self, holders: Masks) -> Ints:
        """[origin, unit]."""
        dcs = self.demand.dcs
        if 1 << dcs <= len(holders):
            masks, which = np.arange(1 << dcs, dtype=np.uint64), holders.astype(np.intp)
        else:
            masks, which = np.unique(holders, return_inverse=True)
        return np.array([nearest_rank(masks, order)[which] for order in self.by_rtt])

    @cached_property
    def _entry_cell(self) -> Ints:
        reads = self.demand.reads
        return reads.origin[reads.row] * len(self.demand.homes) + reads.items

    def read_levels(self, holders: Masks) -> Ints:
        return self._highest(self._levels(holders))

    def _highest(self, levels: Ints) -> Ints:
        highest = np.zeros(len(self.demand.reads), np.int8)
        np.maximum.at(highest, self.demand.reads.row, levels.ravel()[self._entry_cell])
        return highest

    def _waiting(self, holders: Masks, by_read: Floats, by_pool: Floats) -> float:
        demand, levels = self.demand, self._levels(holders)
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
        return upkeep + self._waiting(holders, self.level_cost, self._draw_cost)

    def mean_ms(self, holders: Masks) -> float:
        """The forecast's mean latency, leaving out transfer time."""
        total_ms = self._waiting(holders, self.level_ms, self._by_pool(self.level_ms))
        return total_ms / (float(self.demand.reads.count.sum()) or 1)

    def best_response(self, holders: Masks, dc: int) -> Masks:
        """`holders`, with the copies of `dc` chosen anew."""
        demand, units = self.demand, len(holders)
        others = holders & ~bit(dc) | demand.homes
        levels = self._levels(others)
        worth, uncovered = self._unit_worth(levels, dc)
        worth[~has(demand.allowed & ~demand.homes, dc)] = -np.inf

        # The entries that this DC would bring nearer.
        reads = demand.reads
        own_level = self.rank[reads.origin, dc].astype(np.int8)
        level = levels.ravel()[self._entry_cell]
        entries = np.flatnonzero(level > own_level[reads.row])
        row, unit, level = reads.row[entries], reads.items[entries], level[entries]
        promised = self._promised_level[row]
        forced = unit[(level > promised) & (own_level[row] <= promised)]
        worth[forced[worth[forced] > -np.inf]] = np.inf
        settled: Flags = (worth >= 0) & (np.arange(units) < demand.bundles)
        needed = ~settled[unit] & (reads.count[row] > 0)
        row, unit, level = row[needed], unit[needed], level[needed]

        # A step (read, level) stands for having every unit of the read at that level or beyond.
        keys = row * demand.dcs + level
        present = np.bincount(keys, minlength=1) > 0
        step_row, step_level = np.divmod(np.flatnonzero(present), demand.dcs)
        follows = np.flatnonzero(step_row[1:] == step_row[:-1]) + 1
        lowered_to = own_level[step_row].astype(np.int64)
        lowered_to[follows] = step_level[follows - 1]
        step_worth = self.level_cost[step_row, step_level] - self.level_cost[step_row, lowered_to]

        members = np.flatnonzero(uncovered)
        tail = [
            units + (np.cumsum(present) - 1)[keys],
            units + follows - 1,
            demand.bundles + demand.pool[members],
        ]
        head = [unit, units + follows, members]
        penalty = np.concatenate([np.full(len(unit) + len(follows), np.inf), uncovered[members]])
        chosen = best_closure(
            np.concatenate([worth, step_worth]), np.concatenate(tail), np.concatenate(head), penalty
        )
        others |= bit(dc) * (chosen[:units] | settled)
        return others

    def _unit_worth(self, levels: Ints, dc: int) -> tuple[Floats, Floats]:
        """By unit, what a copy in `dc` is worth alone. By bundle, the loss if `dc` has only its pool."""
        demand = self.demand
        worth = np.zeros(levels.shape[1])
        worth[: demand.bundles] = -self.upkeep[dc]
        uncovered = np.zeros(demand.bundles)
        for origin, level in enumerate(levels):
            own, cost = self.rank[origin, dc], self._draw_cost[origin]
            if not cost.any():
                continue
            nearer = np.flatnonzero(level[: demand.bundles] > own)
            real, pool, chance = level[nearer], demand.pool[nearer], demand.draw_chance[origin, nearer]
            claimed = cost[pool, np.clip(level[demand.bundles + pool], own, real)]
            worth[nearer] += chance * (cost[pool, real] - claimed)
            uncovered[nearer] += chance * (claimed - cost[pool, own])
        return worth, uncovered
