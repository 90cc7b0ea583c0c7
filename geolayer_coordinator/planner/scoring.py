"""What a placement costs and how fast it serves a trace."""

from __future__ import annotations

import msgspec
import numpy as np

from geolayer.cluster.control import RoutingMode
from geolayer.cluster.layers import LayeredGraph
from geolayer_coordinator.planner.costs import Costs
from geolayer_coordinator.planner.problem import Floats, Masks, Problem, has
from geolayer_coordinator.planner.replay import Outcome, Replay
from geolayer_coordinator.planner.serving import Router
from geolayer_coordinator.planner.settings import Settings


class Score(msgspec.Struct, frozen=True):
    """Costs are micro-dollars for the window. Latencies are modelled WAN time, over reads."""

    storage: float
    read: float
    write: float
    association: float
    total: float
    moving: float  # paid once, to get there from the current placement; not part of `total`
    reads: float
    mean_ms: float
    p50_ms: float
    p99_ms: float
    mean_rounds: float
    local_share: float
    slo_met: float  # share of the reads that have an SLO; 1 if none has
    copies_by_bytes: float
    read_wan_bytes: float
    write_wan_bytes: float
    mean_ms_by_dc: dict[str, float]
    bytes_by_dc: dict[str, int]

    def objective(self, latency_price: float) -> float:
        """Cost and priced latency in one figure. `Placement.latency_price` is the price that a plan used."""
        return self.total + latency_price * self.mean_ms * self.reads


def build_layers(problem: Problem, settings: Settings) -> LayeredGraph:
    """The layered graph of the problem's present links and topology."""
    return LayeredGraph.build(problem.topology, problem.ties, settings.thresholds_ms)


def make_replay(problem: Problem, routing: RoutingMode, settings: Settings) -> Replay:
    router = Router(problem.topology, build_layers(problem, settings), routing, settings.seed)
    return Replay(Costs(problem, settings), router)


def score(
    problem: Problem, holders: Masks, routing: RoutingMode = "nearest", settings: Settings | None = None
) -> Score:
    """Score `holders`, a mask for each item, on the problem's requests. Homes count whether named or not."""
    return score_replay(make_replay(problem, routing, settings or Settings()), holders | problem.homes)


def score_replay(replay: Replay, holders: Masks, outcome: Outcome | None = None) -> Score:
    problem, costs, reads, writes = replay.problem, replay.costs, replay.problem.reads, replay.problem.writes
    outcome = outcome or replay.run(holders)
    size, names = problem.items.size_bytes, problem.topology.names
    stored_bytes = np.array([size.sum(where=has(holders, dc), dtype=np.int64) for dc in range(problem.dcs)])
    writer, times = writes.origin[writes.row], writes.count[writes.row]
    syncing = sum(costs.syncing(dc).sum(where=has(holders, dc)) for dc in range(problem.dcs))
    other_copies = np.bitwise_count(holders[writes.items]) - has(holders[writes.items], writer)
    terms = (
        float(stored_bytes @ costs.store_per_byte),
        float(reads.count @ outcome.read_cost),
        float(times @ costs.put[writer] + syncing),
        float(reads.count @ outcome.association_cost),
    )
    latency_ms = outcome.latency_ms
    return Score(
        *terms,
        total=sum(terms),
        moving=costs.moving(holders),
        reads=float(reads.count.sum()),
        mean_ms=_mean(latency_ms, reads.count),
        p50_ms=_quantile(latency_ms, reads.count, 0.5),
        p99_ms=_quantile(latency_ms, reads.count, 0.99),
        mean_rounds=_mean(outcome.rounds, reads.count),
        local_share=_mean(1.0 * (outcome.rounds == 0), reads.count),
        slo_met=1 - _mean(1.0 * (latency_ms > reads.slo_ms), reads.count * np.isfinite(reads.slo_ms)),
        copies_by_bytes=float(stored_bytes.sum() / size.sum()) if size.any() else 1.0,
        read_wan_bytes=float(reads.count @ outcome.wan_bytes),
        write_wan_bytes=float(times * other_copies @ problem.moved_bytes(writes)),
        mean_ms_by_dc={
            name: _mean(latency_ms, reads.count * (reads.origin == dc)) for dc, name in enumerate(names)
        },
        bytes_by_dc=dict(zip(names, stored_bytes.tolist(), strict=True)),
    )


def _mean(values: Floats, weights: Floats) -> float:
    return float(values @ weights / weights.sum()) if weights.any() else 0.0


def _quantile(values: Floats, weights: Floats, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf")) if weights.any() else 0.0
