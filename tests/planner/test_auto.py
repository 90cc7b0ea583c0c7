import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pytest import approx

from geolayer_coordinator.planner.auto.closure import best_closure
from geolayer_coordinator.planner.auto.forecast import Forecast
from geolayer_coordinator.planner.auto.objective import Objective
from geolayer_coordinator.planner.auto.response import best_response
from geolayer_coordinator.planner.auto.smoothing import repeat_weights, shrink
from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.problem import bit, has
from geolayer_coordinator.planner.scoring import make_replay, score
from geolayer_coordinator.planner.settings import Settings
from tests.planner.cases import A, B, C, D, problem, random_problem, spelled


def subsets(size):
    return np.array(list(product([False, True], repeat=size)), bool)


@pytest.mark.parametrize("seed", range(60))
def test_closure_matches_brute_force(seed):
    random = np.random.default_rng(seed)
    worth = random.normal(0, 5, 9)
    worth[random.random(9) < 0.1] = -np.inf
    arcs = np.argwhere((random.random((9, 9)) < 0.05 * (1 + seed % 6)) & ~np.eye(9, dtype=bool))
    tail, head = arcs.T
    penalty = np.where(random.random(len(arcs)) < 0.6, np.inf, random.random(len(arcs)) * 4)

    def value(chosen):
        return worth[chosen].sum() - penalty[chosen[tail] & ~chosen[head]].sum()

    assert value(best_closure(worth, tail, head, penalty)) == approx(max(map(value, subsets(9))), abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_a_response_is_the_best_of_all_for_its_dc(seed):
    case = random_problem(seed, items=5, reads=6, restricted=seed % 3 == 0)
    demand = Forecast(make_replay(case, "nearest", Settings())).demand
    objective, dc = Objective(demand, latency_price=0.3, capped=True), seed % 4
    holders = demand.homes | demand.allowed & np.random.default_rng(seed).integers(0, 16, 1, np.uint64)
    others, free = holders & ~bit(dc) | demand.homes, np.flatnonzero(has(demand.allowed & ~demand.homes, dc))

    def value(chosen):
        trial = others.copy()
        trial[free[chosen]] |= bit(dc)
        return objective.value(trial)

    best = min(map(value, subsets(len(free))))
    assert objective.value(best_response(objective, holders, dc)) == approx(best, rel=1e-5)


def test_good_turing_keeps_the_total():
    again, new = repeat_weights(np.array([1.0] * 8 + [2, 10]))
    assert again == approx([0.25] * 8 + [1, 9])
    assert new.tolist() == [1] * 8 + [0, 0]


def test_zeros_are_trusted_only_where_the_others_are_many():
    samples = np.array([1.0, 0, 0, 0] * 50 + [40, 0, 0, 0] * 50)
    stratum = np.repeat([0, 1], 200)
    trust, prior = shrink(samples, stratum, stratum)
    assert prior[1] == approx(0.25, rel=0.1)  # lone writes: any item may be next
    assert prior[201] < 0.1
    assert (trust * samples + prior).sum() == approx(samples.sum(), rel=0.01)


def test_a_read_is_made_local_whole_or_not_at_all():
    # Item 0 alone would save a transfer of 10 on each read, and cost 12 for each of 9 writes, and 1.
    reads, price = [(A, [0, 1], 10)], Settings(predict=False, latency_price=0.1)
    both_quiet = problem("dd", reads, [(D, [0, 1], 9)])
    one_busy = problem("dd", reads, [(D, [0], 9), (D, [1], 99)])
    assert spelled(plan(both_quiet, "auto", price).holders) == ["ad", "ad"]
    assert spelled(plan(one_busy, "auto", price).holders) == ["d", "d"]


def test_neighbours_share_a_copy():
    case = problem("d", [(A, [0], 10), (B, [0], 8)], [(D, [0], 20)])
    assert spelled(plan(case, "auto", Settings(predict=False, latency_price=0.1)).holders) == ["ad"]


def new_reads(seed, origins):
    """Of random items among the first 600, so that hardly any read comes twice."""
    random = np.random.default_rng(seed)
    return [(random.choice(origins), random.choice(600, 3, replace=False)) for _ in range(150)]


def test_unread_items_of_a_group_that_is_read_are_copied_and_others_are_not():
    case = problem("d" * 900, new_reads(1, [A]), size=10)
    case = replace(case, items=replace(case.items, group=np.arange(900) // 600))
    assert spelled(plan(case).holders) == ["ad"] * 600 + ["d"] * 300
    fitted = plan(case, settings=Settings(predict=False)).holders
    assert score(problem("d" * 900, new_reads(2, [A])), fitted).local_share < 0.3


def test_a_dc_that_reads_new_items_takes_their_whole_group():
    # a reads item 0, which was just inserted. Item 1, of the same group, is only written.
    case = problem("dd", [(A, [0], 100)], [(D, [0]), (D, [1], 5)])
    assert spelled(plan(case).holders) == ["ad", "d"]
    case = replace(case, items=replace(case.items, created=np.array([True, False])))
    assert spelled(plan(case).holders) == ["ad", "ad"]


def test_neighbours_too_small_for_the_data_split_it():
    case = problem("d" * 600, new_reads(1, [A, B]), size=10)
    holders = plan(case, settings=Settings(bytes_max_by_dc={"a": 3300, "b": 3300}, latency_price=1)).holders
    assert score(problem("d" * 600, new_reads(2, [A, B]), size=10), holders).mean_ms < 30


def test_a_higher_price_buys_lower_latency():
    case = random_problem(3, reads=200)
    case = replace(case, reads=replace(case.reads, slo_ms=np.full(200, math.inf)))
    scores = [plan(case, settings=Settings(latency_price=price)).score for price in (0, 0.1, 100)]
    assert scores[0].mean_ms > scores[1].mean_ms > scores[2].mean_ms == 0
    assert scores[0].total < scores[2].total


def test_the_mean_bound_is_kept_at_the_least_cost():
    case = problem("dd", [(A, [0], 10), (C, [1], 10)], [(D, [0, 1], 1000)])
    assert spelled(plan(case, settings=Settings(latency_price=0, mean_ms_max=30)).holders) == ["ad", "d"]
    assert plan(case, settings=Settings(latency_price=0, mean_ms_max=0)).score.mean_ms == 0


def test_an_slo_is_met_over_all_rounds():
    # One round to b and one to c would each be in time, but not both.
    case = problem("bc", [(A, [0, 1], 1, 160, [0, 1])], [(B, [0], 99), (C, [1], 99)], [(0, 1), (1, 0)])
    assert len(plan(case, "home").unmet) == 1
    assert not plan(case).unmet
    assert not plan(case, "paper").unmet
