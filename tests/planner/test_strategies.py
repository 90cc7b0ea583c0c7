import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pytest import approx

from benchmarks.planner.free_routing import cost_with_free_routing
from geolayer.errors import InvalidInput, LimitExceeded
from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.settings import STRATEGIES, Settings
from tests.planner.cases import A, B, C, D, masks, problem, random_problem, spelled

HEURISTICS = [name for name in STRATEGIES if name != "optimal"]


@pytest.mark.parametrize("strategy", HEURISTICS)
@pytest.mark.parametrize("seed", range(4))
def test_residency_and_caps_bind_and_every_late_read_is_reported(strategy, seed):
    case = random_problem(seed, restricted=True, steps=seed % 2 == 1)
    settings = Settings(copies_max=1.6, bytes_max_by_dc={"dc1": 36_000}) if seed > 1 else Settings()
    placement = plan(case, strategy, settings)
    assert (placement.holders & case.homes == case.homes).all()
    assert not (placement.holders & ~case.allowed).any()
    assert placement.score.copies_by_bytes <= (settings.copies_max or 4)
    assert placement.score.bytes_by_dc["dc1"] <= settings.bytes_max("dc1")
    late = sum(case.reads.count[miss.read] for miss in placement.unmet)
    with_slo = case.reads.count[np.isfinite(case.reads.slo_ms)].sum()
    assert placement.score.slo_met == approx(1 - late / with_slo)
    if strategy in ("auto", "paper") and seed == 0:
        assert {miss.cause for miss in placement.unmet} == {"residency"}


@pytest.mark.parametrize("strategy", ["auto", "paper"])
@pytest.mark.parametrize(("seed", "dcs"), [(0, 1), (1, 2), (2, 3), (3, 8), (4, 8), (5, 64)])
def test_every_slo_is_met(strategy, seed, dcs):
    assert plan(random_problem(seed, dcs, steps=seed % 2 == 0), strategy).unmet == []


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    "case",
    [
        problem("ab", []),
        problem("ab", [], [(A, [0])]),
        problem("ab", [(A, [])]),
        problem("ab", [(A, [0])]),
        problem("ab", [(A, [1], 0)]),
        problem("ab", [(A, [1], 1, 5)], size=0),
        problem("ab", [(A, [1], 1e6, 0)], size=10**10),
        problem("ab", [(A, [1])], allowed=["", ""]),
    ],
)
def test_degenerate_problems(strategy, case):
    placement = plan(case, strategy)
    assert math.isfinite(placement.score.total)
    assert (placement.holders & case.homes == case.homes).all()


def test_the_reason_for_an_unmet_slo():
    reads = [(A, [0], 1, 100)]
    [miss] = plan(problem("d", reads, allowed=["cd"])).unmet
    assert (miss.cause, miss.origin) == ("residency", "a")
    assert "151 ms from a" in miss.reason
    assert spelled(plan(problem("d", reads, [(D, [0], 99)], allowed=["bd"])).holders) == ["bd"]
    capped = plan(problem("d", reads), settings=Settings(copies_max=1))
    assert [miss.cause for miss in capped.unmet] == ["cap"]
    assert [miss.cause for miss in plan(problem("d", reads), "home").unmet] == ["strategy"]


def test_limits_that_cannot_be_kept_are_noted():
    case = problem("d", [(A, [0])], allowed=["d"])
    notes = plan(case, settings=Settings(mean_ms_max=5, bytes_max_by_dc={"*": 10})).notes
    assert "home items of d" in notes[0]
    assert "191.0 ms, above the bound of 5" in notes[1]


def test_random3_and_top3_are_the_home_and_two():
    case = problem("a" * 300, [(A, [0], 9), (B, [0], 1), (C, [0, 1], 3), (D, [0], 2)])
    assert spelled(plan(case, "top3").holders[:3]) == ["acd", "ac", "a"]
    drawn = spelled(plan(case, "random3").holders)
    assert all(70 < drawn.count(dcs) < 130 for dcs in ("abc", "abd", "acd"))
    assert drawn != spelled(plan(case, "random3", Settings(seed=1)).holders)


def test_dcd_grows_a_community_along_reads_and_leaves_out_what_is_written():
    # A copy of item 1 or 2 costs 0.2 more than the transfers that it saves. Item 1 is tied in by item 0.
    case = problem("addd", [(A, [0, 1], 2), (A, [2], 2), (A, [0, 3], 2)], [(D, [1, 2], 1.6), (D, [3], 9)])
    assert spelled(plan(case, "dcd").holders) == ["a", "ad", "d", "d"]


def test_adp_keeps_at_most_three_copies_and_beats_home():
    case = random_problem(1, dcs=6, reads=150)
    case = replace(case, writes=case.writes.take(np.arange(3)))
    placement = plan(case, "adp")
    assert np.bitwise_count(placement.holders).max() == 3
    assert placement.score.total < plan(case, "home").score.total


@pytest.mark.parametrize("seed", range(3))
def test_optimal_matches_brute_force(seed):
    case, settings = random_problem(seed, dcs=3, items=3, reads=5), Settings(lambda_skew=0)
    placements = {tuple(np.array(held, np.uint64) | case.homes) for held in product(range(8), repeat=3)}
    best = min(cost_with_free_routing(case, np.array(held), settings) for held in placements)
    placement = plan(case, "optimal", settings)
    assert placement.cost_bound == approx(best, rel=2e-3)
    assert cost_with_free_routing(case, placement.holders, settings) == approx(best, rel=2e-3)


def test_optimal_refuses_what_is_too_large_or_impossible():
    with pytest.raises(LimitExceeded, match="280,000 routing variables"):
        plan(problem("a" * 70_000, [(B, range(70_000))]), "optimal")
    with pytest.raises(InvalidInput, match="no placement keeps"):
        plan(problem("d", [(A, [0], 1, 100)], allowed=["d"]), "optimal")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (Settings(copies_max=0.5), "copies_max is 0.5"),
        (Settings(latency_price=math.nan), "latency_price is nan"),
        (Settings(lambda_spread=1e308), "lambda_spread is 1e"),
        (Settings(seed=2**64), "seed is 18446744073709551616"),
        (Settings(bytes_max_by_dc={"mars": 1}), "no DC named 'mars'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InvalidInput, match=message):
        plan(problem("a", []), settings=settings)


def test_a_current_placement_that_breaks_a_new_rule_is_left():
    case = problem("d", [(A, [0], 50)], allowed=["cd"], current=masks("ad"))
    assert "a" not in spelled(plan(case).holders)[0]
