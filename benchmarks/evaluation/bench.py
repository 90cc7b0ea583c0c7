"""Measures cells on a cluster that holds a study's data and history."""

from __future__ import annotations

import dataclasses
import time
from collections import Counter
from itertools import cycle, islice
from typing import Final

import numpy as np
from msgspec.structs import replace

from benchmarks.evaluation.rehearsal import Rehearsal, checksum
from benchmarks.evaluation.results import Load, Measured, Timed
from benchmarks.evaluation.suite import AUTO, OWN_ROUTING, Cell, Study
from benchmarks.evaluation.traffic import Meter, run_closed_loop, run_open_loop
from benchmarks.evaluation.workloads import Request
from geolayer.cluster.topology import Topology, load_topology
from geolayer.errors import Error
from geolayer.plumbing.rpc import Empty
from geolayer_cli import steering
from geolayer_cli.demo.driver import Latency, Timing
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.target import Target
from geolayer_coordinator import compression
from geolayer_coordinator.api import READ_PLAN, ConfigureRequest, Forecast, RebalanceRequest
from geolayer_coordinator.planner.scoring import score
from geolayer_coordinator.survey import USD_PER_MICRO_DOLLAR, forecast_of

CLIENTS: Final = (1, 2, 4, 8, 16, 32, 64)
_REPEATS_PER_LOAD: Final = 3


class WrongAnswer(Error):
    pass


class Bench:
    def __init__(self, target: Target, study: Study, rehearsal: Rehearsal) -> None:
        self._target, self._study, self._rehearsal = target, study, rehearsal
        self._links = ""

    def measure(self, cell: Cell) -> Measured:
        target, rehearsal = self._target, self._rehearsal
        topology = self._use_links(cell.links)
        request = RebalanceRequest(cell.strategy, cell.settings, validate=cell in OWN_ROUTING)
        report = steering.plan_placement(target, request)
        planned_s = time.monotonic()
        steering.await_epoch(target, report.epoch)
        rollout_s = time.monotonic() - planned_s
        run_closed_loop(target, rehearsal.warm_up, sessions_per_dc=4)
        meter = Meter(target)
        reads, writes = self._send(rehearsal.reads)
        usage = meter.usage()
        further_reads, _ = self._send(rehearsal.further_reads if cell == AUTO else [])
        self._check_answers(cell, reads)
        modelled, get_usd = self._score_placement_in_force(topology)
        return Measured(
            cell=cell,
            routing=report.routing,
            reads=_timed(reads),
            further_reads=_timed(further_reads),
            writes=_timed(writes),
            conflicts=sum(timing.stats is None for timing in writes),
            usage=usage,
            promised=(report.held_out or report.predicted) if request.validate else None,
            modelled=modelled,
            get_usd=get_usd,
            planning_s=report.planning_s,
            gathering_s=report.gathering_s,
            rollout_s=rollout_s,
        )

    def throughput(self) -> list[Load]:
        """The test's reads, all sent to one node that holds everything."""
        if steering.overview(self._target).choice.strategy != "full":
            steering.rebalance(self._target, "full")
        ((dc, _),) = Counter(read.dc for read in self._rehearsal.reads).most_common(1)
        reads = [replace(read, dc=dc) for read in self._rehearsal.reads]
        run_closed_loop(self._target, reads, 1)
        return [self._load(reads * _REPEATS_PER_LOAD, clients) for clients in CLIENTS]

    def _send(self, reads: list[Request]) -> tuple[list[Timing], list[Timing]]:
        """At the study's rate, among as many writes for each read as the test has."""
        rehearsal = self._rehearsal
        writes = islice(cycle(rehearsal.writes), len(reads) * len(rehearsal.writes) // len(rehearsal.reads))
        timings = run_open_loop(self._target, [*reads, *writes], len(reads) / self._study.size.reads_per_s)
        return timings[: len(reads)], timings[len(reads) :]

    def _load(self, reads: list[Request], clients: int) -> Load:
        meter = Meter(self._target)
        timings = run_closed_loop(self._target, reads, clients)
        cpu_s = meter.usage().cpu_s_by_dc.get(timings[0].dc)
        # The busiest client's time leaves out connecting, which the meter's would not.
        seconds = (
            max(sum(each.elapsed_ms for each in timings[turn::clients]) for turn in range(clients)) / 1e3
        )
        latency = Latency.of(timings)
        return Load(clients, len(reads) / seconds, latency.p50_ms, latency.p99_ms, cpu_s and cpu_s / seconds)

    def _use_links(self, name: str) -> Topology:
        """Give the emulator and the planner the links of a built-in topology, or else the cluster's own."""
        topology = _with_links(self._target.topology, load_topology(name)) if name else self._target.topology
        if name != self._links:
            assert self._target.folder is not None
            for link in topology.links:
                LocalCluster(self._target.folder).set_link(*link.between, rtt_ms=link.rtt_ms, mbps=link.mbps)
            steering.configure(self._target, ConfigureRequest(topology_toml=topology.to_toml()))
            self._links = name
        return topology

    def _check_answers(self, cell: Cell, timings: list[Timing]) -> None:
        for timing, expected in zip(timings, self._rehearsal.answers, strict=True):
            if checksum(timing.rows) != expected:
                raise WrongAnswer(
                    f"under {cell.name}, {timing.dc} answered {timing.statement.name} with the parameters "
                    f"{timing.statement.params} otherwise than it did under full. "
                    "Unless something else writes to this cluster, that is a bug."
                )

    def _score_placement_in_force(self, topology: Topology) -> tuple[Forecast, float]:
        with self._target.coordinator() as coordinator:
            plan = coordinator.call(READ_PLAN, Empty(), steering.TIMEOUT_S)
        model = self._rehearsal.model(topology)
        problem = self._rehearsal.problem(model)
        holders = compression.expand(model, compression.copies_of(plan, len(topology)))
        items_read = problem.reads.count @ np.diff(problem.reads.starts)
        get_usd = items_read * topology.price_by_dc("get_usd_per_million").min() * USD_PER_MICRO_DOLLAR
        return forecast_of(score(problem, holders, plan.routing)), float(get_usd)


def _with_links(topology: Topology, other: Topology) -> Topology:
    name_for = dict(zip(other.names, topology.names, strict=True))
    links = (replace(link, between=tuple(map(name_for.get, link.between))) for link in other.links)
    return dataclasses.replace(topology, links=tuple(links))


def _timed(timings: list[Timing]) -> list[Timed]:
    return [
        Timed(each.statement.name, each.statement.slo_ms, each.elapsed_ms, stats.wan_ms, stats.wan_rounds)
        for each in timings
        if (stats := each.stats)
    ]
