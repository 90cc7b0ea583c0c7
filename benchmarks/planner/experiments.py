"""The paper's experiments on pre-caching, ablation and heterogeneity, in the model. Needs 8 DCs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Final

import click

from benchmarks.planner.common import FOLDER, Workload, cost_and_latency, load_workload
from benchmarks.tables import print_table
from geolayer.cluster.topology import load_topology
from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.problem import has
from geolayer_coordinator.planner.scoring import score
from geolayer_coordinator.planner.settings import ROUTING_MODES, Settings

_QUANTILES: Final = (0.1, 0.3, 0.55, 0.7, 0.9, 1.0)
_STRATEGIES: Final = ("auto", "paper", "random3", "top3", "adp", "dcd")


def precaching(workload: Workload) -> Iterator[list[str]]:
    """A hit is an item read in the test that is local only thanks to pre-caching."""
    reads = workload.test.reads
    origin, count = reads.origin[reads.row], reads.count[reads.row]
    without = plan(workload.history, "paper", Settings(precache_quantile=1)).holders
    misses = count * ~has(without[reads.items], origin)
    for quantile in _QUANTILES:
        holders = plan(workload.history, "paper", Settings(precache_quantile=quantile)).holders
        hit_rate = misses @ has(holders[reads.items], origin) / misses.sum()
        result = score(workload.test, holders, "stepwise")
        yield [f"{quantile:g}", f"{hit_rate:.1%}", cost_and_latency(result), f"{result.copies_by_bytes:.2f}"]


def ablation(workload: Workload) -> Iterator[list[str]]:
    """Mean ms, and the speed-up over random placement with random routing."""
    holders = {name: plan(workload.history, name).holders for name in ("random3", "paper", "auto")}
    base_ms = score(workload.test, holders["random3"], "random").mean_ms
    for name, placed in holders.items():
        means_ms = (score(workload.test, placed, mode).mean_ms for mode in ROUTING_MODES)
        yield [f"`{name}`", *(f"{ms:.1f} ({base_ms / ms:.2f}×)" if ms else "0" for ms in means_ms)]


def heterogeneity(workload: Workload) -> Iterator[list[str]]:
    """The same homes and requests on other links, each strategy with its own routing."""
    for topology_name in ("europe8", "asia8", "global8"):
        topology = load_topology(topology_name)
        history, test = (replace(part, topology=topology) for part in (workload.history, workload.test))
        placements = (plan(history, name) for name in _STRATEGIES)
        yield [topology_name, *(cost_and_latency(score(test, p.holders, p.routing)) for p in placements)]


@click.command(help=__doc__)
@click.argument("folder", type=FOLDER)
def main(folder: Path) -> None:
    workload = load_workload(folder, "global8")
    print_table(["θ", "hit rate", "cost / mean ms", "copies"], precaching(workload))
    print_table(["placement", *ROUTING_MODES], ablation(workload))
    print_table(["", *(f"`{name}`" for name in _STRATEGIES)], heterogeneity(workload))


if __name__ == "__main__":
    main()
