"""The planner's entry point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import msgspec

from geolayer.control import RoutingMode
from geolayer.layers import LayeredGraph
from geolayer_coordinator.planner.problem import Masks, Problem
from geolayer_coordinator.planner.scoring import Score, make_replay, score_replay
from geolayer_coordinator.planner.settings import Settings


class UnmetSlo(msgspec.Struct, frozen=True):
    read: int  # its row in `Problem.reads`
    origin: str
    slo_ms: float
    latency_ms: float
    cause: Literal["residency", "cap", "strategy"]
    reason: str


@dataclass(frozen=True)
class Placement:
    strategy: str
    holders: Masks  # for each item, its home and the DCs with a copy
    routing: RoutingMode
    layers: LayeredGraph
    score: Score  # on the requests that it was planned from
    unmet: list[UnmetSlo]
    notes: list[str]  # sentences for the user, such as a bound that could not be kept
    latency_price: float = 0.0  # micro-dollars for 1 ms of one read, as set or as the workload suggests
    changed: bool = True  # False if `holders` is the problem's current placement
    cost_bound: float | None = None  # from `optimal`: no placement costs less


def plan(
    problem: Problem, strategy: str = "auto", settings: Settings | None = None, dask_scheduler: str = ""
) -> Placement:
    settings = settings or Settings()
    settings.check(problem.topology)
    holders = problem.homes if strategy == "home" else problem.allowed
    replay = make_replay(problem, settings.routing or "nearest", settings)
    router = replay.router
    return Placement(strategy, holders, router.mode, router.layers, score_replay(replay, holders), [], [])
