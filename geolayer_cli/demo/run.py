"""Start a cluster, load it, run a workload, plan from its log, and run a fresh one."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from geolayer.cluster.bulk.report import LoadReport
from geolayer.cluster.bulk.source import GraphSource
from geolayer.cluster.topology import Topology
from geolayer_cli import steering
from geolayer_cli.demo.driver import Timing, User, drive
from geolayer_cli.demo.users import Population
from geolayer_cli.demo.workloads import ACCOUNTS, ANY_GRAPH, WORKLOAD_BY_FORMAT, Workload
from geolayer_cli.importing.accounts import write_network
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.load import load_graph
from geolayer_cli.importing.progress import stages
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.output import messages, progress_bars
from geolayer_cli.target import Target
from geolayer_coordinator.api import ConfigureRequest, RebalanceRequest, Report

# Low enough that ten processes on two cores do not queue, which would pass for WAN time.
STATEMENTS_PER_S: Final = 50
_HISTORY_SEED, _FRESH_SEED = 1, 2


@dataclass(frozen=True)
class Outcome:
    dcs: Sequence[str]
    loaded: LoadReport
    before: list[Timing]
    planned: Report
    after: list[Timing]
    billed: Report  # its `current` is the plan, on the fresh workload's log


def run_demo(topology: Topology, data: Path | None, seconds: float) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="geolayer-demo-") as name:
        folder = Path(name)
        source = read_graph([data] if data else write_network(folder / "graph", topology), topology)
        workload = WORKLOAD_BY_FORMAT.get(source.format, ANY_GRAPH) if data else ACCOUNTS
        messages.print(
            f"Starting {len(topology)} nodes and a coordinator, with emulated links between the DCs"
        )
        with LocalCluster(folder / "cluster", topology, wan=True) as cluster:
            messages.print(f"Dashboard, while the demo runs: {steering.overview(cluster.target).dashboard}")
            return _main_job(cluster.target, source, workload, seconds)


def _main_job(target: Target, source: GraphSource, workload: Workload, seconds: float) -> Outcome:
    with stages() as on_progress:
        loaded = load_graph(target, source, on_progress=on_progress)
    messages.print(
        f"Loaded {loaded.vertices:,} vertices and {loaded.edges:,} edges in {loaded.seconds:.1f} s"
    )
    population = Population(target, workload)
    before = _measure(target, population.users(seconds, STATEMENTS_PER_S, _HISTORY_SEED), "With no copies")
    with _step("Planning from the access logs and rolling the plan out"):
        planned = steering.rebalance(target)
    after = _measure(target, population.users(seconds, STATEMENTS_PER_S, _FRESH_SEED), "Fresh statements")
    billed = steering.plan_placement(target, RebalanceRequest("home", dry_run=True))
    return Outcome(target.topology.names, loaded, before, planned, after, billed)


def _measure(target: Target, users: list[User], title: str) -> list[Timing]:
    steering.configure(target, ConfigureRequest(tune_every_s=0, clear_log=True))
    with progress_bars() as bars:
        task = bars.add_task(title, total=sum(len(user.statements) for user in users))
        return drive(target, users, lambda done: bars.update(task, completed=done))


@contextmanager
def _step(title: str) -> Iterator[None]:
    started_s = time.monotonic()
    with messages.status(title):
        yield
    messages.print(f"{title} took {time.monotonic() - started_s:.1f} s")
