"""The algorithms, as each site runs them. Each returns its columns of values for the owned vertices.

PageRank, SSSP, BFS, WCC and label propagation follow the definitions of LDBC Graphalytics.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph

from geolayer_node.analytics import kernels
from geolayer_node.analytics.codec import packed
from geolayer_node.analytics.partition import Matrix, Numbers
from geolayer_node.analytics.site import Site

Columns: TypeAlias = list[NDArray[Any]]


@dataclass(frozen=True)
class Parameters:
    iterations: int = 0
    damping: float = 0.85
    source: int = -1  # a vertex's number
    first_labels: Numbers | None = None  # for each owned vertex, the rank of its key among all keys


def pagerank(site: Site, parameters: Parameters) -> Columns:
    """r'(v) = (1 - d)/n + d · (Σ r(u)/outdegree(u) over edges u→v + Σ r(sink)/n)."""
    partition, damping = site.partition, parameters.damping
    site.announce_ghosts()
    site.workers.load(partition.matrix)
    degrees = np.diff(partition.matrix.indptr)
    sinks, share_per_edge = np.flatnonzero(degrees == 0), damping / np.maximum(degrees, 1)
    ranks = np.full(partition.owned_count, 1 / partition.vertex_count)
    for _ in range(parameters.iterations):
        stranded = float(ranks[sinks].sum())
        ranks *= share_per_edge
        sums = reduce(np.add, site.workers.run(kernels.push_sums, ranks))
        ranks, stranded = site.add_at_owners(sums, stranded)
        ranks += (1 - damping + damping * stranded) / partition.vertex_count
    return [ranks]


def hits(site: Site, parameters: Parameters) -> Columns:
    """authority = Aᵀ · hub, then hub = A · authority. The caller scales each to a sum of 1.

    A vector's global sum travels with the product that uses it, so scaling costs no superstep.
    """
    site.announce_ghosts()
    site.workers.load(site.partition.matrix)
    hubs = authorities = np.ones(site.partition.owned_count)
    for _ in range(parameters.iterations):
        sums = reduce(np.add, site.workers.run(kernels.push_sums, hubs))
        authorities, total = site.add_at_owners(sums, float(hubs.sum()))
        authorities /= total or 1
        with_ghosts, total = site.copy_to_ghosts(authorities, float(authorities.sum()))
        hubs = np.concatenate(site.workers.run(kernels.pull_sums, with_ghosts)) / (total or 1)
    return [hubs, authorities]


def shortest_paths(site: Site, parameters: Parameters) -> Columns:
    """Each superstep runs to a local fixpoint, so their number is how often a shortest path changes site."""
    partition = site.partition
    site.announce_ghosts()
    site.workers.load(partition.matrix)
    distances = np.full(len(partition.numbers), np.inf)
    improved = np.flatnonzero(partition.owned == parameters.source)
    distances[improved] = 0
    while True:
        before = distances
        while len(improved):
            by_block = site.workers.run(kernels.shorten_paths, distances, improved)
            shorter = reduce(np.minimum, by_block)
            improved = np.flatnonzero(shorter < distances) if len(by_block) > 1 else improved[:0]
            distances = shorter
        offers, any_sent = site.swap_changes(distances, distances < before, site.ghosts)
        if not any_sent:
            return [distances[: partition.owned_count]]
        before = distances.copy()
        for peer, (positions, offered) in offers.items():
            np.minimum.at(distances, np.asarray(site.mirrored[peer])[positions], offered)
        improved = np.flatnonzero(distances < before)


def wcc(site: Site, _: Parameters) -> Columns:
    """Each vertex gets the lowest number in its component, in two supersteps whatever the diameter.

    Sites contract their local components, tell each other which of those touch, and all join them up.
    """
    partition, size = site.partition, site.partition.vertex_count
    site.announce_ghosts()
    site.workers.load(partition.matrix)
    by_block = [_lowest(partition.numbers, labels) for labels in site.workers.run(kernels.components)]
    names = by_block[0]
    if len(by_block) > 1:
        names = _join(size, np.tile(partition.numbers, len(by_block)), np.concatenate(by_block))[names]
    if not site.ghosts:
        return [names]
    incoming, _total = site.exchange({peer: [packed(names[at])] for peer, at in site.ghosts.items()})
    pairs = [names[site.mirrored[p]].astype(np.int64) * size + theirs for p, (theirs,) in incoming.items()]
    touching = np.unique(np.concatenate(pairs))
    incoming, _total = site.exchange(dict.fromkeys(site.ghosts, (packed(touching, as_steps=True),)))
    touching = np.concatenate([touching, *(theirs for (theirs,) in incoming.values())])
    return [_join(size, touching // size, touching % size)[names[: partition.owned_count]]]


def _lowest(numbers: Numbers, groups: Numbers) -> Numbers:
    """For each entry, the lowest of `numbers` in its group."""
    lowest = np.full(len(numbers), np.iinfo(np.int32).max, np.int32)
    np.minimum.at(lowest, groups, numbers)
    return lowest[groups]


def _join(size: int, these: NDArray[Any], those: NDArray[Any]) -> Numbers:
    """For each number below `size`, the lowest that these pairs connect it to."""
    pairs = coo_array((np.ones(len(these)), (these, those)), (size, size))
    return _lowest(np.arange(size, dtype=np.int32), csgraph.connected_components(pairs, directed=False)[1])


def label_propagation(site: Site, parameters: Parameters) -> Columns:
    """All vertices at once take the commonest label among their in- and out-neighbours."""
    partition, matrix = site.partition, site.partition.both_ways()
    assert parameters.first_labels is not None
    site.workers.load(matrix)
    boundary = {peer: partition.rows_next_to(peer) for peer in site.ghosts}
    labels = np.zeros(len(partition.numbers), np.int32)
    labels[: partition.owned_count] = parameters.first_labels
    changed = np.ones(len(labels), np.bool_)
    for _ in range(parameters.iterations):
        site.update_ghosts(labels, changed, boundary)
        rows = np.flatnonzero(matrix @ changed)  # the others would only choose as before
        chosen = np.concatenate(site.workers.run(kernels.commonest_labels, labels, rows))
        changed[:] = False
        changed[rows] = chosen != labels[rows]
        labels[rows] = chosen
    return [labels[: partition.owned_count]]


def core_numbers(site: Site, _: Parameters) -> Columns:
    """Upper bounds fall from the degrees to the core numbers (Montresor, De Pellegrini and Miorandi).

    Each superstep runs to a local fixpoint.
    """
    partition, matrix = site.partition, _without_loops(site.partition.both_ways())
    site.workers.load(matrix)
    boundary = {peer: partition.rows_next_to(peer) for peer in site.ghosts}
    bounds = np.full(len(partition.numbers), partition.vertex_count, np.int32)
    before, own = bounds.copy(), bounds[: partition.owned_count]
    own[:] = np.diff(matrix.indptr)
    while True:
        settled = False
        while not settled:
            by_block, at_fixpoint = zip(*site.workers.run(kernels.lower_cores, bounds), strict=True)
            lowered = np.concatenate(by_block)
            settled = at_fixpoint == (True,) or np.array_equal(lowered, own)
            own[:] = lowered
        if not site.update_ghosts(bounds, bounds < before, boundary):
            return [own]
        before = bounds.copy()


def _without_loops(matrix: Matrix) -> Matrix:
    matrix.data[matrix.indices == np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    return matrix


PROGRAMS: Final[dict[str, Callable[[Site, Parameters], Columns]]] = {
    "pagerank": pagerank,
    "hits": hits,
    "sssp": shortest_paths,
    "bfs": shortest_paths,
    "wcc": wcc,
    "lpa": label_propagation,
    "kcore": core_numbers,
}
# These ignore direction, so a site also needs the edges that enter its vertices from other sites.
NEED_INCOMING_EDGES: Final = ("lpa", "kcore")
