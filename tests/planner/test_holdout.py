from pytest import approx

from geolayer_coordinator.planner.holdout import split_log
from tests.planner.cases import A, problem


def test_a_write_goes_with_the_read_of_its_item_and_both_parts_keep_the_rates():
    # Each of the first 600 items is read once and written once. The others are only written.
    case = problem("b" * 1200, [(A, [n]) for n in range(600)], [(A, [n]) for n in range(1200)])
    for part in split_log(case, 1 / 3, seed=0):
        assert {item for item in part.writes.items if item < 600} == set(part.reads.items)
        assert part.reads.count.sum() == approx(600, rel=0.15)
        assert part.writes.count.sum() == approx(1200, rel=0.15)
