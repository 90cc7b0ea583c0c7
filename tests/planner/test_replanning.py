from dataclasses import replace

import numpy as np
import pytest

from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.problem import has
from geolayer_coordinator.planner.settings import Settings
from tests.planner.cases import A, C, D, masks, problem, spelled


def workload(seed, hot_from, current=None):
    """a and c read 50 patterns of the 200 items from `hot_from` on, with skew; d writes some of all 400."""
    random = np.random.default_rng(seed)
    patterns = np.minimum(random.zipf(1.3, 1500), 50) - 1
    reads = [(random.choice([A, C]), hot_from + 4 * p + np.arange(4)) for p in patterns]
    writes = [(D, [item]) for item in random.integers(0, 130, 100) * 3]
    return problem("d" * 400, reads, writes, current=current)


@pytest.mark.parametrize("strategy", ["auto", "paper", "top3", "dcd"])
def test_a_steady_workload_causes_no_churn(strategy):
    holders = plan(workload(0, 0), strategy).holders
    for seed in (1, 2, 3):
        again = plan(workload(seed, 0, holders), strategy)
        assert not again.changed
        assert again.score.moving == 0


@pytest.mark.parametrize("strategy", ["auto", "paper"])
def test_copies_follow_the_hot_region_and_the_cold_ones_go(strategy):
    before = plan(workload(0, 0), strategy).holders
    after = plan(workload(1, 200, before), strategy)
    assert has(before[:200], A).mean() > 0.5
    assert not has(after.holders[:200], A).any()
    assert after.score.local_share > 0.9


def test_cold_copies_are_evicted_even_when_a_new_plan_would_gain_little():
    case = problem("ddd", [(A, [0], 10_000)], links=[(0, 1)], current=masks("ad", "ad", "ad"))
    settings = Settings(precache_quantile=1)
    assert spelled(plan(case, "paper", settings).holders) == ["ad", "ad", "d"]  # item 0 warms item 1


def test_validation_tells_a_fitted_plan_from_one_that_will_hold():
    never_repeated = problem("d" * 900, [(A, [item]) for item in range(900)])
    placement = plan(never_repeated, "top3", validate=True)
    assert (placement.score.mean_ms, placement.held_out.mean_ms) == (0, 191)
    assert plan(never_repeated, "auto", validate=True).held_out.mean_ms == 0


def test_a_copy_must_repay_its_move():
    case, settings = problem("d", [(A, [0], 1)]), Settings(predict=False, latency_price=0)
    assert spelled(plan(case, "auto", settings).holders) == ["ad"]  # it saves 10 and costs 1
    assert not plan(replace(case, current=masks("d")), "auto", settings).changed  # and 12 to bring
