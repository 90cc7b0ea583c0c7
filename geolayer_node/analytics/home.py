"""A DC's own part of the selected graph: reading it, describing it, and packing it for other sites."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.analysis import Job
from geolayer.cluster.items import IN, OUT, SHARD_SHIFT, Ids
from geolayer.cluster.placement import ItemSet, holder_masks
from geolayer.plumbing.packing import pack
from geolayer_node.analytics.census import Masks, has_dc
from geolayer_node.analytics.codec import packed, unpacked
from geolayer_node.analytics.messages import Links, Shipment
from geolayer_node.analytics.partition import EdgeList, Numbers, Sites
from geolayer_node.analytics.reading import Lists

_SAMPLE_RUNS, _SAMPLE_RUN_EDGES = 8, 8192
_DIRECTED: Final = ("pagerank", "hits", "sssp", "bfs")


def facet_filter(job: Job, directions: str = "") -> Callable[[str], bool]:
    """Which lists hold the job's edges. Each edge is taken from the list of its source."""
    directions = directions or (OUT + IN if job.undirected and job.algorithm in _DIRECTED else OUT)
    return lambda facet: facet[0] in directions and (not job.edge_types or facet[1:] in job.edge_types)


class Roster:
    """The ids of all selected vertices, ascending, and so home by home. A vertex's position is its number."""

    def __init__(self, ids: Ids) -> None:
        self.ids = ids
        self.homes: Sites = (ids >> SHARD_SHIFT).astype(np.int8)

    def __len__(self) -> int:
        return len(self.ids)

    def numbers(self, ids: Ids) -> Numbers:
        """-1 for those that are not selected."""
        if not len(self):
            return np.full(len(ids), -1, np.int32)
        positions = np.searchsorted(self.ids, ids).astype(np.int32).clip(max=len(self) - 1)
        return np.where(self.ids[positions] == ids, positions, np.int32(-1))


@dataclass(frozen=True)
class ListedEdges:
    """The edges between selected vertices in some lists, and which list each came from."""

    lists: Lists
    list_origins: Numbers
    list_of_edge: Numbers
    edges: EdgeList

    @classmethod
    def of(cls, lists: Lists, roster: Roster) -> ListedEdges:
        list_origins = roster.numbers(lists.vertices)
        list_of_edge = np.repeat(np.arange(len(list_origins), dtype=np.int32), lists.sizes)
        edges = EdgeList(list_origins[list_of_edge], roster.numbers(lists.neighbours), lists.weights)
        kept = edges.neighbours >= 0
        if inward := [code for code, facet in enumerate(lists.facets) if facet[0] == IN]:
            # A loop is in both of its vertex's lists, and counts once.
            kept &= ~(np.isin(lists.facet_codes, inward)[list_of_edge] & (edges.origins == edges.neighbours))
        if not kept.all():
            list_of_edge, edges = list_of_edge[kept], edges[kept]
        return cls(lists, list_origins, list_of_edge, edges)

    def numbers_by_facet(self) -> dict[str, Numbers]:
        codes = self.lists.facet_codes
        return {facet: self.list_origins[codes == code] for code, facet in enumerate(self.lists.facets)}

    def are_among(self, numbers_by_facet: dict[str, Numbers]) -> NDArray[np.bool_]:
        """For each edge, whether its list is one of those named."""
        named = np.zeros(len(self.list_origins), np.bool_)
        for code, facet in enumerate(self.lists.facets):
            if facet in numbers_by_facet:
                of_facet = self.lists.facet_codes == code
                named[of_facet] = np.isin(self.list_origins[of_facet], numbers_by_facet[facet])
        return named[self.list_of_edge]

    def list_holders(self, copies_by_dc: list[ItemSet]) -> Masks:
        """For each list, the DCs that hold it if the placement has rolled out."""
        masks = np.zeros(len(self.list_origins), np.uint64)
        for code, facet in enumerate(self.lists.facets):
            of_facet = self.lists.facet_codes == code
            masks[of_facet] = holder_masks(copies_by_dc, self.lists.vertices[of_facet], facet)
        return masks

    def vertex_holders(self, own: Ids, list_holders: Masks, copies_by_dc: list[ItemSet]) -> Masks:
        """For each `own` vertex, the DCs with all of its lists, or with its record if it has none."""
        masks, positions = holder_masks(copies_by_dc, own), np.searchsorted(own, self.lists.vertices)
        masks[positions] = list_holders
        np.bitwise_and.at(masks, positions, list_holders)
        return masks

    def links(self, roster: Roster, list_holders: Masks, dc_count: int) -> Links:
        edges, far_homes = self.edges, roster.homes[self.edges.neighbours]
        reached = np.zeros(len(roster), np.bool_)
        reached[edges.neighbours] = True
        leading_to = (edges.origins[far_homes == dc] for dc in range(dc_count))
        counts = [(len(origins), len(_run_starts(origins))) for origins in leading_to]
        sizes = np.bincount(self.list_of_edge, minlength=len(list_holders))
        return Links(
            edges=[edge_count for edge_count, _ in counts],
            neighbours=np.bincount(roster.homes[reached], minlength=dc_count).tolist(),
            origins=[origin_count for _, origin_count in counts],
            copied_edges=[int(sizes[has_dc(list_holders, dc)].sum()) for dc in range(dc_count)],
            shipment_bytes=_shipment_bytes(edges),
        )


def to_shipment(edges: EdgeList) -> Shipment:
    starts = _run_starts(edges.origins)
    return Shipment(
        origins=packed(edges.origins[starts], as_steps=True),
        counts=packed(np.diff(starts, append=len(edges))),
        neighbours=packed(edges.neighbours, as_steps=True),
        weights=None if edges.weights is None else packed(edges.weights),
    )


def from_shipment(shipment: Shipment) -> EdgeList:
    origins = np.repeat(unpacked(shipment.origins), unpacked(shipment.counts))
    weights = unpacked(shipment.weights) if shipment.weights else None
    return EdgeList(origins, unpacked(shipment.neighbours), weights)


def _run_starts(values: Numbers) -> NDArray[np.intp]:
    return np.flatnonzero(np.diff(values, prepend=np.int32(-1)))


def _shipment_bytes(edges: EdgeList) -> int:
    stride = max(len(edges) // _SAMPLE_RUNS, _SAMPLE_RUN_EDGES)
    sample = EdgeList.joined([edges[at : at + _SAMPLE_RUN_EDGES] for at in range(0, len(edges), stride)])
    return len(pack(to_shipment(sample))) * len(edges) // max(len(sample), 1)
