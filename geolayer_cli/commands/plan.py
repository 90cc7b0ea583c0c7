"""`geolayer plan`: what a placement would gain, from files and with no cluster."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, Final

import click
import msgspec

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.policy import Policy, load_policy
from geolayer.cluster.topology import DEFAULT_TOPOLOGY, load_topology
from geolayer.errors import InvalidInput
from geolayer_cli import planning_files as files
from geolayer_cli.output import json_option, messages, print_json
from geolayer_cli.planner_options import planner_options
from geolayer_cli.planning_files.curve import draw_curve
from geolayer_cli.planning_files.report import Report
from geolayer_cli.planning_files.trace import Trace
from geolayer_cli.planning_files.writing import replacing
from geolayer_coordinator.planner import planning
from geolayer_coordinator.planner.problem import Problem
from geolayer_coordinator.planner.scoring import Score, score
from geolayer_coordinator.planner.settings import PRICE_MAX, STRATEGIES, Settings

_FILE: Final = click.Path(dir_okay=False, path_type=Path)
_CURVE_PRICE_FACTORS: Final = (0, 1 / 8, 1 / 3, 1, 2, 4, 16)


@click.command()
@click.option("--topology", "topology_name", default=DEFAULT_TOPOLOGY, metavar="NAME|FILE", show_default=True)
@click.option("--items", type=_FILE, required=True, help="CSV: item, home, bytes, and optionally src, dst.")
@click.option("--trace", type=_FILE, required=True, help="JSON Lines: the requests to plan from.")
@click.option("--links", type=_FILE, help="CSV: src, dst, count. Where adjacency lists lead.")
@click.option("--test", type=_FILE, help="A second trace, to score on.")
@click.option("--policy", type=_FILE, help="TOML: residency rules, matched to the items' labels column.")
@click.option("--current", type=_FILE, help="The placement now. Moving from it must pay for itself.")
@click.option("--strategy", type=click.Choice(STRATEGIES), default="auto", show_default=True)
@click.option("--beside", type=click.Choice(STRATEGIES), multiple=True, help="Also show this strategy.")
@click.option("--out", type=_FILE, help="Write the placement as CSV: item, dc.")
@click.option("--curve", type=_FILE, help="Draw auto's cost against its latency, as SVG.")
@click.option("--dask", default="", metavar="ADDRESS", help="Solve subproblems on this Dask scheduler.")
@planner_options
@json_option
def plan(
    topology_name: str,
    strategy: str,
    beside: tuple[str, ...],
    out: Path | None,
    curve: Path | None,
    dask: str,
    changes: dict[str, Any],
    as_json: bool,
    **inputs: Any,
) -> None:
    """Plan replicas from an access log, and show the cost and latency beside home and full."""
    settings = Settings(**changes)
    _check_outputs([path for path in (out, curve) if path], [Path(topology_name), *inputs.values()])
    with messages.status("Reading") as status:
        problem, test, item_file, read_lines = _read(topology_name, settings, **inputs)
        status.update(f"Planning {len(problem.items):,} items with {strategy}")
        placement = planning.plan(problem, strategy, settings, dask, validate=test is None)

        def judge(placed: planning.Placement) -> Score:
            return placed.score if test is None else score(test, placed.holders, placed.routing, settings)

        afresh, scores = replace(problem, current=None), {strategy: judge(placement)}
        uncapped = msgspec.structs.replace(settings, copies_max=None, bytes_max_by_dc={})
        for name in dict.fromkeys((*beside, "home", "full")):
            if name != strategy:
                status.update(f"Planning with {name}")
                scores[name] = judge(planning.plan(afresh, name, uncapped, dask))
        points = {}
        factors = _CURVE_PRICE_FACTORS if curve else ()
        for price in sorted({min(placement.latency_price * factor, PRICE_MAX) for factor in factors}):
            status.update(f"Planning at a latency price of {price:.3g}")
            priced = msgspec.structs.replace(settings, latency_price=price)
            points[price] = judge(planning.plan(afresh, "auto", priced, dask))
    if out:
        files.write_placement(out, problem, placement.holders, list(item_file.number_by_name))
    if curve:
        with replacing(curve) as file:
            file.write(draw_curve(list(points.values()), {n: s for n, s in scores.items() if n != "auto"}))
    report = Report(placement, scores, points, inputs["test"] or inputs["trace"], read_lines, settings)
    if as_json:
        print_json(report.document())
    else:
        report.show()


def _check_outputs(outputs: list[Path], inputs: list[Path | None]) -> None:
    """Before the work, not after it."""
    taken = {path.resolve() for path in inputs if path and path.is_file()}
    for path in outputs:
        if path.resolve() in taken:
            raise InvalidInput(f"{path} is already an input or output of this command. Choose another name.")
        if not path.parent.is_dir():
            raise InvalidInput(f"cannot write {path}: there is no folder {path.parent}.")
        taken.add(path.resolve())


def _read(
    topology_name: str,
    settings: Settings,
    items: Path,
    trace: Path,
    links: Path | None,
    test: Path | None,
    policy: Path | None,
    current: Path | None,
) -> tuple[Problem, Problem | None, files.ItemFile, list[int]]:
    """The problem, the same with the test's requests, the items' names, and the line of each read."""
    topology, findings = load_topology(topology_name), Findings()
    settings.check(topology)
    item_file = files.read_items(
        items, topology, load_policy(policy, topology) if policy else Policy(), findings
    )
    all_links = files.read_links(links, item_file, findings) if links else item_file.links
    holders = files.read_placement(current, item_file, topology, findings) if current else None

    def problem_of(log: Trace) -> Problem:
        return Problem(
            topology, item_file.items, log.reads, log.writes, all_links, holders, log.count_per_sample
        )

    history = files.read_trace(trace, item_file, topology, findings)
    held_out = problem_of(files.read_trace(test, item_file, topology, findings)) if test else None
    for note in findings.notes:
        messages.print(note)
    return problem_of(history), held_out, item_file, history.read_lines
