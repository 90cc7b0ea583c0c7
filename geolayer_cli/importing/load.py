"""Loading into the cluster that a command names."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Final

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.homes import HomeOptions
from geolayer.cluster.bulk.loader import run_load
from geolayer.cluster.bulk.report import LoadReport, OnProgress
from geolayer.cluster.bulk.source import GraphSource
from geolayer.errors import Error
from geolayer.plumbing.rpc import Empty
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.options import ReadOptions
from geolayer_cli.target import Target

_RESTAGE_S: Final = 600.0


def load_files(
    target: Target,
    paths: Sequence[Path],
    format: str | None = None,
    *,
    undirected: bool = False,
    on_progress: OnProgress | None = None,
) -> LoadReport:
    source = read_graph(paths, target.topology, ReadOptions(format))
    return load_graph(target, source, undirected=undirected, on_progress=on_progress)


def load_graph(
    target: Target,
    source: GraphSource,
    *,
    homes: HomeOptions | None = None,
    undirected: bool = False,
    findings: Findings | None = None,
    on_progress: OnProgress | None = None,
) -> LoadReport:
    with ExitStack() as stack:
        nodes = [stack.enter_context(target.node(dc)) for dc in target.topology.names]
        report = run_load(
            source, nodes, homes=homes, undirected=undirected, findings=findings, on_progress=on_progress
        )
    if target.coordinator_address:
        report.notes.extend(_copy_by_current_plan(target))
    return report


def _copy_by_current_plan(target: Target) -> list[str]:
    """A plan's rules, such as "all Tag everywhere", cover the new vertices too."""
    from geolayer_coordinator.api import RESTAGE

    try:
        with target.coordinator() as coordinator:
            coordinator.call(RESTAGE, Empty(), _RESTAGE_S)
    except Error as error:
        return [f"The new data has no copies until the next rebalance: {error}"]
    return []
