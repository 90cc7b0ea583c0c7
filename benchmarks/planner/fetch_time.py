"""Measures what a fetch takes beyond its link's time: the planner's --fetch-ms and --fetch-item-ms.

It runs the demo's workload on a local global8 cluster, with no copies and then under `auto`, and fits a line
to the rounds that asked one DC. In the others, several nodes would compete for this machine's cores.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from benchmarks.planner.live import STATEMENTS_PER_S, demo_cluster
from benchmarks.tables import print_table
from geolayer_cli import steering
from geolayer_cli.demo.driver import User, drive
from geolayer_cli.target import Target
from geolayer_coordinator.planner.serving import transfer_ms


def fetches(target: Target, users: list[User]) -> Iterator[tuple[int, float]]:
    """The items of each, and its milliseconds beyond the link's."""
    topology = target.topology
    profiled = [
        User(user.dc, [replace(each, text=f"PROFILE {each.text}") for each in user.statements])
        for user in users
    ]
    for timing in drive(target, profiled):
        for each in timing.stats.rounds if timing.stats and not timing.statement.is_write else ():
            if len(each["parts"]) == 1:
                (part,) = each["parts"]
                ends = topology.index(timing.dc), topology.index(part["dc"])
                link_ms = topology.rtt_ms[ends] + transfer_ms(part["bytes"], topology.mbps[ends])
                yield part["items"], part["elapsed_ms"] - float(link_ms)


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), help="By default a generated graph.")
@click.option("--seconds", default=30.0, show_default=True, help="Of each run.")
def main(data: Path | None, seconds: float) -> None:
    with demo_cluster(data) as (target, population):
        measured = list(fetches(target, population.users(seconds, STATEMENTS_PER_S, seed=1)))
        steering.rebalance(target, "auto")
        measured += fetches(target, population.users(seconds, STATEMENTS_PER_S, seed=2))
    items, beyond_ms = np.array(measured).T
    item_ms, fetch_ms = np.polyfit(items, beyond_ms, 1)
    row = [f"{len(items):,}", f"{items.max():,.0f}", f"{fetch_ms:.1f}", f"{item_ms:.3f}"]
    print_table(["fetches", "most items", "--fetch-ms", "--fetch-item-ms"], [row])


if __name__ == "__main__":
    main()
