"""Readies a cluster for a study: its data, its history, and the test's requests, answers and trace."""

from __future__ import annotations

import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

import msgspec
from numpy.typing import NDArray

from benchmarks.evaluation.suite import Study
from benchmarks.evaluation.traffic import run_closed_loop
from benchmarks.evaluation.workloads import (
    Request,
    Rows,
    Workload,
    draw_reads,
    draw_writes,
    source_label,
    workload_for,
)
from geolayer.cluster.control import NODE_STATE
from geolayer.cluster.topology import Topology
from geolayer.plumbing.rpc import Empty
from geolayer_cli import steering
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.load import load_graph
from geolayer_cli.output import messages
from geolayer_cli.target import Target
from geolayer_coordinator.api import ConfigureRequest, LogSummary
from geolayer_coordinator.model import ItemTable, Model
from geolayer_coordinator.planner.problem import Items, Links, Problem, Requests

READS_PER_MONTH: Final = 100e6  # what bills are scaled to: about 39 a second
_HISTORY_SEED, _TEST_SEED, _FURTHER_SEED = 1, 2, 3
_NO_DECAY_S: Final = 1e9
_WARM_UP_SHARE: Final = 0.2  # of the test's length

Columns = dict[str, NDArray[Any]]


class Rehearsal(msgspec.Struct, frozen=True):
    reads: list[Request]
    writes: list[Request]
    answers: list[int]  # a checksum for each read
    warm_up: list[Request]  # from the history
    further_reads: list[Request]
    log: LogSummary  # of the history, which the coordinator keeps
    # The planner's view of the graph and of the test requests.
    facets: list[str]
    columns: dict[str, Columns]

    def model(self, topology: Topology) -> Model:
        table = ItemTable(self.facets, **self.columns["table"])
        return Model(topology, table, Items(**self.columns["items"]), Links(**self.columns["links"]))

    def problem(self, model: Model) -> Problem:
        reads, writes = (Requests(**self.columns[name]) for name in ("reads", "writes"))
        problem = Problem(model.topology, model.items, reads, writes, model.links)
        return problem.scaled(READS_PER_MONTH / reads.count.sum())


def rehearse(target: Target, study: Study) -> Rehearsal:
    """A request touches the same items under any placement, so all this runs under the cheapest, `full`."""
    source = read_graph([Path(study.data)], target.topology)
    if not holds_vertices(target, source_label(source)):
        loaded = load_graph(target, source)
        messages.print(f"{study.name}: loaded {loaded.vertices:,} vertices and {loaded.edges:,} edges")
    _start_log(target)
    steering.rebalance(target, "full")
    with target.connect(target.topology.names[0]) as db:
        workload = workload_for(source, db)
    answered, writes = _log_requests(target, workload, study.sources, study.size.test_reads, _TEST_SEED)
    trace = steering.fetch_trace(target)
    messages.print(f"{study.name}: collecting a history of {study.size.history_reads:,} reads")
    history, _ = _log_requests(target, workload, study.sources, study.size.history_reads, _HISTORY_SEED)
    parts = {name: getattr(trace.problem, name) for name in ("items", "links", "reads", "writes")}
    return Rehearsal(
        [read for read, _ in answered],
        writes,
        [checksum(rows) for _, rows in answered],
        [read for read, _ in history[: int(_WARM_UP_SHARE * len(answered))]],
        draw_reads(workload, len(target.topology), study.sources, study.further_reads, _FURTHER_SEED),
        steering.configure(target, ConfigureRequest(collecting=False)).log,
        trace.table.facets,
        {name: _arrays(part) for name, part in (parts | {"table": trace.table}).items()},
    )


def holds_vertices(target: Target, label: str = "") -> bool:
    """Asks the nodes themselves: the coordinator's view of them may be seconds old."""
    for dc in target.topology.names:
        with target.node(dc) as node:
            if node.call(NODE_STATE, Empty(), 30).vertices_by_label.get(label):
                return True
    return False


def checksum(rows: Rows) -> int:
    return zlib.crc32(repr(rows).encode())


def _start_log(target: Target) -> None:
    request = ConfigureRequest(tune_every_s=0, half_life_s=_NO_DECAY_S, collecting=True, clear_log=True)
    steering.configure(target, request)


def _log_requests(
    target: Target, workload: Workload, sources: str, count: int, seed: int
) -> tuple[list[tuple[Request, Rows]], list[Request]]:
    """Replace the log with these. Returns the reads with their answers, and the writes."""
    reads = draw_reads(workload, len(target.topology), sources, count, seed)
    _start_log(target)
    answers = (timing.rows for timing in run_closed_loop(target, reads))
    answered: list[tuple[Request, Rows]] = list(zip(reads, answers, strict=True))
    writes = draw_writes(workload, answered, seed)
    run_closed_loop(target, writes)
    return answered, writes


def _arrays(part: Any) -> Columns:
    """`replace` leaves the cached properties behind."""
    return {name: value for name, value in vars(replace(part)).items() if hasattr(value, "dtype")}
