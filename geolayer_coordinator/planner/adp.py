"""A rival in the style of ADP (Yu and Pan): replicas placed by hypergraph partitioning.

The hypergraph has a fixed vertex for each DC, and two vertices for the spare replicas of each item that
was read. A read is a hyperedge over the replicas that serve it, weighted by λ1 and its rate. Edges tie a
replica to the DCs that read from it, weighted by the transfer saved. Set-cover routing and partitioning
alternate, from top3's placement, and the cheapest round is kept.
"""

from __future__ import annotations

from functools import cache
from typing import Any, Final

import numpy as np
from scipy.sparse import csr_array

from geolayer.errors import InvalidInput
from geolayer_coordinator.planner.baselines import place_top3
from geolayer_coordinator.planner.problem import Floats, Ints, Masks, bit, has
from geolayer_coordinator.planner.replay import Replay
from geolayer_coordinator.planner.scoring import score_replay

ROUNDS: Final = 2
IMBALANCE: Final = 1.0  # a DC may take twice its even share of the replicas
_WEIGHT_TOTAL: Final = 2**26  # the partitioner adds weights in 32 bits


def place_adp(replay: Replay) -> Masks:
    problem = replay.problem
    holders, rounds = place_top3(problem), []
    for _ in range(ROUNDS):
        if (holders == problem.homes).all():
            break
        holders = _repartition(replay, holders)
        rounds.append(_without_idle_copies(replay, holders))
    return min(rounds, key=lambda masks: score_replay(replay, masks).total, default=holders)


def _servers(replay: Replay, holders: Masks) -> Ints:
    """For each entry of the reads, the DC that serves it."""
    problem, reads = replay.problem, replay.problem.reads
    server, masks = reads.origin[reads.row], holders[reads.items]
    remote, size = np.flatnonzero(~has(masks, server)), problem.moved_bytes(reads)
    for origin in range(problem.dcs):
        own = remote[reads.origin[reads.row[remote]] == origin]
        server[own] = replay.router.route(origin, reads.row[own], masks[own], size[own], reads.slo_ms)
    return server


def _without_idle_copies(replay: Replay, holders: Masks) -> Masks:
    used = replay.problem.homes.copy()
    np.bitwise_or.at(used, replay.problem.reads.items, bit(_servers(replay, holders)))
    return used


def _repartition(replay: Replay, holders: Masks) -> Masks:
    problem, reads, dcs = replay.problem, replay.problem.reads, replay.problem.dcs
    server, origin = _servers(replay, holders), reads.origin[reads.row]
    spare = server != problem.items.home[reads.items]
    replicas, replica = np.unique(reads.items[spare] * dcs + server[spare], return_inverse=True)
    vertex = server.copy()  # a home copy cannot move, so it is its DC's vertex
    vertex[spare] = dcs + replica
    vertices = dcs + len(replicas)

    patterns = csr_array((np.ones(len(vertex)), (reads.row, vertex)), shape=(len(reads), vertices))
    home = problem.items.home[reads.items]
    saved = reads.count[reads.row] * problem.moved_bytes(reads) * replay.costs.send_per_byte[home, origin]
    demand = csr_array((saved[spare], (vertex[spare], origin[spare])), shape=(vertices, dcs)).tocoo()
    edges = [part.tolist() for part in np.split(patterns.indices, patterns.indptr[1:-1])]
    edges += np.column_stack(demand.coords).tolist()
    weights = np.concatenate([reads.count * replay.costs.settings.lambda_spread, demand.data])
    block = _partition(vertices, dcs, edges, weights, replay.costs.settings.seed)

    item, was_in = np.divmod(replicas, dcs)
    placed = problem.homes.copy()
    np.bitwise_or.at(placed, item, bit(np.where(has(problem.allowed[item], block), block, was_in)))
    return placed


def _partition(vertices: int, dcs: int, edges: list[list[int]], weights: Floats, seed: int) -> Ints:
    """The DC of each vertex after the first `dcs`, which are fixed."""
    library, partitioner = _library()
    library.set_seed(seed % 2**31)
    context = partitioner.context_from_preset(library.PresetType.DEFAULT)
    context.set_partitioning_parameters(dcs, IMBALANCE, library.Objective.KM1)
    whole = np.ceil(weights * (_WEIGHT_TOTAL / (weights.sum() or 1))).astype(int).tolist()
    kept = [index for index, edge in enumerate(edges) if len(edge) > 1 and whole[index]]
    graph = partitioner.create_hypergraph(
        context, vertices, len(kept), [edges[i] for i in kept], [1] * vertices, [whole[i] for i in kept]
    )
    graph.add_fixed_vertices([*range(dcs), *[-1] * (vertices - dcs)], dcs)
    return np.array(graph.partition(context).get_partition()[dcs:], np.int64)


@cache
def _library() -> tuple[Any, Any]:
    try:
        import mtkahypar
    except ImportError:
        raise InvalidInput("the strategy adp needs an extra: pip install 'geolayer[rivals]'.") from None
    return mtkahypar, mtkahypar.initialize(1, False)  # one thread, so that a seed gives one result
