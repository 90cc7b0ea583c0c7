"""The planner's entry point: runs a strategy, then holds its result to the rules, caps and SLOs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Final

import numpy as np

from geolayer.cluster.control import RoutingMode
from geolayer.cluster.layers import LayeredGraph
from geolayer.errors import InvalidInput
from geolayer_coordinator.planner import baselines
from geolayer_coordinator.planner.adp import place_adp
from geolayer_coordinator.planner.auto.search import place_auto
from geolayer_coordinator.planner.holdout import Holdout
from geolayer_coordinator.planner.limits import Caps, Cause, UnmetSlo, explain_unmet, meet_slos
from geolayer_coordinator.planner.optimal import place_optimally
from geolayer_coordinator.planner.paper import place_like_paper
from geolayer_coordinator.planner.problem import Masks, Problem
from geolayer_coordinator.planner.replanning import Replanning
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.scoring import Score, make_replay, score_replay
from geolayer_coordinator.planner.settings import STRATEGIES, Settings
from geolayer_coordinator.planner.workers import Workers, open_workers

ROUTING_BY_STRATEGY: Final[dict[str, RoutingMode]] = {
    "auto": "nearest",
    "paper": "stepwise",
    "home": "nearest",
    "full": "nearest",
    "random3": "random",
    "top3": "random",
    "adp": "set-cover",
    "dcd": "set-cover",
    "optimal": "nearest",
}
_MEET_SLOS: Final = ("auto", "paper", "optimal")
_FIXED: Final = ("home", "full", "random3")  # they do not depend on the log, so there is no noise to damp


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
    cost_bound: float | None = None  # from `optimal`: none costs less, with latency if its price was set
    held_out: Score | None = None  # what to expect on new requests: see `Holdout.score`


def plan(
    problem: Problem,
    strategy: str = "auto",
    settings: Settings | None = None,
    dask_scheduler: str = "",
    *,
    validate: bool = False,
) -> Placement:
    """Residency rules and caps bind every strategy. Given `problem.current`, moving must pay for itself.

    `validate` fills `Placement.held_out`, at the cost of planning twice.
    """
    settings = settings or Settings()
    settings.check(problem.topology)
    if strategy not in STRATEGIES:
        raise InvalidInput(f"there is no strategy {strategy!r}. Choose from: {', '.join(STRATEGIES)}.")
    routing = settings.routing or ROUTING_BY_STRATEGY[strategy]
    replay = make_replay(problem, routing, settings)
    caps = Caps(replay.costs)
    price = default_latency_price(replay) if settings.latency_price is None else settings.latency_price
    current = None if problem.current is None else problem.current | problem.homes
    with open_workers(dask_scheduler) as workers:

        def place(part: Problem) -> Masks:
            return _place(strategy, make_replay(part, routing, settings), caps, price, workers)[0]

        holders, cost_bound = _place(strategy, replay, caps, price, workers)
        holdout = Holdout(replay, place)
        if current is not None and strategy not in _FIXED:
            holders = Replanning(replay, current, caps, price, holdout).settle(holders)
        held_out = holdout.score if validate and strategy not in (*_FIXED, "optimal") else None
    outcome = replay.run(holders)
    score = score_replay(replay, holders, outcome)
    changed = current is None or not np.array_equal(holders, current)
    return Placement(
        strategy,
        holders,
        replay.router.mode,
        replay.router.layers,
        score,
        explain_unmet(replay, outcome.latency_ms, *_usual_cause(strategy, caps, changed)),
        _notes(settings, caps, score),
        price,
        changed,
        cost_bound,
        held_out,
    )


def default_latency_price(replay: Replay) -> float:
    """A price at which all the latency of `home` is worth the money at stake.

    That is the bill of `home`, or twice what copying everything everywhere adds, whichever is less.
    """
    problem = replay.problem
    home = score_replay(replay, problem.homes)
    keeping = sum(replay.costs.keeping(dc) @ (problem.items.home != dc) for dc in range(problem.dcs))
    waiting_ms = home.mean_ms * home.reads
    return float(min(home.total, 2 * keeping) / waiting_ms) if waiting_ms else 0.0


def _place(
    strategy: str, replay: Replay, caps: Caps, price: float, workers: Workers
) -> tuple[Masks, float | None]:
    holders, cost_bound = _run(strategy, replay, caps, price, workers)
    holders = (holders | replay.problem.homes) & replay.problem.allowed
    return meet_slos(replay, holders, caps) if strategy in _MEET_SLOS else caps.trim(holders), cost_bound


def _run(
    strategy: str, replay: Replay, caps: Caps, price: float, workers: Workers
) -> tuple[Masks, float | None]:
    problem, costs = replay.problem, replay.costs
    match strategy:
        case "auto":
            return place_auto(replay, caps, price, workers), None
        case "paper":
            return place_like_paper(costs, replay.router.layers, workers), None
        case "full":
            return problem.allowed, None
        case "random3":
            return baselines.place_random3(problem, costs.settings.seed), None
        case "top3":
            return baselines.place_top3(problem), None
        case "adp":
            return place_adp(replay), None
        case "optimal":
            return place_optimally(costs, caps)
        case "dcd":
            return baselines.place_dcd(costs), None
    return problem.homes, None


def _usual_cause(strategy: str, caps: Caps, changed: bool) -> tuple[Cause, str]:
    """Why a read that residency does not hold back is late."""
    if caps.any and strategy in (*_MEET_SLOS, "full"):
        return "cap", "the caps leave no room for the copies that it needs"
    if strategy in _MEET_SLOS and not changed:
        return "strategy", "too few reads are late to justify a change of placement"
    return "strategy", f"the strategy {strategy} does not place its items near enough"


def _notes(settings: Settings, caps: Caps, score: Score) -> list[str]:
    notes = [f"The home items of {dc} alone pass its byte cap, so it has no copies." for dc in caps.overfull]
    if settings.mean_ms_max is not None and score.mean_ms > settings.mean_ms_max:
        notes.append(
            f"Mean latency is {score.mean_ms:.1f} ms, above the bound of {settings.mean_ms_max:g} ms. Only "
            "the strategies auto and optimal follow the bound, and only as far as residency and caps allow."
        )
    return notes
