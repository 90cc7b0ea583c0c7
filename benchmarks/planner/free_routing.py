"""A placement's cost when each read takes its cheapest route, as the integer program may."""

from __future__ import annotations

import numpy as np

from geolayer_coordinator.planner.costs import Costs
from geolayer_coordinator.planner.problem import Masks, Problem, bit
from geolayer_coordinator.planner.scoring import score
from geolayer_coordinator.planner.serving import transfer_ms
from geolayer_coordinator.planner.settings import Settings


def cost_with_free_routing(problem: Problem, holders: Masks, settings: Settings) -> float:
    """Tries every set of serving DCs for every read. λ2 is 0, and a read that misses its SLO costs inf."""
    costs, reads, topology = Costs(problem, settings), problem.reads, problem.topology
    origin, size = reads.origin[reads.row], problem.items.size_bytes[reads.items]
    price = costs.get + size[:, None] * costs.send_per_byte.T[origin]
    nearer_first = price + 1e-12 * topology.rtt_ms[origin]  # among equal prices
    cheapest = np.full(len(reads), np.inf)
    for serving in np.arange(1, 1 << problem.dcs, dtype=np.uint64):
        offered = (holders[reads.items, None] & serving & bit(np.arange(problem.dcs))) != 0
        server = np.where(offered, nearer_first, np.inf).argmin(axis=1)
        sent_bytes = np.zeros((len(reads), problem.dcs))
        np.add.at(sent_bytes, (reads.row, server), size + 1e-9)  # an empty item still takes a round
        latency_ms = topology.rtt_ms[reads.origin] + transfer_ms(sent_bytes, topology.mbps[reads.origin])
        in_time = (latency_ms * (sent_bytes > 0)).max(axis=1) <= reads.slo_ms
        complete = reads.sum_by_request(~offered.any(axis=1)) == 0
        cost = reads.sum_by_request(price[np.arange(len(server)), server])
        cost += settings.lambda_spread * (int(serving).bit_count() - 1)
        cheapest = np.where(in_time & complete, np.minimum(cheapest, cost), cheapest)
    kept = score(problem, holders, settings=settings)
    return float(kept.storage + kept.write + reads.count @ cheapest)
