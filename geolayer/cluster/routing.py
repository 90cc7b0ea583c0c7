"""Online routing: which DC serves each item of a fetch. Items that the origin holds are always local.

stepwise   The paper's (section 6): a greedy cover inside the origin's group, then inside each wider one.
           A DC that would break the request's SLO is passed over, since groups do not bound latency.
nearest    The smallest RTT radius that holds every item, then a greedy cover inside it.
set-cover  A greedy cover over all DCs: few DCs, wherever they are.
random     Any holder, item by item.

A greedy cover takes the DC with the most missing items first, the nearer of equals first.
"""

from __future__ import annotations

import math
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.control import RoutingMode
from geolayer.cluster.layers import LayeredGraph
from geolayer.cluster.topology import Topology

_RANDOM: Final = np.random.default_rng()


def route(
    mode: RoutingMode,
    topology: Topology,
    layers: LayeredGraph,
    origin: int,
    holder_masks: NDArray[np.uint64],
    slo_ms: float | None = None,
    size_bytes: NDArray[Any] | None = None,
) -> NDArray[np.intp]:
    """The DC that serves each item. `holder_masks` has a bit for each DC that holds it, and is never 0.

    `slo_ms` (None or 0 for none) and `size_bytes` matter to stepwise routing alone.
    """
    if not holder_masks.all():
        raise ValueError("an item has no holder")
    if mode == "random":
        return random_holders(holder_masks, origin, len(topology), _RANDOM)
    masks, which, counts = _distinct(holder_masks, len(topology))
    cover = _Cover(topology, origin, masks, counts)
    if mode == "set-cover":
        cover.extend(-1)
    elif mode == "stepwise":
        sizes = None if size_bytes is None else np.bincount(which, size_bytes, len(masks))
        for group in layers.widening_masks[origin]:
            cover.extend(group, slo_ms or math.inf, sizes)
    cover.extend(cover.smallest_radius())  # all of "nearest", and what stepwise cannot get within the SLO
    servers: NDArray[np.intp] = cover.servers[which]
    return servers


def random_holders(
    masks: NDArray[np.uint64], origin: int | NDArray[np.intp], dcs: int, random: np.random.Generator
) -> NDArray[np.intp]:
    """For each mask its origin if that holds the item, or else any holder."""
    skips = (random.random(len(masks)) * np.bitwise_count(masks)).astype(np.intp)
    rest = masks.copy()
    for skipped in range(dcs - 1):
        rest &= rest - (skips > skipped)  # drops the lowest bit
    lowest = np.bitwise_count((rest ^ (rest - 1)) >> 1).astype(np.intp)
    return np.where(masks >> np.asarray(origin, np.uint64) & 1, origin, lowest)


def _distinct(
    masks: NDArray[np.uint64], dcs: int
) -> tuple[NDArray[np.uint64], NDArray[np.intp], NDArray[np.intp]]:
    """The distinct masks, the position of each item's among them, and how many items have each."""
    if dcs > 10:
        return np.unique(masks, return_inverse=True, return_counts=True)
    small = masks.astype(np.intp)  # counting is linear, and several times quicker than sorting
    counts = np.bincount(small, minlength=1)
    present = counts.nonzero()[0]
    return present.astype(np.uint64), ((counts > 0).cumsum() - 1)[small], counts[present]


class _Cover:
    """Assigns distinct masks to DCs. Columns are the DCs by rising RTT, so argmax prefers the nearer."""

    def __init__(
        self, topology: Topology, origin: int, masks: NDArray[np.uint64], counts: NDArray[np.intp]
    ) -> None:
        self._dcs = topology.rtt_ms[origin].argsort(kind="stable")
        self._bits = np.uint64(1) << self._dcs.astype(np.uint64)
        self._rtt_ms = topology.rtt_ms[origin][self._dcs]
        self._mbps = topology.mbps[origin][self._dcs]
        self._holds = (masks[:, None] & self._bits) != 0
        self._missing = counts * ~self._holds[:, 0]  # the origin is nearest to itself
        self.servers = np.full(len(masks), origin, np.intp)

    def smallest_radius(self) -> int:
        if not self._missing.any():
            return 0
        reach_ms = self._rtt_ms[self._holds[self._missing > 0].argmax(axis=1).max()]
        return int(self._bits[self._rtt_ms <= reach_ms].sum())

    def extend(self, group: int, slo_ms: float = math.inf, sizes: NDArray[Any] | None = None) -> None:
        """Serve all that the DCs in the mask `group` can deliver within `slo_ms`."""
        usable = (self._bits & np.uint64(group % 2**64) != 0) & (self._rtt_ms <= slo_ms)
        while group and self._missing.any():
            gains = self._missing @ self._holds * usable
            if sizes is not None and slo_ms < math.inf:
                sent_bytes = (sizes * (self._missing > 0)) @ self._holds
                gains *= self._rtt_ms + sent_bytes * 8 / self._mbps / 1e3 <= slo_ms
            best = gains.argmax()
            if not gains[best]:
                return
            served = self._holds[:, best] & (self._missing > 0)
            self.servers[served] = self._dcs[best]
            self._missing[served] = 0
