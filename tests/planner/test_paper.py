import math

import pytest

from geolayer.cluster.layers import LayeredGraph
from geolayer_coordinator.planner.paper import sink
from geolayer_coordinator.planner.patterns import number_rows, overlap_hashes
from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.settings import Settings
from tests.planner.cases import LINE, A, B, C, D, problem, spelled


def placed(case):
    return spelled(plan(case, "paper", Settings(precache_quantile=1)).holders)


def test_sinking_counts_the_furthest_dc_and_the_transfer():
    # From a, the pattern's 2,000 bytes take 22 ms from b and 192 ms from d.
    case = problem("dd", [(A, [0, 1], 1, slo) for slo in (21, 22, 191, 192, math.inf)])
    assert sink(case, LayeredGraph.build(LINE)).tolist() == [0, 1, 1, 2, 2]


def test_three_patterns_make_seven_regions():
    patterns = [[0, 3, 4, 6, 7], [1, 3, 5, 6, 7], [2, 4, 5, 6, 7]]
    region, _ = number_rows(overlap_hashes(problem("a" * 8, [(A, p) for p in patterns]).reads, 8))
    assert len(set(region)) == 7
    assert region[6] == region[7]


# A read of a copy saves 10 + 0.5. The copy costs 1, and 2 + 10 for each of 10 writes: 11.5 reads repay it.
@pytest.mark.parametrize(("reads", "holders"), [(11, "d"), (12, "ad")])
def test_replication_gain(reads, holders):
    assert placed(problem("d", [(A, [0], reads)], [(D, [0], 10)])) == [holders]


def test_a_pattern_is_copied_whole_though_one_item_alone_would_lose():
    assert placed(problem("dd", [(A, [0, 1], 10)], [(D, [1], 12)])) == ["ad", "ad"]


def test_the_overlap_of_losing_patterns_is_copied_if_it_gains():
    case = problem("ddd", [(A, [0, 1], 10), (A, [1, 2], 10)], [(D, [0], 9), (D, [1], 10), (D, [2], 9)])
    assert placed(case) == ["d", "ad", "d"]


def test_an_slo_sinks_a_pattern_only_as_far_as_it_must():
    writes = [(D, [0], 1000)]
    assert placed(problem("d", [(A, [0], 2, 10), (B, [0], 3, 10)], writes)) == ["abd"]
    assert placed(problem("d", [(A, [0], 2, 100), (B, [0], 3, 100)], writes)) == ["bd"]  # b reads it more
    assert placed(problem("d", [(A, [0], 2, 200), (C, [0], 3, 50)], writes)) == ["d"]


def test_heat_from_what_a_dc_holds_outbids_frequency():
    reads = [(A, [0], 2, 100), (B, [0], 3, 100), (A, [1], 500)]
    links = [(1, 0), (2, 1)]  # item 2 ties b to a
    assert placed(problem("dab", reads, [(D, [0], 1000)], links))[0] == "ad"
