"""Block coordinate descent: each DC in turn gives its best answer to the others, within its byte cap."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Final

import numpy as np

from geolayer_coordinator.planner.auto.objective import Objective
from geolayer_coordinator.planner.auto.response import best_response
from geolayer_coordinator.planner.problem import Floats, Masks

_PRICE_STEP: Final = 4.0
_PRICE_TRIALS: Final = 6


@dataclass
class Bracket:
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


def first_byte_price(objective: Objective) -> float:
    """Of the order at which a full copy stops paying in an average DC."""
    demand = objective.demand
    at_stake = objective.latency_price * objective.level_ms[:, -1].sum() + np.abs(demand.keeping).sum()
    return max(float(at_stake / demand.dcs / (demand.size_bytes.sum() or 1)), 1e-12) / _PRICE_STEP


def sweep(objective: Objective, room_bytes: Floats, holders: Masks, order: list[int]) -> tuple[float, Masks]:
    """One turn for each DC in `order`. Also returns the objective's value after it."""
    for dc in order:
        holders = _best_that_fits(objective, holders, dc, room_bytes[dc])
    return objective.value(holders), holders


def _best_that_fits(objective: Objective, holders: Masks, dc: int, room_bytes: float) -> Masks:
    demand = objective.demand
    answer = best_response(objective, holders, dc)
    if room_bytes == math.inf or demand.copied_bytes(answer, dc) <= room_bytes:
        return answer
    # A price finds only the answers on the convex hull, so the DC's present copies compete with them.
    fitting = [holders & ~np.uint64(1 << dc) | demand.homes]
    if demand.copied_bytes(holders, dc) <= room_bytes:
        fitting.append(holders)
    bracket = Bracket(first_byte_price(objective))
    for _ in range(_PRICE_TRIALS):
        answer = best_response(objective, holders, dc, bracket.price)
        bracket.record(fits := demand.copied_bytes(answer, dc) <= room_bytes)
        if fits:
            fitting.append(answer)
    return min(fitting, key=objective.value)
