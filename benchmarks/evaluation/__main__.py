"""Reruns the paper's evaluation on live clusters, and writes tables and plots. See docs/benchmarks.md.

Results are saved as they come, so a second run does only what is missing. Delete --out to start again.
"""

from __future__ import annotations

import math
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Final

import click
from msgspec.structs import replace

from benchmarks.evaluation import others, suite
from benchmarks.evaluation.rehearsal import holds_vertices
from benchmarks.evaluation.report import write_report
from benchmarks.evaluation.runner import OutOfTime, Runner, borrowed
from benchmarks.evaluation.suite import Cell, Study
from benchmarks.evaluation.workloads import source_label
from geolayer.cluster.topology import DEFAULT_TOPOLOGY, Topology, load_topology
from geolayer.errors import Error, InvalidInput
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.output import messages
from geolayer_cli.target import Target
from geolayer_coordinator.planner.settings import STRATEGIES

_ROOT: Final = Path(__file__).resolve().parents[2]
_PATH: Final = click.Path(path_type=Path)
_COUNT: Final = click.IntRange(10)


@click.command(help=__doc__, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option("--quick", is_flag=True, help="One small graph, in under 10 minutes.")
@click.option("--out", type=_PATH, help="[default: benchmarks/out/full, quick or own]")
@click.option("--shared", type=_PATH, default=_ROOT.parent / "shared", help="Holds data/ and workloads/.")
@click.option("--data", type=click.Path(exists=True, path_type=Path), help="Your graph, not the public ones.")
@click.option("--topology", default=DEFAULT_TOPOLOGY, help="Of the clusters that this starts.")
@click.option("--dir", "folder", type=_PATH, help="Use this running local cluster.")
@click.option(
    "--coordinator", metavar="HOST:PORT", help="Use this cluster. See GEOLAYER_CA and GEOLAYER_TOKEN."
)
@click.option("--yes", is_flag=True, help="Use that cluster even though it holds data.")
@click.option("--part", "parts", multiple=True, type=click.Choice(suite.PARTS), help="Only these.")
@click.option("--graph", "graphs", multiple=True, help="Only these public graphs.")
@click.option("--strategy", "strategies", multiple=True, type=click.Choice(STRATEGIES), help="Only these.")
@click.option("--own-routing", is_flag=True, help="Only each strategy's own routing.")
@click.option("--history-reads", type=_COUNT)
@click.option("--test-reads", type=_COUNT)
@click.option("--further-reads", type=click.IntRange(0), help="On which the prediction of auto is checked.")
@click.option("--reads-per-s", type=click.FloatRange(0.01, 1e6))
@click.option("--stop-after-s", type=float, default=math.inf, help="Start nothing after this long.")
def evaluate(
    quick: bool,
    out: Path | None,
    shared: Path,
    data: Path | None,
    topology: str,
    folder: Path | None,
    coordinator: str | None,
    yes: bool,
    parts: tuple[str, ...],
    graphs: tuple[str, ...],
    strategies: tuple[str, ...],
    own_routing: bool,
    stop_after_s: float,
    **size: float | None,
) -> None:
    cluster = _cluster(topology, folder, coordinator, yes)
    is_own = data is not None or isinstance(cluster, Target)
    out = out or _ROOT / "benchmarks/out" / ("own" if is_own else "quick" if quick else "full")
    studies = [_study_of(data, cluster, quick)] if data else _public_studies(shared, graphs, quick)
    if isinstance(cluster, Target) and len(studies) > 1:
        raise click.UsageError("a cluster holds one graph: choose it with --data, --graph or --quick.")
    given = {name: value for name, value in size.items() if value is not None}
    studies = [replace(study, size=replace(study.size, **given)) for study in studies]
    runner = Runner(out, cluster, time.monotonic() + stop_after_s)

    def is_chosen(cell: Cell) -> bool:
        return cell.strategy in (strategies or STRATEGIES) and not (own_routing and cell.routing)

    with borrowed(cluster) if isinstance(cluster, Target) else nullcontext():
        try:
            for part in parts or suite.default_parts(quick, is_own):
                _run_part(runner, part, studies, is_chosen, shared, quick)
        except OutOfTime:
            messages.print("Stopped early. Run it again to go on.")
    click.echo(write_report(out))


def _run_part(
    runner: Runner,
    part: str,
    studies: list[Study],
    is_chosen: Callable[[Cell], bool],
    shared: Path,
    quick: bool,
) -> None:
    def measure(study: Study, cells: list[Cell]) -> None:
        runner.measure(study, list(filter(is_chosen, cells)))

    if part in others.PARTS:
        others.run(part, runner, shared, quick)
        return
    if part == "heterogeneity" and not (isinstance(runner.cluster, Topology) and len(runner.cluster) == 8):
        messages.print(
            "Skipping heterogeneity, which changes the links of a cluster of 8 DCs that it started."
        )
        return
    for study in studies:
        match part:
            case "throughput":
                runner.measure_throughput(study)
            case "strategies":
                measure(study, suite.strategy_cells())
            case "heterogeneity":
                measure(study, suite.heterogeneity_cells())
            case "uniform":
                measure(replace(study, sources="uniform"), list(suite.OWN_ROUTING))


def _cluster(topology: str, folder: Path | None, coordinator: str | None, yes: bool) -> Target | Topology:
    if folder and coordinator:
        raise click.UsageError("name the cluster with either --dir or --coordinator.")
    if not (folder or coordinator):
        return load_topology(topology)
    target = Target.of_folder(folder) if folder else Target.of_coordinator(str(coordinator))
    if not yes and holds_vertices(target):
        raise InvalidInput(
            "the cluster holds data. The evaluation loads its graph unless that is there, sets the property "
            "`touched` in it, and replaces the placement and the access log. Add --yes if it may."
        )
    return target


def _study_of(data: Path, cluster: Target | Topology, quick: bool) -> Study:
    topology = cluster.topology if isinstance(cluster, Target) else cluster
    source = read_graph([data], topology)
    source_label(source)  # refuses a format that has no workload, before anything starts
    return Study(data.resolve().name.split(".")[0], str(data.resolve()), suite.size_for(source.format, quick))


def _public_studies(shared: Path, graphs: tuple[str, ...], quick: bool) -> list[Study]:
    studies = suite.public_studies(shared.resolve() / "data", quick)
    if unknown := set(graphs) - {study.graph for study in studies}:
        known = ", ".join(study.graph for study in studies)
        raise InvalidInput(f"there is no graph {min(unknown)!r}. Choose from: {known}.")
    chosen = [study for study in studies if study.graph in graphs or not graphs]
    for study in chosen:
        if not Path(study.data).exists():
            raise InvalidInput(
                f"{study.data} is missing. docs/benchmarks.md says where the public graphs come from; "
                "name their folder with --shared, or give your own graph with --data."
            )
    return chosen


if __name__ == "__main__":
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that clusters are stopped
    try:
        evaluate(prog_name="python -m benchmarks.evaluation")
    except Error as error:
        sys.exit(f"error: {error}")
