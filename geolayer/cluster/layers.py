"""The latency-layered graph (GeoLayer paper, section 4), built on the graph of DCs.

Layer 0 holds each DC alone. Two DCs are *tied* when an edge of the graph joins them, and a tie belongs
to the layer whose interval holds its RTT. A *bridge subgraph* is a set of one layer's ties that joins
groups of the layer below; those groups are its *cluster*. A last layer joins whatever no tie connects.

Groups are connected components, so they chain: sharing a group puts no bound on two DCs' latency.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, pairwise
from typing import Final

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput

STEP_MS: Final = 100.0  # the paper's interval
_FORMAT_VERSION: Final = 1

Group = tuple[int, ...]  # DCs, ascending


class Tie(msgspec.Struct, frozen=True, array_like=True):
    a: int
    b: int
    rtt_ms: float
    edges: int


class BridgeSubgraph(msgspec.Struct, frozen=True, array_like=True):
    """`cluster` has two or more groups of the layer below. Only the last layer may join them with no ties."""

    cluster: tuple[Group, ...]
    ties: tuple[Tie, ...]

    @property
    def dcs(self) -> Group:
        return tuple(sorted(dc for group in self.cluster for dc in group))


class Layer(msgspec.Struct, frozen=True, array_like=True):
    """The ties with from_ms <= RTT < to_ms (the bridge graph), and the partition of the DCs they leave."""

    from_ms: float
    to_ms: float | None  # None: no upper end
    ties: tuple[Tie, ...]
    bridge_subgraphs: tuple[BridgeSubgraph, ...]
    groups: tuple[Group, ...]


class LayeredGraph(msgspec.Struct, frozen=True, dict=True):
    """`layers[0]` has a group for each DC, and `layers[-1]` one group of all."""

    layers: tuple[Layer, ...]
    version: int = _FORMAT_VERSION

    @classmethod
    def build(
        cls, topology: Topology, ties: ArrayLike | None = None, thresholds_ms: Sequence[float] | None = None
    ) -> LayeredGraph:
        """`ties[a, b]` counts the edges from DC a to DC b; by default every pair has one.

        `thresholds_ms` separate the layers; by default they are `default_thresholds_ms`.
        """
        bounds = default_thresholds_ms(topology) if thresholds_ms is None else tuple(thresholds_ms)
        if not all(low < high for low, high in pairwise((0.0, *bounds, math.inf))):
            raise InvalidInput(f"layer thresholds must be above 0 and rising, not {list(bounds)}.")
        all_ties = _list_ties(topology, ties)
        layers = [Layer(0.0, 0.0, (), (), tuple((dc,) for dc in range(len(topology))))]
        for low, high in pairwise((0.0, *map(float, bounds), math.inf)):
            own = tuple(tie for tie in all_ties if low <= tie.rtt_ms < high)
            layers.append(_join(layers[-1].groups, own, low, None if high == math.inf else high))
        if len(apart := layers[-1].groups) > 1:
            bridge = BridgeSubgraph(apart, ())
            layers.append(Layer(layers[-1].from_ms, None, (), (bridge,), (bridge.dcs,)))
        return cls(tuple(layers))

    @cached_property
    def widening_masks(self) -> tuple[tuple[int, ...], ...]:
        """For each DC, the distinct groups that contain it above layer 0, narrowest first, as bit masks."""
        masks_by_dc: list[dict[int, None]] = [{} for _ in self.layers[0].groups]
        for layer in self.layers[1:]:
            for bridge in layer.bridge_subgraphs:
                mask = sum(1 << dc for dc in bridge.dcs)
                for dc in bridge.dcs:
                    masks_by_dc[dc][mask] = None
        return tuple(tuple(masks) for masks in masks_by_dc)

    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def from_bytes(cls, data: bytes) -> LayeredGraph:
        try:
            graph = msgspec.msgpack.decode(data, type=cls)
        except msgspec.DecodeError as error:
            raise InvalidInput(f"the layered graph cannot be read: {error}.") from None
        if graph.version > _FORMAT_VERSION:
            raise InvalidInput(f"the layered graph has format {graph.version}. Upgrade GeoLayer to read it.")
        return graph


def default_thresholds_ms(topology: Topology) -> tuple[float, ...]:
    """The paper's steps of 100 ms, or the gaps in the RTTs where those steps would make one layer."""
    steps = sorted({link.rtt_ms // STEP_MS for link in topology.links})
    return tuple((step + 1) * STEP_MS for step in steps[:-1]) or gap_thresholds_ms(topology)


def gap_thresholds_ms(topology: Topology, layers: int = 3) -> tuple[float, ...]:
    """The middles of the widest gaps between the RTTs at which groups merge."""
    group_of = list(range(len(topology)))
    merges_ms = set()
    for tie in sorted(_list_ties(topology, None), key=lambda tie: tie.rtt_ms):
        if (kept := group_of[tie.a]) != (gone := group_of[tie.b]):
            group_of = [kept if group == gone else group for group in group_of]
            merges_ms.add(tie.rtt_ms)
    widest = sorted(pairwise(sorted(merges_ms)), key=lambda gap: gap[0] - gap[1])[: layers - 1]
    return tuple(sorted((low + high) / 2 for low, high in widest))


def _list_ties(topology: Topology, ties: ArrayLike | None) -> list[Tie]:
    size = len(topology)
    edges = np.triu(np.ones((size, size))) if ties is None else np.asarray(ties, np.float64)
    if edges.shape != (size, size):
        raise InvalidInput(f"the ties must be a {size} by {size} matrix, not {edges.shape}.")
    both_ways = edges + edges.T
    return [
        Tie(a, b, float(topology.rtt_ms[a, b]), math.ceil(both_ways[a, b]))
        for a, b in combinations(range(size), 2)
        if both_ways[a, b] > 0
    ]


def _join(below: tuple[Group, ...], ties: tuple[Tie, ...], from_ms: float, to_ms: float | None) -> Layer:
    group_of = {dc: group for group in below for dc in group}
    cluster_of = {group: frozenset([group]) for group in below}
    joining = [tie for tie in ties if group_of[tie.a] != group_of[tie.b]]
    for tie in joining:
        merged = cluster_of[group_of[tie.a]] | cluster_of[group_of[tie.b]]
        cluster_of.update(dict.fromkeys(merged, merged))
    subgraphs = [
        BridgeSubgraph(cluster, tuple(tie for tie in joining if group_of[tie.a] in cluster))
        for cluster in sorted({tuple(sorted(cluster)) for cluster in cluster_of.values()})
    ]
    bridges = tuple(subgraph for subgraph in subgraphs if len(subgraph.cluster) > 1)
    return Layer(from_ms, to_ms, ties, bridges, tuple(subgraph.dcs for subgraph in subgraphs))
