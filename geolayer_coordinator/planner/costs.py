"""The paper's cost model (section 3), in micro-dollars for one window."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geolayer_coordinator.planner.problem import Floats, Masks, Problem, has
from geolayer_coordinator.planner.settings import DAYS_PER_MONTH, Settings


@dataclass(frozen=True)
class Costs:
    """Prices by DC, and what a copy costs to keep. Matrices are indexed [from, to]."""

    problem: Problem
    settings: Settings

    @cached_property
    def store_per_byte(self) -> Floats:
        months = self.settings.window_days / DAYS_PER_MONTH
        return self.problem.topology.price_by_dc("storage_usd_per_gb_month") / 1e3 * months

    @cached_property
    def send_per_byte(self) -> Floats:
        return self.problem.topology.transfer_usd_per_gb / 1e3

    @cached_property
    def get(self) -> Floats:
        return self.problem.topology.price_by_dc("get_usd_per_million")

    @cached_property
    def put(self) -> Floats:
        return self.problem.topology.price_by_dc("put_usd_per_million")

    def syncing(self, dc: int) -> Floats:
        """For each item, the cost of the writes that other DCs would send to a copy in `dc`."""
        writes = self.problem.writes
        writer = writes.origin[writes.row]
        each = self.put[dc] + self.problem.moved_bytes(writes) * self.send_per_byte[writer, dc]
        spent = writes.count[writes.row] * (writer != dc) * each
        return np.bincount(writes.items, spent, len(self.problem.items)).astype(np.float64, copy=False)

    def keeping(self, dc: int) -> Floats:
        """For each item, the cost of storing and updating a copy in `dc`."""
        cost: Floats = self.problem.items.size_bytes * self.store_per_byte[dc] + self.syncing(dc)
        return cost

    def moving(self, holders: Masks) -> float:
        """The one-off cost of going from the current placement to `holders`: a PUT and a transfer a copy."""
        problem, items = self.problem, self.problem.items
        if problem.current is None:
            return 0.0
        new, total = holders & ~(problem.current | problem.homes), 0.0
        for dc in range(problem.dcs):
            moved = np.flatnonzero(has(new, dc))
            total += (
                len(moved) * self.put[dc]
                + items.size_bytes[moved] @ self.send_per_byte[items.home[moved], dc]
            )
        return float(total)
