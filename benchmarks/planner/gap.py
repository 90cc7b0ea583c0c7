"""How far strategies are above the solver's bound on the paper's objective, with λ2 = 0."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import click
from msgspec.structs import replace

from benchmarks.planner.common import FOLDER, load_workload
from benchmarks.planner.free_routing import cost_with_free_routing
from benchmarks.tables import print_table
from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.problem import Problem
from geolayer_coordinator.planner.settings import Settings


def rows(problem: Problem) -> Iterator[list[str]]:
    exact = Settings(predict=False, latency_price=0, lambda_skew=0)
    solved = plan(problem, "optimal", exact)
    assert solved.cost_bound is not None
    yield ["the solver's bound", f"{solved.cost_bound:,.1f}", "", ""]
    for name, placement in (
        ("`optimal`", solved),
        ("`auto`", plan(problem, "auto", exact)),
        ("`paper`", plan(problem, "paper", exact)),
        ("`paper` with pre-caching", plan(problem, "paper", replace(exact, predict=True))),
    ):
        free = cost_with_free_routing(problem, placement.holders, exact)
        gaps = (f"{cost / solved.cost_bound - 1:.2%}" for cost in (free, placement.score.total))
        yield [name, f"{free:,.1f}", *gaps]


@click.command(help=__doc__)
@click.argument("folder", type=FOLDER)
@click.option("--topology", default="alibaba4", show_default=True)
def main(folder: Path, topology: str) -> None:
    header = ["", "micro-dollars", "gap, free routing", "gap, its online routing"]
    print_table(header, rows(load_workload(folder, topology).history))


if __name__ == "__main__":
    main()
