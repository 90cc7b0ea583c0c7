"""Runs the demo's workload on a local global8 cluster, and sets the model's latency beside the wire's.

The strategy plans from a run with no copies, and is measured on fresh statements. `predicted` is what the
planner said when it planned; `modelled` is the model on the log of those fresh statements.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import Final

import click

from benchmarks.tables import print_table
from geolayer.cluster.topology import load_topology
from geolayer_cli import steering
from geolayer_cli.demo.driver import drive
from geolayer_cli.demo.users import Population
from geolayer_cli.demo.workloads import ACCOUNTS, ANY_GRAPH, WORKLOAD_BY_FORMAT
from geolayer_cli.importing.accounts import write_network
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.load import load_graph
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.planning_files import write_problem
from geolayer_cli.target import Target
from geolayer_coordinator.api import ConfigureRequest, RebalanceRequest
from geolayer_coordinator.planner.settings import STRATEGIES

STATEMENTS_PER_S: Final = 30  # few enough that ten processes on two cores do not queue


@contextmanager
def demo_cluster(data: Path | None) -> Iterator[tuple[Target, Population]]:
    topology = load_topology("global8")
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(Path(name, "cluster"), topology, wan=True) as cluster,
    ):
        source = read_graph([data] if data else write_network(Path(name, "graph"), topology), topology)
        load_graph(cluster.target, source)
        workload = WORKLOAD_BY_FORMAT.get(source.format, ANY_GRAPH) if data else ACCOUNTS
        yield cluster.target, Population(cluster.target, workload)


def measure(target: Target, population: Population, seconds: float, seed: int) -> list[str]:
    """Measured and modelled WAN time and rounds of the reads of a run, which replaces the log."""
    steering.configure(target, ConfigureRequest(tune_every_s=0, clear_log=True))
    timings = drive(target, population.users(seconds, STATEMENTS_PER_S, seed))
    stats = [timing.stats for timing in timings if timing.stats and not timing.statement.is_write]
    model = steering.plan_placement(target, RebalanceRequest("home", dry_run=True)).current
    return [
        f"{model.mean_ms:.1f}",
        f"{fmean(each.wan_ms for each in stats):.1f}",
        f"{model.mean_rounds:.2f}",
        f"{fmean(each.wan_rounds for each in stats):.2f}",
    ]


def rows(
    target: Target, population: Population, strategy: str, seconds: float, out: Path | None
) -> Iterator[list[str]]:
    yield ["`home`", "", *measure(target, population, seconds, seed=1)]
    if out:
        trace = steering.fetch_trace(target)
        write_problem(out, trace.problem, trace.table.names())
    report = steering.plan_placement(target, RebalanceRequest(strategy, validate=True))
    steering.await_epoch(target, report.epoch)
    predicted = report.held_out or report.predicted
    yield [f"`{strategy}`", f"{predicted.mean_ms:.1f}", *measure(target, population, seconds, seed=2)]


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), help="By default a generated graph.")
@click.option("--strategy", type=click.Choice(STRATEGIES), default="auto", show_default=True)
@click.option("--seconds", default=30.0, show_default=True, help="Of each run.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Export the trace here.")
def main(data: Path | None, strategy: str, seconds: float, out: Path | None) -> None:
    with demo_cluster(data) as (target, population):
        header = ["", "predicted ms", "modelled ms", "measured ms", "modelled rounds", "measured rounds"]
        print_table(header, rows(target, population, strategy, seconds, out))


if __name__ == "__main__":
    main()
