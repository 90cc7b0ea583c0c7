"""Loads the workloads that the planner's benchmarks share."""

from __future__ import annotations

from pathlib import Path
from typing import Final, NamedTuple

import click

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.policy import Policy
from geolayer.cluster.topology import load_topology
from geolayer_cli import planning_files as files
from geolayer_coordinator.planner.holdout import split_log
from geolayer_coordinator.planner.problem import Problem
from geolayer_coordinator.planner.scoring import Score

FOLDER: Final = click.Path(exists=True, file_okay=False, path_type=Path)


class Workload(NamedTuple):
    name: str
    history: Problem
    test: Problem


def load_workload(folder: Path, topology_name: str) -> Workload:
    """items.csv with history.jsonl and test.jsonl, or what `geolayer trace` wrote, with a third held out."""
    topology, findings = load_topology(topology_name), Findings()
    items = files.read_items(folder / "items.csv", topology, Policy(), findings)
    links = items.links
    if (folder / "links.csv").exists():
        links = files.read_links(folder / "links.csv", items, findings)

    def problem(name: str) -> Problem:
        log = files.read_trace(folder / name, items, topology, findings)
        return Problem(topology, items.items, log.reads, log.writes, links, None, log.count_per_sample)

    if (folder / "history.jsonl").exists():
        return Workload(folder.name, problem("history.jsonl"), problem("test.jsonl"))
    return Workload(folder.name, *split_log(problem("trace.jsonl"), 1 / 3, seed=0))


def cost_and_latency(score: Score) -> str:
    return f"{score.total / 1e3:,.1f} / {score.mean_ms:.1f}"
