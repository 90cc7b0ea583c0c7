"""The called node's part in a job: choose the sites, follow their progress, and put the result together."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any, Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.analysis import DEFAULT_ITERATIONS, Job, Progress, Summary
from geolayer_node.analytics.census import Census, Host
from geolayer_node.analytics.codec import Packed, packed, unpacked
from geolayer_node.analytics.forecast import Forecaster
from geolayer_node.analytics.home import Roster
from geolayer_node.analytics.layouts import Layout, choose_layout
from geolayer_node.analytics.mesh import Mesh
from geolayer_node.analytics.messages import Assignment, Report, Survey
from geolayer_node.analytics.partition import Sites, sites_in
from geolayer_node.analytics.results import Directory, Table, named_values
from geolayer_node.reading.sources import Sources

_PROGRESS_INTERVAL_S: Final = 0.25


class Driver:
    """`run` yields progress, and leaves `summary`, `directory` and, unless it only explains, `values`."""

    summary: Summary
    directory: Directory
    values: Table

    def __init__(self, sources: Sources, mesh: Mesh, job: Job, started_s: float) -> None:
        self._sources, self._mesh, self._job, self._started_s = sources, mesh, job, started_s
        self._dcs = range(len(sources.tables.topology))

    def run(self) -> Iterator[Progress]:
        sources, job = self._sources, self._job
        yield from self._follow_surveys()
        surveys = [self._mesh.take(dc, "survey", Survey) for dc in self._dcs]
        roster = Roster(unpacked(self._mesh.take(sources.shard.number, "all ids", Packed)))
        self.directory = Directory(roster.ids, surveys, job.key)
        source = (
            -1 if job.source is None or "source" in job.ignored_options() else self.directory.find(job.source)
        )
        census = _census(roster, self.directory, surveys)
        layout = choose_layout(
            job.layout,
            Forecaster(sources.tables.topology, census, job, sources.shard.number),
            sources.tables.routes.layers,
        )
        self.summary = Summary(
            algorithm=job.algorithm,
            layout=job.layout,
            vertices=len(roster),
            edges=int(census.edges.sum()),
            sites=layout.forecast.sites,
            forecast=layout.forecast,
            alternatives=layout.alternatives,
            seconds=time.perf_counter() - self._started_s,
            wan_bytes=self._mesh.wan_bytes_received,
            read_seconds=max(survey.read_seconds for survey in surveys),
        )
        if job.explain:
            return
        self._assign(layout, source)
        yield from self._follow_sites()
        reports = [self._mesh.take(dc, "report", Report) for dc in self._dcs]
        self.values = named_values(job, self.directory, self._columns(layout.site_of, reports))
        self._account(reports)

    def _follow_surveys(self) -> Iterator[Progress]:
        while True:
            done = sum(self._mesh.arrived([dc], "survey") for dc in self._dcs)
            yield Progress("reading", done, len(self._dcs))
            if self._mesh.arrived(self._dcs, "survey", _PROGRESS_INTERVAL_S):
                return

    def _assign(self, layout: Layout, source: int) -> None:
        site_of = packed(layout.site_of)
        for dc in self._dcs:
            labels = None
            if self._job.algorithm == "lpa":
                labels = packed(self.directory.ranks[layout.site_of == dc], as_steps=True)
            self._mesh.post(dc, "assignment", Assignment(site_of, layout.reusing, source, labels))

    def _follow_sites(self) -> Iterator[Progress]:
        job = self._job
        is_counted = job.algorithm in DEFAULT_ITERATIONS
        total = job.iteration_count * (2 if job.algorithm == "hits" else 1) if is_counted else 0
        progress = Progress("moving edges")
        while True:
            for dc in self._dcs:
                while self._mesh.arrived([dc], "progress"):
                    progress = Progress("computing", self._mesh.take(dc, "progress", int), total)
            yield progress
            if self._mesh.arrived(self._dcs, "report", _PROGRESS_INTERVAL_S):
                return

    def _columns(self, site_of: Sites, reports: Sequence[Report]) -> list[NDArray[Any]]:
        sites = sites_in(site_of)
        if not sites:
            return [np.empty(0), np.empty(0)]
        by_site = np.argsort(site_of, kind="stable")
        columns = []
        for parts in zip(*(reports[site].columns for site in sites), strict=True):
            joined = np.concatenate([unpacked(part) for part in parts])
            columns.append(np.empty_like(joined))
            columns[-1][by_site] = joined
        return columns

    def _account(self, reports: Sequence[Report]) -> None:
        edges = max(self.summary.edges, 1)
        elsewhere = sum(
            report.wan_bytes_received for dc, report in enumerate(reports) if dc != self._sources.shard.number
        )
        self.summary = msgspec.structs.replace(
            self.summary,
            seconds=time.perf_counter() - self._started_s,
            wan_bytes=elsewhere + self._mesh.wan_bytes_received,
            compute_seconds=max(report.compute_seconds for report in reports),
            supersteps=max(report.supersteps for report in reports) if len(self.summary.sites) > 1 else 0,
            migrated_share=sum(report.shipped_edges for report in reports) / edges,
            reused_share=sum(report.reused_edges for report in reports) / edges,
            dask_workers=sum(report.dask_workers for report in reports),
        )


def _census(roster: Roster, directory: Directory, surveys: Sequence[Survey]) -> Census:
    holders, proposed = np.uint64(1) << roster.homes.astype(np.uint64), roster.homes.copy()
    for home, survey in enumerate(surveys):
        if survey.holder_masks:
            holders[roster.homes == home] = unpacked(survey.holder_masks)
        if survey.proposed_sites:
            proposed[roster.homes == home] = unpacked(survey.proposed_sites)
    allowed = np.array([mask for survey in surveys for mask in survey.allowed_masks], np.uint64)
    return Census(
        homes=roster.homes,
        allowed=allowed[directory.label_codes],
        holders=holders,
        proposed=proposed,
        links=[survey.links for survey in surveys],
        hosts=[Host(each.machine, each.cores, each.spare_bytes, each.read_seconds) for each in surveys],
    )
