"""The work on one block of a partition's rows. Kernels keep no state, so they can run on any worker.

Vectors have an entry for each column of the partition, and results one for each row of the block,
unless a kernel says otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from geolayer_node.analytics.partition import Floats, Matrix, Numbers

# Rounds of array operations suit wide frontiers. A long chain would take one round for each vertex.
_RELAX_ROUNDS_MAX: Final = 64
_CORE_ROUNDS_MAX: Final = 4096  # then the caller gets a chance to cancel


@dataclass(frozen=True)
class Block:
    first_row: int
    matrix: Matrix

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + self.matrix.shape[0])

    def own(self, columns: NDArray[Any]) -> NDArray[Any]:
        """Those of `columns` that are rows of this block, counted from its first."""
        rows: NDArray[Any] = (
            columns[(columns >= self.rows.start) & (columns < self.rows.stop)] - self.first_row
        )
        return rows

    def entries(self, rows: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
        """The positions of the entries of `rows`, and how many each row has."""
        starts = self.matrix.indptr[rows]
        counts = self.matrix.indptr[rows + 1] - starts
        return np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts), counts

    def square(self) -> Matrix:
        """The block within a square matrix over all columns, as scipy's graph routines need it."""
        width = self.matrix.shape[1]
        starts = np.pad(self.matrix.indptr, (self.first_row, width - self.rows.stop), mode="edge")
        return csr_array((self.matrix.data, self.matrix.indices, starts), (width, width))


def push_sums(block: Block, values: Floats) -> Floats:
    """For each column, the sum of `values` over the rows with an edge to it."""
    sums: Floats = block.matrix.T @ values[block.rows]
    return sums


def pull_sums(block: Block, values: Floats) -> Floats:
    sums: Floats = block.matrix @ values
    return sums


def shorten_paths(block: Block, distances: Floats, improved: NDArray[np.intp]) -> Floats:
    """All columns' distances, once no edge of the block can shorten one. Only `improved` have news."""
    distances, frontier = distances.copy(), block.own(improved)
    allowance = block.matrix.nnz // 4  # about what Dijkstra's algorithm would cost
    for _ in range(_RELAX_ROUNDS_MAX):
        if not len(frontier):
            return distances
        entries, counts = block.entries(frontier)
        if (allowance := allowance - len(entries)) < 0:
            break
        targets = block.matrix.indices[entries]
        offers = np.repeat(distances[block.rows][frontier], counts) + block.matrix.data[entries]
        better = offers < distances[targets]
        np.minimum.at(distances, targets[better], offers[better])
        frontier = block.own(_distinct(targets[better]))
    seeds = frontier + block.first_row
    return np.minimum(distances, _dijkstra(block.square(), seeds, distances[seeds]))


def _dijkstra(graph: Matrix, seeds: NDArray[Any], head_starts: Floats) -> Floats:
    """Distances from an extra vertex, whose edge to each seed is as long as that seed's head start."""
    size, index_type = graph.shape[0], graph.indices.dtype
    extended = csr_array(
        (
            np.concatenate([graph.data, head_starts]),
            np.concatenate([graph.indices, seeds.astype(index_type)]),
            np.append(graph.indptr, graph.nnz + len(seeds)).astype(index_type),
        ),
        (size + 1, size + 1),
    )
    return csgraph.dijkstra(extended, indices=[size], min_only=True)[:size]


def components(block: Block) -> Numbers:
    """For each column, its weakly connected component under the block's edges."""
    labels: Numbers = csgraph.connected_components(block.square(), directed=False)[1]
    return labels


def commonest_labels(block: Block, labels: Numbers, rows: NDArray[np.intp]) -> Numbers:
    """For each of `rows` in the block, the label with the most edges to it; of equals, the smallest.

    Each of those rows must have an edge.
    """
    rows = block.own(rows)
    if not len(rows):
        return np.empty(0, np.int32)
    label_count, width = int(labels.max()) + 1, len(labels)
    one_hot = (np.ones(width, np.int32), labels, np.arange(width + 1, dtype=np.int32))
    votes = block.matrix[rows] @ csr_array(one_hot, (width, label_count))
    most = np.maximum.reduceat(votes.data, votes.indptr[:-1])
    tied = np.where(votes.data == np.repeat(most, np.diff(votes.indptr)), votes.indices, label_count)
    return np.minimum.reduceat(tied, votes.indptr[:-1]).astype(np.int32)


def lower_cores(block: Block, bounds: Numbers) -> tuple[Numbers, bool]:
    """Tighten upper bounds on core numbers, and say whether the block has reached its fixpoint.

    A vertex with bound k needs the *support* of k neighbours whose bounds are at least k. One that lacks it
    falls to the h-index of its neighbours' bounds. The matrix must be that of a simple undirected graph.
    """
    bounds = bounds.copy()
    own, matrix = bounds[block.rows], block.matrix
    supports = bounds[matrix.indices] >= np.repeat(own, np.diff(matrix.indptr))
    support = np.diff(np.concatenate([[0], supports.cumsum(dtype=matrix.indptr.dtype)])[matrix.indptr])
    falling = np.flatnonzero(support < own)
    for _ in range(_CORE_ROUNDS_MAX):
        if not len(falling):
            break
        entries, counts = block.entries(falling)
        neighbours = matrix.indices[entries]
        before = np.repeat(own[falling], counts)
        shortfalls = np.maximum(before - bounds[neighbours], 0)
        own[falling], support[falling] = _h_indexes(own[falling], shortfalls, counts)
        theirs = bounds[neighbours]
        let_down = block.own(neighbours[(theirs <= before) & (theirs > np.repeat(own[falling], counts))])
        np.subtract.at(support, let_down, 1)
        falling = _distinct(let_down[support[let_down] < own[let_down]])
    return own, not len(falling)


def _h_indexes(
    ceilings: Numbers, shortfalls: Numbers, counts: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each vertex's h-index, and how many neighbours reach it, by one counting sort for all vertices.

    A vertex has `counts` neighbours, whose bounds are `shortfalls` below its ceiling.
    """
    widths = ceilings + 1
    ends = widths.cumsum()
    starts, earlier = ends - widths, counts.cumsum() - counts
    tally = np.bincount(np.repeat(starts, counts) + shortfalls, minlength=ends[-1]).cumsum()
    # Bin `start + d` is the first to pass when at least `ceiling - d` neighbours fall short by d or less.
    # `tally + position` only rises, so a binary search finds it.
    passing = np.searchsorted(tally + np.arange(len(tally)), earlier + starts + ceilings)
    return ceilings - (passing - starts), tally[passing] - earlier


def _distinct(values: NDArray[Any]) -> NDArray[Any]:
    """Like `np.unique`, whose hashing is several times slower than a sort."""
    values = np.sort(values)
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])
