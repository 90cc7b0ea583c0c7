"""Predicts the time and WAN bytes of running an algorithm under a layout, migration included."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Final

import msgspec
import numpy as np

from geolayer.cluster.analysis import Forecast, Job
from geolayer.cluster.topology import Topology
from geolayer_node.analytics.census import Census
from geolayer_node.analytics.partition import Floats

_PARCEL_BYTES: Final = 60
_SITE_BYTES_PER_EDGE: Final = 64  # at the peak
_SITE_BYTES_PER_VERTEX: Final = 128
_PARCEL_S: Final = 0.002
_SHIPPING_S_PER_EDGE: Final = 60e-9  # to pack, and to unpack

_SPLITTING_S_PER_EDGE: Final = 100e-9  # to sort out the ghosts, where there are several sites
_INCOMING_READ_SHARE: Final = 0.3  # decoding the incoming lists, over the time of the first read


@dataclass(frozen=True)
class Demand:
    """What an algorithm asks of links and cores. The figures are rounded from benchmarks/analytics."""

    supersteps: float
    message_bytes: float  # for each shared vertex, in the mean superstep
    result_bytes: float  # for each vertex
    compute_s_per_edge: float
    both_ways: bool = False  # values follow edges against their direction too

    @classmethod
    def of(cls, job: Job, cut_edges: float) -> Demand:
        """How long convergence takes cannot be known in advance; it grows slowly with the cut."""
        rounds, scale = job.iteration_count, math.log2(2 + cut_edges)
        match job.algorithm:
            case "pagerank":
                return cls(rounds, 7.0, 7.0, (10 + 2 * rounds) * 1e-9)
            case "hits":
                return cls(2 * rounds, 7.0, 13.0, (10 + 4 * rounds) * 1e-9)
            case "lpa":
                return cls(rounds, 0.6, 0.6, (30 + 25 * rounds) * 1e-9, both_ways=True)
            case "kcore":
                return cls(2 + scale, 2 / scale, 0.6, 200e-9, both_ways=True)
            case "sssp":
                return cls(2 + scale / 2, 6 / scale, 1.2, 60e-9)
            case "bfs":
                return cls(2 + scale / 3, 4 / scale, 0.4, 50e-9)
            case _:
                return cls(2, 1.0, 0.1, 40e-9)


class Forecaster:
    """A layout is given as `shares[home, site]`; a home's edges are taken to follow its vertices evenly."""

    def __init__(self, topology: Topology, census: Census, job: Job, driver: int) -> None:
        self.census, self._topology, self._job, self._driver = census, topology, job, driver
        self.demand = Demand.of(job, census.edges.sum() - census.edges.trace())
        self.trip_s: Floats = topology.rtt_ms / 2000
        self.bytes_per_s: Floats = topology.mbps * 1e6 / 8
        self._remote = 1 - np.eye(len(topology))
        self._edges = census.edges.sum(axis=1)
        self._same_machine = np.array([[a.machine == b.machine for b in census.hosts] for a in census.hosts])

    def without_copies(self) -> Forecaster:
        links = [
            msgspec.structs.replace(each, copied_edges=[0] * len(each.edges)) for each in self.census.links
        ]
        return Forecaster(self._topology, replace(self.census, links=links), self._job, self._driver)

    def forecast(self, shares: Floats) -> Forecast:
        sites = np.flatnonzero(shares.sum(axis=0))
        parts = (self._migration(shares), self._supersteps(shares), self._gathering(shares))
        shipped = (self._shipped_share(shares).sum(axis=1) * self._edges).sum() / max(self._edges.sum(), 1)
        return Forecast(
            sites=[self._topology.names[site] for site in sites],
            seconds=float(sum(seconds for seconds, _ in parts) + self._compute_s(shares)),
            wan_bytes=round(sum(size_bytes for _, size_bytes in parts)),
            migrated_share=float(shipped),
        )

    def short_of_memory(self, shares: Floats) -> list[str]:
        """The sites whose machines cannot hold their partitions."""
        per_edge = _SITE_BYTES_PER_EDGE * (1 + self.demand.both_ways)
        needed = (self._edges * per_edge + self.census.vertices * _SITE_BYTES_PER_VERTEX) @ shares
        spare = np.array([host.spare_bytes for host in self.census.hosts])
        return [
            self._topology.names[dc]
            for dc in np.flatnonzero((needed > 0) & (self._same_machine @ needed > spare))
        ]

    def ghosts(self, shares: Floats) -> Floats:
        """[a, b]: how many of site b's vertices have an edge from site a."""
        return self._far_ends(self.census.neighbours, self.census.edges, shares)

    def boundary(self, shares: Floats) -> Floats:
        """[a, b]: how many of site a's vertices have an edge to or from site b."""
        leading_to = self._far_ends(self.census.origins.T, self.census.edges.T, shares)
        shared: Floats = np.maximum(leading_to, self.ghosts(shares)).T
        return shared

    def _far_ends(self, ends: Floats, edges: Floats, shares: Floats) -> Floats:
        """From counts between homes to [a, b]: the distinct vertices at site b that site a's edges end at."""
        edges_per_end = np.maximum(edges / np.maximum(ends, 1), 1)
        # A site with a share of a home's edges misses an end only if it has none of the edges to it.
        reached = ends[:, None, :] * (1 - (1 - shares[:, :, None]) ** edges_per_end[:, None, :])
        counts: Floats = np.minimum(reached.sum(axis=0), self.census.vertices) @ shares * self._remote
        return counts

    def _shipped_share(self, shares: Floats) -> Floats:
        return shares * (1 - self.census.copied_share) * self._remote

    def _migration(self, shares: Floats) -> tuple[float, float]:
        """From the driver's decision until the last site has its edges."""
        census, shipped = self.census, self._shipped_share(shares)
        size_bytes = shipped * census.shipment_bytes[:, None]
        needs_incoming = self.demand.both_ways and np.count_nonzero(shares.sum(axis=0)) > 1
        if needs_incoming:  # edges between two sites are needed at both
            entering = (census.edges.T @ shares).sum(axis=1, keepdims=True) - census.edges.T @ shares
            bytes_per_edge = census.shipment_bytes.sum() / max(self._edges.sum(), 1)
            size_bytes = size_bytes + shares * self._remote * entering * bytes_per_edge
        told_s = self.trip_s[self._driver]
        reusing = shares * census.copied_share
        read_s = np.array([host.read_seconds for host in census.hosts])
        looking_s = told_s + read_s @ (reusing > 0) + self.trip_s
        ready_s = np.maximum(told_s[:, None], np.where(reusing > 0, looking_s, 0))
        if needs_incoming:
            ready_s += read_s[:, None] * _INCOMING_READ_SHARE
        packing_s = self._edges @ shipped * _SHIPPING_S_PER_EDGE
        arrival_s = ready_s + self.trip_s + size_bytes / self.bytes_per_s + packing_s
        return arrival_s[shares > 0].max(initial=0), size_bytes.sum()

    def _supersteps(self, shares: Floats) -> tuple[float, float]:
        is_site = shares.sum(axis=0) > 0
        if is_site.sum() < 2:
            return 0, 0
        pairs = np.outer(is_site, is_site) * self._remote > 0
        shared = self.boundary(shares) if self.demand.both_ways else self.ghosts(shares)
        size_bytes = shared * self.demand.message_bytes + _PARCEL_BYTES
        step_s = (self.trip_s + size_bytes / self.bytes_per_s)[pairs].max() + _PARCEL_S * is_site.sum()
        return self.demand.supersteps * step_s, self.demand.supersteps * size_bytes[pairs].sum()

    def _gathering(self, shares: Floats) -> tuple[float, float]:
        owned = self.census.vertices @ shares
        size_bytes = owned * self.demand.result_bytes * self._remote[self._driver]
        seconds = self.trip_s[self._driver] + size_bytes / self.bytes_per_s[self._driver]
        return seconds[owned > 0].max(initial=0), size_bytes.sum()

    def _compute_s(self, shares: Floats) -> float:
        is_split = np.count_nonzero(shares.sum(axis=0)) > 1
        s_per_edge = self.demand.compute_s_per_edge + is_split * _SPLITTING_S_PER_EDGE
        seconds = (self._edges + self.census.vertices) @ shares * s_per_edge
        sharing_s = self._same_machine @ seconds / [host.cores for host in self.census.hosts]
        return float(max(seconds.max(), sharing_s.max()))
