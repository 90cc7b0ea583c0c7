"""The best copies for one DC, given all the others', found exactly by one minimum cut.

To lower a read to some level, the DC must take every unit of the read that lies beyond it. So each level at
which a read has units is a *step*, worth the fall in the read's cost, that needs those units and the step
beyond it. The best set of steps and units is a maximum closure. It serves other DCs' reads too.
"""

from __future__ import annotations

import numpy as np

from geolayer_coordinator.planner.auto.closure import best_closure
from geolayer_coordinator.planner.auto.objective import Objective
from geolayer_coordinator.planner.problem import Floats, Ints, Masks, bit, has


def best_response(objective: Objective, holders: Masks, dc: int, byte_price: float = 0.0) -> Masks:
    """`holders`, with the copies of `dc` chosen anew. `byte_price` is added to its price of storage."""
    demand, reads, units = objective.demand, objective.demand.reads, len(holders)
    others: Masks = holders & ~bit(dc) | demand.homes
    levels = objective.levels(others)
    worth, loss = _worth_alone(objective, levels, dc)
    worth[: demand.bundles] -= byte_price * demand.size_bytes
    worth[~has(demand.allowed & ~demand.homes, dc)] = -np.inf

    own_level = objective.rank[reads.origin, dc].astype(np.int8)
    level = objective.entry_levels(levels)
    nearer = np.flatnonzero(level > own_level[reads.row])
    row, unit, level = reads.row[nearer], reads.items[nearer], level[nearer]
    if not objective.capped:
        promised = objective.promised_level[row]
        forced = unit[(level > promised) & (own_level[row] <= promised) & (unit < demand.bundles)]
        worth[forced[worth[forced] > -np.inf]] = np.inf
    taken = worth > 0
    in_doubt = ~taken[unit]
    step_worth, step_of, follows = _steps(objective, row[in_doubt], level[in_doubt], own_level)

    members = np.flatnonzero(loss)
    rule, ruled = demand.rule_ties[:, worth[demand.rule_ties[1]] > -np.inf]
    tail = np.concatenate([units + step_of, units + follows - 1, rule, demand.bundles + demand.pool[members]])
    head = np.concatenate([unit[in_doubt], units + follows, ruled, members])
    penalty = np.concatenate([np.full(len(tail) - len(members), np.inf), loss[members]])
    chosen = best_closure(np.concatenate([worth, step_worth]), tail, head, penalty)
    others |= bit(dc) * chosen[:units]
    return others


def _steps(objective: Objective, row: Ints, level: Ints, own_level: Ints) -> tuple[Floats, Ints, Ints]:
    """The worth of each step, the step of each entry, and the steps that come after one of the same read."""
    keys = row * objective.demand.dcs + level
    present = np.bincount(keys, minlength=1) > 0
    step_row, step_level = np.divmod(np.flatnonzero(present), objective.demand.dcs)
    follows = np.flatnonzero(step_row[1:] == step_row[:-1]) + 1
    lowered_to = own_level[step_row].astype(np.int64)
    lowered_to[follows] = step_level[follows - 1]
    worth = objective.level_cost[step_row, step_level] - objective.level_cost[step_row, lowered_to]
    return worth, (np.cumsum(present) - 1)[keys], follows


def _worth_alone(objective: Objective, levels: Ints, dc: int) -> tuple[Floats, Floats]:
    """By unit, what a copy in `dc` is worth alone. By bundle, the loss if `dc` has only its pool."""
    demand = objective.demand
    worth, loss = np.zeros(levels.shape[1]), np.zeros(demand.bundles)
    worth[: demand.bundles] = -objective.upkeep[dc]
    for origin, level in enumerate(levels):
        own, cost = objective.rank[origin, dc], objective.draw_cost[origin]
        if not cost.any():
            continue
        nearer = np.flatnonzero(level[: demand.bundles] > own)
        real, pool, chance = level[nearer], demand.pool[nearer], demand.draw_chance[origin, nearer]
        claimed = cost[pool, np.clip(level[demand.bundles + pool], own, real)]
        worth[nearer] += chance * (cost[pool, real] - claimed)
        loss[nearer] += chance * (claimed - cost[pool, own])
    return worth, loss
