import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from geolayer.cluster.topology import parse_topology
from geolayer_coordinator.planner.scoring import score
from geolayer_coordinator.planner.settings import Settings
from tests.planner.cases import LINE_TEXT, A, B, C, masks, problem

LINKS_ONLY = Settings(fetch_ms=0, fetch_item_ms=0)


def test_the_four_terms():
    case = problem("abc", reads=[(A, [0, 1, 2], 10, 100), (B, [1], 30, 100)], writes=[(A, [2], 4)])
    result = score(case, masks("a", "b", "cd"))
    assert result.storage == approx(4)
    assert result.read == approx(10 * (3 * 0.1 + 2 * 10) + 30 * 0.1)
    assert result.write == approx(4 * (2 + 2 * (2 + 10)))
    assert result.association == approx(10 * (0.5 * 2 + 0.5 * (151 - 21) / 21))
    assert (result.mean_ms, result.p50_ms, result.p99_ms) == approx((151 / 4, 0, 151))
    assert (result.local_share, result.slo_met, result.copies_by_bytes) == approx((0.75, 0.75, 4 / 3))
    assert (result.read_wan_bytes, result.write_wan_bytes) == (20_000, 8_000)
    assert result.mean_ms_by_dc == {"a": 151, "b": 0, "c": 0, "d": 0}


def test_the_window_scales_storage_and_a_dc_may_have_its_own_prices():
    own = 'name="c"\nstorage_usd_per_gb_month=5\ntransfer_usd_per_gb=30\nget_usd_per_million=1'
    case = replace(problem("c", [(A, [0])]), topology=parse_topology(LINE_TEXT.replace('name="c"', own)))
    result = score(case, masks("c"), settings=Settings(window_days=15))
    assert (result.storage, result.read) == approx((2.5, 31))


def test_moving_costs_a_put_and_a_transfer_for_each_new_copy():
    case = problem("aa", [], current=masks("ab", "ac"))
    assert score(case, masks("ab", "abd")).moving == approx(2 * (2 + 10))


# A traversal from a: item 0 leads to 1, and 1 to 2.
@pytest.mark.parametrize(
    ("holders", "rounds", "latency_ms"),
    [
        (["c", "c", "c"], 1, 153),  # c goes on through what it holds
        (["c", "d", "c"], 3, 151 + 191 + 151),  # c holds the last, but cannot reach it
        (["c", "ac", "c"], 1, 152),  # it passes through an item that a has, and does not send it
        (["ac", "bc", "c"], 2, 21 + 151),
        (["a", "a", "a"], 0, 0),
    ],
)
def test_rounds(holders, rounds, latency_ms):
    homes = [dcs[-1] for dcs in holders]
    case = problem(homes, [(A, [2, 0, 1], 1, math.inf, [7, 0, 3])], links=[(0, 1), (1, 2)])
    result = score(case, masks(*holders), settings=LINKS_ONLY)
    assert (result.mean_rounds, result.mean_ms) == approx((rounds, latency_ms))


def test_a_list_leads_to_other_vertices_lists_without_their_records():
    # Vertices 0, 1 and 2 have the lists 3, 4 and 5. List 3 names vertex 1; list 4 names vertex 2.
    case = problem(
        "bcbbcb",
        [(A, [3, 4, 5], 1, math.inf, [0, 1, 2]), (C, [0, 3], 0, math.inf, [0, 1])],
        links=[(0, 3), (1, 4), (2, 5), (3, 1), (4, 2)],
        owner=[0, 1, 2, 0, 1, 2],
    )
    assert score(case, case.homes, settings=LINKS_ONLY).mean_ms == approx(21 + 151 + 21)
    assert score(case, masks("", "", "", "", "b", ""), settings=LINKS_ONLY).mean_ms == approx(23)


def test_an_item_that_no_link_explains_hangs_from_the_largest_before_it():
    case = problem("bcc", [(A, [0, 1, 2], 1, math.inf, [0, 0, 1])], size=[1000, 5000, 1000])
    assert score(case, case.homes, settings=LINKS_ONLY).mean_ms == approx(156)


def test_an_index_starts_anew_and_leads_to_the_vertices_of_its_home():
    # After vertex 0 come the indexes 3 and 4, of the roots 1 and 2, and then the vertices 5 and 6.
    case = problem(
        "bbcbcbc",
        [(A, [0, 3, 4, 5, 6], 1, math.inf, [0, 1, 1, 2, 2])],
        size=[1000, 1, 1, 9000, 1000, 1000, 1000],
        owner=[0, 1, 2, 1, 2, 5, 6],
    )
    result = score(case, case.homes, settings=LINKS_ONLY)
    assert (result.mean_rounds, result.mean_ms) == approx((2, 21 + 152))


def test_serving_takes_time_only_in_reads_with_steps():
    settings = Settings(fetch_ms=5, fetch_item_ms=0.5)
    stepped, plain = (problem("bb", [(A, [0, 1], 1, math.inf, steps)]) for steps in ([0, 1], None))
    assert score(stepped, stepped.homes, settings=settings).mean_ms == approx(22 + 5 + 2 * 0.5)
    assert score(plain, plain.homes, settings=settings).mean_ms == approx(22)


def test_only_the_part_of_an_item_that_is_used_travels():
    case = problem("bb", [(A, [0, 1])], writes=[(B, [0, 1])], size=5000)
    reads, writes = (replace(each, part_bytes=np.array([1000, 0])) for each in (case.reads, case.writes))
    result = score(replace(case, reads=reads, writes=writes), masks("bc", "b"))
    assert (result.mean_ms, result.read_wan_bytes, result.write_wan_bytes) == approx((26, 6000, 1000))
    assert result.write == approx(2 * 2 + 2 + 10)
