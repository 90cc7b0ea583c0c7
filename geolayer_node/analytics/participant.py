"""Every DC's part in a job: survey its vertices, hand their edges to the sites, and compute if it is one."""

from __future__ import annotations

import os
import platform
import time
from typing import Final

import numpy as np

from geolayer.cluster.analysis import Job
from geolayer.cluster.items import IN, Ids
from geolayer.errors import LimitExceeded
from geolayer.plumbing.budget import Budget
from geolayer_node.analytics import boundary_moves, memory
from geolayer_node.analytics.algorithms import NEED_INCOMING_EDGES, PROGRAMS, Parameters
from geolayer_node.analytics.codec import Packed, packed, unpacked
from geolayer_node.analytics.forecast import Demand
from geolayer_node.analytics.home import ListedEdges, Roster, facet_filter, from_shipment, to_shipment
from geolayer_node.analytics.layouts import NEED_HOLDERS
from geolayer_node.analytics.mesh import Mesh
from geolayer_node.analytics.messages import Assignment, Copies, Links, Report, Shipment, Survey
from geolayer_node.analytics.partition import EdgeList, Partition, Sites, sites_in
from geolayer_node.analytics.reading import Names, Scan, members
from geolayer_node.analytics.site import Site
from geolayer_node.analytics.workers import open_workers
from geolayer_node.reading.sources import Sources

_PROGRESS_INTERVAL_S: Final = 0.5
_MEMORY_CHECK_INTERVAL_S: Final = 0.2
_CATCH_UP_WAIT_S: Final = 1.5
_CATCH_UP_POLL_S: Final = 0.02


class Participant:
    def __init__(self, sources: Sources, mesh: Mesh, job: Job, ts: int, driver: int, budget: Budget) -> None:
        self._sources, self._mesh, self._job, self._ts = sources, mesh, job, ts
        self._driver, self._budget = driver, budget
        self._dc, self._dcs = sources.shard.number, range(len(sources.tables.topology))
        self._weight = job.weight if job.algorithm == "sssp" else None
        self._shipped_edges = self._reused_edges = 0
        self._progress_due_s = self._memory_check_due_s = 0.0

    def run(self) -> None:
        job = self._job
        inward = facet_filter(job, IN) if job.algorithm in NEED_INCOMING_EDGES else lambda _: False
        scan = Scan(
            self._sources.shard.store, self._ts, facet_filter(job), job.key, self._weight, may_want=inward
        )
        roster, listed = self._survey(scan)
        assignment = self._mesh.take(self._driver, "assignment", Assignment)
        site_of: Sites = unpacked(assignment.site_of)
        parts = self._reuse_copies(roster, site_of, assignment)
        incoming = self._incoming_edges(scan, roster, site_of)
        parts.append(self._hand_over(listed, incoming, roster, site_of, assignment))
        del scan, listed, incoming
        if not (site_of == self._dc).any():
            self._report([])
            return
        for home in sites_in(roster.homes[site_of == self._dc]):
            if home != self._dc:
                parts.append(from_shipment(self._mesh.take(home, "edges", Shipment)))
        self._compute(site_of, parts, assignment)

    def _survey(self, scan: Scan) -> tuple[Roster, ListedEdges]:
        sources, job, started_s = self._sources, self._job, time.perf_counter()
        for undecided in sources.local_view(self._ts, self._budget).undecided:
            sources.shard.commits.await_decided(undecided, self._budget)
        own = members(sources.shard.store, job.labels, self._ts)
        for dc in self._dcs:  # it travels while the lists are read
            self._mesh.post(dc, "roster", packed(own, as_steps=True))
        lists = scan.read(own, self._check_reading)
        read_s = time.perf_counter() - started_s
        roster = Roster(np.concatenate([unpacked(self._mesh.take(dc, "roster", Packed)) for dc in self._dcs]))
        if self._dc == self._driver:
            self._mesh.post(self._dc, "all ids", packed(roster.ids, as_steps=True))
        listed = ListedEdges.of(lists, roster)
        self._mesh.post(self._driver, "survey", self._describe(own, scan.names, roster, listed, read_s))
        return roster, listed

    def _check_reading(self) -> None:
        self._mesh.check()
        if time.monotonic() >= self._memory_check_due_s:
            self._memory_check_due_s = time.monotonic() + _MEMORY_CHECK_INTERVAL_S
            if memory.spare_bytes() < 0:
                raise LimitExceeded(
                    f"{self._sources.shard.dc} is short of memory for its part of the graph. "
                    "Select fewer labels or edge types, or give the node more."
                )

    def _describe(self, own: Ids, names: Names, roster: Roster, listed: ListedEdges, read_s: float) -> Survey:
        sources, copies = self._sources, self._sources.tables.routes.copies_by_dc
        assert len(names.keys) == len(own), "every member has a record"
        list_holders = listed.list_holders(copies)
        links = listed.links(roster, list_holders, len(self._dcs))
        label_sets = list(names.code_by_labels)
        all_integers = set(map(type, names.keys)) <= {int}
        wants_holders = self._job.layout in NEED_HOLDERS
        proposal = self._propose_moves(roster, listed.edges, links)
        return Survey(
            integer_keys=packed(np.array(names.keys, np.int64), as_steps=True) if all_integers else None,
            other_keys=[] if all_integers else names.keys,
            label_sets=label_sets,
            label_codes=packed(np.array(names.label_codes, np.int32)),
            allowed_masks=[
                sources.tables.policy.allowed_mask(sources.tables.topology, self._dc, each)
                for each in label_sets
            ],
            holder_masks=packed(listed.vertex_holders(own, list_holders, copies)) if wants_holders else None,
            proposed_sites=None if proposal is None else packed(proposal),
            links=links,
            machine=platform.node(),
            cores=os.cpu_count() or 1,
            spare_bytes=memory.spare_bytes(),
            read_seconds=read_s,
        )

    def _propose_moves(self, roster: Roster, edges: EdgeList, links: Links) -> Sites | None:
        if self._job.layout not in ("ragraph-plus", "graph-h"):
            return None
        for dc, reached in boundary_moves.reached_to_tell(self._dc, roster.homes, edges, len(self._dcs)):
            self._mesh.post(dc, "reached", packed(reached, as_steps=True))
        reached_from = {dc: unpacked(self._mesh.take(dc, "reached", Packed)) for dc in self._dcs}
        if not (roster.homes == self._dc).any():
            return None
        around = boundary_moves.Neighbourhood(self._dc, roster.homes, edges, reached_from)
        if self._job.layout == "ragraph-plus":
            return boundary_moves.ragraph_plus(around, self._sources.tables.topology)
        demand = Demand.of(self._job, (len(edges) - links.edges[self._dc]) * len(self._dcs))
        message_bytes = demand.supersteps * demand.message_bytes
        edge_bytes = links.shipment_bytes / max(len(edges), 1)
        return boundary_moves.graph_h(around, self._sources.tables.topology, message_bytes, edge_bytes)

    def _reuse_copies(self, roster: Roster, site_of: Sites, assignment: Assignment) -> list[EdgeList]:
        """Read the copies held here of the lists that this site needs, and tell their homes which they are.

        The homes ship the rest, so a placement that is halfway rolled out makes no difference.
        """
        found = []
        for home in [home for site, home in assignment.reusing if site == self._dc]:
            wanted = roster.ids[(site_of == self._dc) & (roster.homes == home) & self._has_caught_up(home)]
            scan = Scan(self._sources.shard.store, self._ts, facet_filter(self._job), None, self._weight)
            listed = ListedEdges.of(scan.read(wanted, self._mesh.check), roster)
            held = {facet: packed(each, as_steps=True) for facet, each in listed.numbers_by_facet().items()}
            self._mesh.post(home, "copies", Copies(held))
            self._reused_edges += len(listed.edges)
            found.append(listed.edges)
        return found

    def _hand_over(
        self, listed: ListedEdges, incoming: EdgeList, roster: Roster, site_of: Sites, assignment: Assignment
    ) -> EdgeList:
        """Ship each site the edges of the vertices that it takes from here, and return those that stay."""
        edges = listed.edges
        edge_sites, incoming_sites = site_of[edges.origins], site_of[incoming.origins]
        for site in sites_in(site_of[roster.homes == self._dc]):
            if site == self._dc:
                continue
            needed = edge_sites == site
            if (site, self._dc) in assignment.reusing:
                held = self._mesh.take(site, "copies", Copies).numbers_by_facet
                needed &= ~listed.are_among({facet: unpacked(each) for facet, each in held.items()})
            self._shipped_edges += int(np.count_nonzero(needed))
            cargo = EdgeList.joined([edges[needed], incoming[incoming_sites == site]])
            self._mesh.post(site, "edges", to_shipment(cargo))
        return EdgeList.joined([edges[edge_sites == self._dc], incoming[incoming_sites == self._dc]])

    def _incoming_edges(self, scan: Scan, roster: Roster, site_of: Sites) -> EdgeList:
        """Those from other sites' vertices to this home's, reversed, if the algorithm needs them."""
        if len(sites_in(site_of)) == 1:
            return EdgeList.joined([])
        edges = ListedEdges.of(scan.read_set_aside(self._mesh.check), roster).edges
        return edges[site_of[edges.origins] != site_of[edges.neighbours]]

    def _compute(self, site_of: Sites, parts: list[EdgeList], assignment: Assignment) -> None:
        job = self._job
        labels = unpacked(assignment.first_labels) if assignment.first_labels else None
        parameters = Parameters(job.iteration_count, job.damping, assignment.source, labels)
        parts.sort(key=lambda part: part.origins[0] if len(part) else -1)  # often leaves nothing to sort
        partition = Partition.of(self._dc, site_of, EdgeList.joined(parts))
        parts.clear()
        sites = sites_in(site_of)
        tells_progress = self._dc == (self._driver if self._driver in sites else sites[0])
        with open_workers(self._mesh.check) as workers:
            site = Site(
                partition, self._mesh, workers, self._tell_progress if tells_progress else lambda _: None
            )
            started_s = time.perf_counter()
            columns = PROGRAMS[job.algorithm](site, parameters)
            compute_s = time.perf_counter() - started_s - site.waited_s
        self._report([packed(column) for column in columns], site.supersteps, compute_s, workers.dask_workers)

    def _tell_progress(self, supersteps: int) -> None:
        if time.monotonic() >= self._progress_due_s:
            self._progress_due_s = time.monotonic() + _PROGRESS_INTERVAL_S
            self._mesh.post(self._driver, "progress", supersteps)

    def _report(
        self, columns: list[Packed], supersteps: int = 0, compute_s: float = 0.0, dask_workers: int = 0
    ) -> None:
        counts = (self._shipped_edges, self._reused_edges, self._mesh.wan_bytes_received)
        self._mesh.post(self._driver, "report", Report(columns, *counts, supersteps, compute_s, dask_workers))

    def _has_caught_up(self, home: int) -> bool:
        """Whether the copies here have all of `home`'s commits up to the snapshot, after a short wait."""
        view, deadline_s = (
            self._sources.local_view(self._ts, self._budget),
            time.monotonic() + _CATCH_UP_WAIT_S,
        )
        while home in view.lagging_homes() and time.monotonic() < deadline_s:
            time.sleep(_CATCH_UP_POLL_S)
        return home not in view.lagging_homes()
