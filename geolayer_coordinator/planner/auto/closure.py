"""Maximum closure by minimum cut (Picard, 1976)."""

from __future__ import annotations

from typing import Final

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from geolayer_coordinator.planner.problem import Flags, Floats, Ints

_CAPACITY_MAX: Final = 2**30  # scipy's flows are 32-bit integers


def best_closure(worth: Floats, tail: Ints, head: Ints, penalty: Floats) -> Flags:
    """The set of nodes with the highest total worth, less `penalty` for each arc from inside to outside.

    An infinite penalty means that the tail needs the head. A worth of inf forces a node in, and -inf keeps
    it out. Arcs are distinct. Of equally good sets, the smallest is returned.
    """
    # A node that pays for itself and needs nothing is in, whatever the others do.
    has_arcs = np.bincount(tail, minlength=len(worth)) > 0
    chosen = (worth > 0) & ~has_arcs
    open_arcs = ~chosen[head] & (penalty > 0)
    tail, head, penalty = tail[open_arcs], head[open_arcs], penalty[open_arcs]

    # One that needs nothing and matters to a single tail is part of that tail's price.
    private = ~has_arcs[head] & (np.bincount(head, minlength=len(worth))[head] == 1)
    price = np.minimum(-worth[head[private]], penalty[private])
    net_worth = worth - np.bincount(tail[private], price, len(worth))
    shared = ~private
    linked = np.zeros(len(worth), np.bool_)
    linked[tail[shared]] = linked[head[shared]] = True
    chosen = net_worth > 0
    if shared.any():
        number = np.cumsum(linked) - 1
        chosen[linked] = _cut(net_worth[linked], number[tail[shared]], number[head[shared]], penalty[shared])
    chosen[head[private]] = chosen[tail[private]] & (-worth[head[private]] < penalty[private])
    return chosen


def _cut(worth: Floats, tail: Ints, head: Ints, penalty: Floats) -> Flags:
    nodes = len(worth)
    source, sink = nodes, nodes + 1
    gains, losses = np.flatnonzero(worth > 0), np.flatnonzero(worth < 0)
    # No finite cut is above either sum, so larger capacities are as good as infinite.
    finite_arcs = penalty[np.isfinite(penalty)].sum()
    limit = min(worth[gains].sum(), finite_arcs - worth[losses].sum())
    if not np.isfinite(limit):
        limit = np.abs(worth[np.isfinite(worth)]).sum() + finite_arcs
    capacity = np.concatenate([worth[gains], -worth[losses], penalty]) / (limit or 1.0)
    capacity = np.ceil(np.minimum(capacity * (_CAPACITY_MAX / 4), _CAPACITY_MAX - 1)).astype(np.int32)
    rows = np.concatenate([np.full(len(gains), source), losses, tail]).astype(np.int32)
    columns = np.concatenate([gains, np.full(len(losses), sink), head]).astype(np.int32)
    graph = csr_array((capacity, (rows, columns)), shape=(nodes + 2, nodes + 2))
    residual = graph - maximum_flow(graph, source, sink).flow
    residual.eliminate_zeros()
    reached = np.zeros(nodes + 2, np.bool_)
    reached[breadth_first_order(residual, source, return_predecessors=False)] = True
    return reached[:nodes]
