"""Every strategy, planned on a history and scored on other requests. All figures are modelled."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Final

import click

from benchmarks.planner.common import FOLDER, Workload, load_workload
from benchmarks.tables import print_table
from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.scoring import score
from geolayer_coordinator.planner.settings import Settings

_ENTRANTS: Final = (
    ("auto", Settings()),
    ("auto", Settings(copies_max=3)),
    *((name, Settings()) for name in ("paper", "random3", "top3", "adp", "dcd", "home", "full")),
)


def rows(workload: Workload, unit: float) -> Iterator[list[str]]:
    for strategy, settings in _ENTRANTS:
        placement = plan(workload.history, strategy, settings)
        nearest, own = (
            score(workload.test, placement.holders, mode) for mode in ("nearest", placement.routing)
        )
        yield [
            f"`{strategy}`" + (", 3 copies" if settings.copies_max else ""),
            f"{nearest.total / unit:,.1f}",
            f"{nearest.mean_ms:.1f}",
            f"{nearest.p99_ms:.0f}",
            f"{nearest.slo_met:.1%}",
            f"{placement.score.slo_met:.1%}",
            f"{nearest.copies_by_bytes:.2f}",
            "" if placement.routing == "nearest" else f"{own.total / unit:,.1f} / {own.mean_ms:.1f}",
        ]


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=FOLDER)
@click.option("--topology", default="global8", show_default=True)
@click.option("--dollars", is_flag=True, help="Costs in dollars, not in thousands of micro-dollars.")
def main(folders: tuple[Path, ...], topology: str, dollars: bool) -> None:
    columns = ["cost", "mean ms", "p99 ms", "SLOs met", "of the history", "copies", "own routing"]
    for folder in folders:
        print_table([folder.name, *columns], rows(load_workload(folder, topology), 1e6 if dollars else 1e3))


if __name__ == "__main__":
    main()
