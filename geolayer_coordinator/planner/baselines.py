"""The simpler rivals: random3, top3, and one in the style of DCD. The home is the first of three copies."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Final

import numpy as np

from geolayer_coordinator.planner.costs import Costs
from geolayer_coordinator.planner.patterns import scramble
from geolayer_coordinator.planner.problem import Floats, Masks, Problem, bit, has

_GROWTH_ROUNDS_MAX: Final = 8


def place_random3(problem: Problem, seed: int) -> Masks:
    """Two more copies of every item, in DCs drawn at random among those allowed."""
    draw = scramble(np.arange(len(problem.items)) + scramble(np.array([seed])).astype(np.int64))
    merits = (1.0 + (scramble(draw + np.uint64(dc)) >> np.uint64(12)) for dc in range(problem.dcs))
    return _best_two(problem, merits)


def place_top3(problem: Problem) -> Masks:
    """Copies in the two other DCs that read an item most. A DC that never read it gets none."""
    merits = (problem.reads.at(dc).count_by_item(len(problem.items)) for dc in range(problem.dcs))
    return _best_two(problem, merits)


def place_dcd(costs: Costs) -> Masks:
    """After Liu et al.: one overlapping community for each DC, seeded by its home items.

    An item joins when its tie to the community is worth more than its storage and writes. The tie is the
    transfer saved, and λ1 for each of the DC's reads of it, times the share of that read which is inside.
    Joining strengthens others' ties, so every item is judged again, in rounds, until none joins or leaves.
    """
    problem = costs.problem
    holders = problem.homes.copy()
    for dc in range(problem.dcs):
        reads, home, allowed = problem.reads.at(dc), has(problem.homes, dc), has(problem.allowed, dc)
        lengths = np.maximum(np.diff(reads.starts), 1)
        sending = problem.read_bytes * costs.send_per_byte[problem.items.home, dc]
        net_cost = costs.keeping(dc) - reads.count_by_item(len(holders)) * sending
        inside = home
        for _ in range(_GROWTH_ROUNDS_MAX):
            pull = costs.settings.lambda_spread * reads.count * reads.sum_by_request(inside[reads.items])
            tie = np.bincount(reads.items, (pull / lengths)[reads.row], len(holders))
            before, inside = inside, home | (allowed & (tie > net_cost))
            if np.array_equal(before, inside):
                break
        holders |= bit(dc) * inside
    return holders


def _best_two(problem: Problem, merits: Iterable[Floats]) -> Masks:
    """The home, and the two allowed DCs with the highest merit above 0. `merits` has an array for each DC."""
    best, second = np.zeros((2, len(problem.items)))
    best_bit, second_bit = np.zeros((2, len(problem.items)), np.uint64)
    for dc, merit in enumerate(merits):
        merit = merit * has(problem.allowed & ~problem.homes, dc)
        leads, follows = merit > best, merit > second
        second_bit = np.where(leads, best_bit, np.where(follows, bit(dc), second_bit))
        second = np.where(leads, best, np.maximum(merit, second))
        best_bit, best = np.where(leads, bit(dc), best_bit), np.maximum(merit, best)
    return problem.homes | best_bit | second_bit
