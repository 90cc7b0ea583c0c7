"""A site's share of the graph, as a sparse matrix.

Within a job a vertex is known by its *number*: its position among all selected vertices, ordered by id.
A site *owns* some vertices. The far ends of their edges that another site owns are its *ghosts*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Numbers: TypeAlias = NDArray[np.int32]
Floats: TypeAlias = NDArray[np.float64]
Sites: TypeAlias = NDArray[np.int8]  # a DC for each vertex
Matrix: TypeAlias = "csr_array[Any]"


@dataclass(frozen=True)
class EdgeList:
    """Edges as their lists hold them: from the vertex that has the list to a neighbour."""

    origins: Numbers
    neighbours: Numbers
    weights: Floats | None = None

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, chosen: NDArray[Any] | slice) -> EdgeList:
        weights = None if self.weights is None else self.weights[chosen]
        return EdgeList(self.origins[chosen], self.neighbours[chosen], weights)

    @classmethod
    def joined(cls, parts: Sequence[EdgeList]) -> EdgeList:
        """Edges without weights count 1 beside those that have them."""
        nothing = np.empty(0, np.int32)
        weights = None
        if any(part.weights is not None for part in parts):
            weights = np.concatenate([np.ones(len(p)) if p.weights is None else p.weights for p in parts])
        return cls(
            np.concatenate([nothing, *(part.origins for part in parts)]),
            np.concatenate([nothing, *(part.neighbours for part in parts)]),
            weights,
        )


@dataclass(frozen=True)
class Partition:
    """`matrix` has a row for each owned vertex, and columns for those and then for the ghosts.

    `numbers` names the columns. Parallel edges stay separate entries.
    """

    numbers: Numbers
    owned_count: int
    ghosts_by_peer: dict[int, slice]  # columns, for every other site
    matrix: Matrix
    vertex_count: int  # of the whole graph

    @classmethod
    def of(cls, site: int, site_of: Sites, edges: EdgeList) -> Partition:
        """`site` owns the origin of each of `edges`."""
        groups = [np.flatnonzero(site_of == site)]
        owned_count = width = len(groups[0])
        ghosts_by_peer = {}
        rows, columns = edges.origins, edges.neighbours
        if owned_count < len(site_of):
            touched = np.zeros(len(site_of), np.bool_)
            touched[columns] = True
            for peer in sites_in(site_of):
                if peer != site:
                    groups.append(np.flatnonzero(touched & (site_of == peer)))
                    ghosts_by_peer[peer] = slice(width, width := width + len(groups[-1]))
            column_of = np.empty(len(site_of), np.int32)
            column_of[np.concatenate(groups)] = np.arange(width)
            rows, columns = column_of[rows], column_of[columns]
        matrix = _matrix(EdgeList(rows, columns, edges.weights), (owned_count, width))
        return cls(np.concatenate(groups).astype(np.int32), owned_count, ghosts_by_peer, matrix, len(site_of))

    @property
    def owned(self) -> Numbers:
        return self.numbers[: self.owned_count]

    def both_ways(self) -> Matrix:
        """How many edges join each pair, in either direction.

        `matrix` must already hold the edges that enter from ghosts.
        """
        shape = self.matrix.shape
        ones = csr_array((np.ones(self.matrix.nnz, np.int32), self.matrix.indices, self.matrix.indptr), shape)
        reverse = (ones[:, : self.owned_count] if self.ghosts_by_peer else ones).T.tocsr()
        return ones + csr_array((reverse.data, reverse.indices, reverse.indptr), shape)

    def rows_next_to(self, peer: int) -> NDArray[np.intp]:
        """The owned vertices with an edge to one of `peer`'s."""
        return np.flatnonzero(np.diff(self.matrix[:, self.ghosts_by_peer[peer]].indptr))


def sites_in(site_of: Sites) -> list[int]:
    return [int(site) for site in np.flatnonzero(np.bincount(site_of))]


def _matrix(edges: EdgeList, shape: tuple[int, int]) -> Matrix:
    # scipy's own conversion would sort each row, and add up the weights of parallel edges.
    if (edges.origins[1:] < edges.origins[:-1]).any():
        edges = edges[np.argsort(edges.origins, kind="stable")]
    starts = np.searchsorted(edges.origins, np.arange(shape[0] + 1, dtype=np.int32))
    weights = np.ones(len(edges)) if edges.weights is None else edges.weights
    index_type = np.int32 if len(edges) < 2**31 else np.int64
    return csr_array((weights, edges.neighbours, starts.astype(index_type)), shape)
