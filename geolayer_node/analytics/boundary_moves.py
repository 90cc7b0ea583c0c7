"""The rivals that keep every DC as a site and move only some boundary vertices, with their edges.

Only abstracts of their papers were available, so these are in their style and not their code.
Each home decides for its own vertices. Across a link vertices move one way only, towards the larger
DC, since two neighbours that swapped places would save nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.topology import Topology
from geolayer_node.analytics.partition import EdgeList, Floats, Numbers, Sites

MOVED_EDGE_SHARE_MAX: Final = 0.4  # of a home's edges, which keeps the sites' loads comparable


def destinations_of(home: int, homes: Sites) -> list[int]:
    sizes = np.bincount(homes, minlength=home + 1).tolist()
    return [dc for dc, size in enumerate(sizes) if (size, dc) > (sizes[home], home)]


def reached_to_tell(
    home: int, homes: Sites, edges: EdgeList, dc_count: int
) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each DC hears which of its vertices `edges` lead to; one that may move vertices here, all ghosts."""
    reached = np.flatnonzero(np.bincount(edges.neighbours))
    for dc in range(dc_count):
        yield (
            dc,
            reached[homes[reached] != home if home in destinations_of(dc, homes) else homes[reached] == dc],
        )


@dataclass(frozen=True)
class Neighbourhood:
    """What a home knows: its edges, and what each DC has told it by `reached_to_tell`."""

    home: int
    homes: Sites
    edges: EdgeList
    reached_from: Mapping[int, Numbers]

    @property
    def own(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.homes == self.home)

    def degrees(self) -> NDArray[np.intp]:
        return np.bincount(self.edges.origins, minlength=len(self.homes))[self.own]

    def savings(self, destination: int, cost: Floats) -> Floats:
        """For each own vertex, what moving it saves in a superstep if a message from a to b costs [a, b]."""
        home, origins, neighbours = self.home, self.edges.origins, self.edges.neighbours
        far = self.homes[neighbours]
        # Messages to one vertex are combined, so each of the edges to it bears a part of one.
        sharing = np.bincount(neighbours, minlength=len(self.homes))[neighbours]
        sent_already = np.zeros(len(self.homes), np.bool_)
        sent_already[self.reached_from[destination]] = True
        by_edge = cost[home, far] / sharing - cost[destination, far] * ~sent_already[neighbours]
        by_edge[origins == neighbours] = 0
        saved = np.bincount(origins, by_edge, minlength=len(self.homes)).astype(np.float64)
        for sender, numbers in self.reached_from.items():
            saved[numbers] += cost[sender, home] - cost[sender, destination]
        return saved[self.own]


def ragraph_plus(around: Neighbourhood, topology: Topology) -> Sites:
    """Boundary vertices with few edges, which contribute little, move if that saves messages.

    The slowest link chooses first.
    """
    degrees, one_each = around.degrees(), 1 - np.eye(len(topology))
    sites = np.full(len(degrees), around.home, np.int8)
    minor = degrees <= degrees.mean()
    for destination in sorted(
        destinations_of(around.home, around.homes), key=lambda dc: -topology.rtt_ms[around.home, dc]
    ):
        sites[minor & (sites == around.home) & (around.savings(destination, one_each) > 0)] = destination
    return _within_limit(sites, around.home, degrees, priority=-degrees.astype(np.float64))


def graph_h(around: Neighbourhood, topology: Topology, message_bytes: float, edge_bytes: float) -> Sites:
    """A vertex moves if the link time that its traffic saves repays the move; the highest savings first.

    `message_bytes` is the traffic of one shared vertex over the whole run.
    """
    degrees, s_per_byte = around.degrees(), 8e-6 / topology.mbps
    sites, best = np.full(len(degrees), around.home, np.int8), np.zeros(len(degrees))
    for destination in destinations_of(around.home, around.homes):
        move_s = (degrees + 1) * edge_bytes * s_per_byte[around.home, destination]
        profit_s = around.savings(destination, s_per_byte) * message_bytes - move_s
        sites[profit_s > best] = destination
        best = np.maximum(best, profit_s)
    return _within_limit(sites, around.home, degrees, priority=best)


def _within_limit(sites: Sites, home: int, degrees: NDArray[np.intp], priority: Floats) -> Sites:
    moving = np.flatnonzero(sites != home)
    moving = moving[np.argsort(-priority[moving], kind="stable")]
    sites[moving[degrees[moving].cumsum() > MOVED_EDGE_SHARE_MAX * degrees.sum()]] = home
    return sites
