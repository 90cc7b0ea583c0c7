"""Where the descent starts.

Reads are local only when all their items are, so good placements have *hubs* that hold nearly everything,
and neighbours that lean on them. No change at a single DC moves a hub, so hubs are chosen first, as a
facility-location problem on the DCs. Where no DC has room to be one, neighbours share the work in *stripes*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geolayer_coordinator.planner.auto.demand import Demand
from geolayer_coordinator.planner.auto.objective import Objective
from geolayer_coordinator.planner.problem import Flags, Floats, Masks, bit, has

Hubs = frozenset[int]


class Start(NamedTuple):
    holders: Masks
    order: list[int]  # in which the DCs answer


def from_hubs(objective: Objective, count: int) -> list[Start]:
    """The hubs hold all that they may, and answer last."""
    demand = objective.demand
    return [
        Start(
            demand.homes | demand.allowed & np.uint64(sum(1 << dc for dc in hubs)),
            sorted(range(demand.dcs), key=hubs.__contains__),
        )
        for hubs in promising_hubs(objective)[:count]
    ]


def from_current(demand: Demand, current: Masks) -> Start:
    """Each DC also has the pools that it mostly covers."""
    pools = np.zeros(demand.pools, np.uint64)
    for dc, chance in enumerate(demand.draw_chance):
        pools |= bit(dc) * (np.bincount(demand.pool, chance * has(current, dc), demand.pools) > 0.5)
    return Start(np.concatenate([current, pools]) & demand.allowed | demand.homes, list(range(demand.dcs)))


def from_stripes(objective: Objective, room_bytes: Floats) -> Start:
    """Each DC fills its room with the bundles that are furthest from the readers around it."""
    demand = objective.demand
    readers = np.bincount(demand.reads.origin, demand.reads.count, demand.dcs)
    far = readers[:, None] * np.sort(demand.topology.rtt_ms, axis=1) ** 2  # a read waits for its worst
    homes, allowed = demand.homes[: demand.bundles], demand.allowed[: demand.bundles]
    holders, wanted = homes, _wanted(demand)
    for dc in [*range(demand.dcs)] * 2:
        holders = holders & ~bit(dc) | homes
        gain = np.zeros(demand.bundles)
        for origin, level in enumerate(objective.levels(holders)):
            gain += np.maximum(far[origin, level] - far[origin, objective.rank[origin, dc]], 0)
        useful = np.flatnonzero((gain > 0) & wanted & has(allowed, dc))
        useful = useful[np.lexsort((demand.pool[useful], -gain[useful]))]
        holders[useful[np.cumsum(demand.size_bytes[useful]) <= room_bytes[dc]]] |= bit(dc)
    return from_current(demand, holders)


def _wanted(demand: Demand) -> Flags:
    """The bundles that some read needs or may draw."""
    needed = np.bincount(demand.reads.items, minlength=len(demand.homes)) > 0
    needed[demand.rule_ties[1, needed[demand.rule_ties[0]]]] = True
    return needed[: demand.bundles] | needed[demand.bundles + demand.pool]


def promising_hubs(objective: Objective) -> list[Hubs]:
    """A good set of hubs of each size, the best first."""
    opening, serving = _facility_costs(objective)
    dcs = objective.demand.dcs

    def cost(hubs: Hubs) -> float:
        return float(opening[sorted(hubs)].sum() + serving[:, [*hubs, dcs]].min(axis=1).sum())

    def with_best_added(hubs: Hubs) -> Hubs:
        now = serving[:, [*hubs, dcs]].min(axis=1, keepdims=True)
        total = opening + np.minimum(now, serving[:, :dcs]).sum(axis=0)
        total[list(hubs)] = np.inf
        return hubs | {int(total.argmin())}

    found: list[Hubs] = [frozenset()]
    while len(found[-1]) < dcs:
        hubs = with_best_added(found[-1])
        while cost(swapped := min((with_best_added(hubs - {out}) for out in hubs), key=cost)) < cost(hubs):
            hubs = swapped
        found.append(hubs)
    return sorted(found, key=cost)


def _facility_costs(objective: Objective) -> tuple[Floats, Floats]:
    """What making each DC a hub costs, and [origin, hub] what reads then cost; the last column is no hub."""
    demand = objective.demand
    copies = (demand.allowed & ~demand.homes)[: demand.bundles]
    wanted = _wanted(demand)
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
