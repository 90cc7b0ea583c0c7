"""Where the descent starts.

Reads are local only when all their items are, so good placements have *hubs* that hold nearly everything,
and neighbours that lean on them. No change at a single DC moves a hub, so hubs are chosen first, as a
facility-location problem on the DCs.
"""

from __future__ import annotations

import numpy as np

from geolayer_coordinator.planner.auto.objective import Objective
from geolayer_coordinator.planner.problem import Floats, has

Hubs = frozenset[int]


def promising_hubs(objective: Objective) -> list[Hubs]:
    """A good set of hubs of each size, the best first."""
    opening, serving = _facility_costs(objective)
    dcs = objective.demand.dcs

    def cost(hubs: Hubs) -> tuple[float, list[int]]:
        members = sorted(hubs)
        return float(opening[members].sum() + serving[:, [*members, dcs]].min(axis=1).sum()), members

    found: list[Hubs] = [frozenset()]
    while len(hubs := found[-1]) < dcs:
        hubs = min((hubs | {dc} for dc in range(dcs) if dc not in hubs), key=cost)
        while True:
            swaps = [hubs - {out} | {dc} for out in hubs for dc in range(dcs) if dc not in hubs]
            if (best := min([hubs, *swaps], key=cost)) == hubs:
                break
            hubs = best
        found.append(hubs)
    return sorted(found, key=cost)


def _facility_costs(objective: Objective) -> tuple[Floats, Floats]:
    """What making each DC a hub costs, and [origin, hub] what reads then cost; the last column is no hub."""
    demand = objective.demand
    copies = (demand.allowed & ~demand.homes)[: demand.bundles]
    drawn = np.asarray(demand.draws.sum(axis=0))[demand.pool] > 0
    wanted = drawn | (np.bincount(demand.reads.items, minlength=len(demand.homes))[: demand.bundles] > 0)
    opening = np.array(
        [np.maximum(cost, 0) @ (has(copies, dc) & wanted) for dc, cost in enumerate(objective.upkeep)]
    )
    serving = np.zeros((demand.dcs, demand.dcs + 1))
    at_home = objective.read_levels(demand.homes)
    for origin in range(demand.dcs):
        rows = np.flatnonzero(demand.reads.origin == origin)
        level = np.minimum(np.append(objective.rank[origin], demand.dcs), at_home[rows, None])
        serving[origin] = objective.level_cost[rows[:, None], level].sum(axis=0)
    return opening, serving
