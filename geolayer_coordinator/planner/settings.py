"""What users can steer. Money is in micro-dollars, the unit of the paper's price table."""

from __future__ import annotations

import math
from typing import Final, Literal, get_args

import msgspec

from geolayer.cluster.control import RoutingMode
from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput

Strategy = Literal["auto", "paper", "home", "full", "random3", "top3", "adp", "dcd", "optimal"]
STRATEGIES: Final[tuple[Strategy, ...]] = get_args(Strategy)
ROUTING_MODES: Final[tuple[RoutingMode, ...]] = get_args(RoutingMode)
DAYS_PER_MONTH: Final = 30.0
PRICE_MAX: Final = 1e15  # times any count and latency, it is still a finite float


class Settings(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    # Micro-dollars that `auto` pays to make one read 1 ms faster. By default it follows the workload.
    latency_price: float | None = None
    mean_ms_max: float | None = None  # bound on the mean latency of reads
    copies_max: float | None = None  # stored bytes over the bytes of one copy; the home counts as 1
    bytes_max_by_dc: dict[str, int] = {}  # home items included; "*" stands for each DC not named
    predict: bool = True  # plan for requests to come; False fits the given ones exactly

    window_days: float = DAYS_PER_MONTH  # the time that the counts cover, for which storage is charged
    lambda_spread: float = 0.5  # the paper's λ1: micro-dollars for each DC of a read beyond the first
    lambda_skew: float = 0.5  # λ2: for the relative gap between its slowest and fastest remote DC
    # What a fetch takes beyond its link, for reads with steps. docs/placement.md says how they were measured.
    fetch_ms: float = 7.0
    fetch_item_ms: float = 0.04

    routing: RoutingMode | None = None  # by default the strategy's own
    thresholds_ms: tuple[float, ...] | None = None  # between the layers
    precache_quantile: float = 0.55  # the paper's θ, as a quantile of heat; 1 turns pre-caching off
    solver_seconds: float = 120.0  # for `optimal`
    seed: int = 0

    def check(self, topology: Topology) -> None:
        for name in ("latency_price", "lambda_spread", "lambda_skew", "fetch_ms", "fetch_item_ms"):
            _check_range(name, getattr(self, name), 0, PRICE_MAX)
        _check_range("mean_ms_max", self.mean_ms_max, 0)
        _check_range("seed", self.seed, 0, 2**64 - 1)
        _check_range("copies_max", self.copies_max, 1)
        _check_range("precache_quantile", self.precache_quantile, 0, 1)
        _check_range("window_days", self.window_days, 1e-6)
        _check_range("solver_seconds", self.solver_seconds, 1e-3)
        for dc, bytes_max in self.bytes_max_by_dc.items():
            if dc != "*":
                topology.index(dc)
            _check_range(f"the byte cap of {dc}", bytes_max, 0)

    def bytes_max(self, dc_name: str) -> float:
        return self.bytes_max_by_dc.get(dc_name, self.bytes_max_by_dc.get("*", math.inf))


def _check_range(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        upper = "up" if high == math.inf else f"to {high:g}"
        raise InvalidInput(f"{name} is {value}, but must be a number from {low:g} {upper}.")
