"""Prints the results of benchmarks.analytics.measure as the Markdown tables of docs/analytics.md."""

from __future__ import annotations

import json
from itertools import product
from pathlib import Path
from statistics import fmean, geometric_mean, median
from typing import Any

import click
import numpy as np

from benchmarks.analytics.graphs import GRAPHS
from benchmarks.analytics.measure import ALGORITHMS, LAYOUTS, PLACEMENTS, ROUTINGS
from benchmarks.tables import print_table

Run = dict[str, Any]


class Results:
    def __init__(self, work: Path) -> None:
        logs = {name: work / f"{name}.jsonl" for name in GRAPHS}
        self.runs = [
            json.loads(line) | {"graph": name}
            for name, log in logs.items()
            if log.exists()
            for line in log.read_text().splitlines()
        ]

    def all(self, **key: Any) -> list[Run]:
        return [run for run in self.runs if key.items() <= run.items()]

    def typical(self, **key: Any) -> Run:
        """The first of the repeats, with their median times."""
        runs = self.all(**key)
        after_reading_s = median(run["seconds"] - run["read_seconds"] for run in runs)
        return runs[0] | {
            "seconds": median(run["seconds"] for run in runs),
            "after_reading_s": after_reading_s,
        }


def cell(run: Run) -> str:
    megabytes = run["wan_bytes"] / 1e6
    return f"{run['seconds']:.1f} s, {megabytes:.2f} MB, {len(run['sites'])}, {run['migrated_share']:.0%}"


def print_layouts(results: Results) -> None:
    cases = {
        (graph, algorithm): {
            layout: results.typical(part="layouts", graph=graph, algorithm=algorithm, layout=layout)
            for layout in LAYOUTS
        }
        for graph, algorithm in product(GRAPHS, ALGORITHMS)
        if results.all(part="layouts", graph=graph, algorithm=algorithm, layout=LAYOUTS[-1])
    }
    if not cases:
        return
    print_table(
        ["graph", "algorithm", *LAYOUTS], [[*case, *map(cell, runs.values())] for case, runs in cases.items()]
    )
    header = [
        "",
        "speed-up, mean",
        "geometric mean",
        "mean, without reading",
        "bytes saved, in all",
        "mean of the cases",
        "cases with fewer bytes",
    ]
    pairs = [("auto", rival) for rival in LAYOUTS if rival != "auto"]
    pairs += [("paper", rival) for rival in ("in-place", "ragraph-plus", "graph-h")]
    print_table(header, [comparison(ours, rival, list(cases.values())) for ours, rival in pairs])
    ratios = {
        case: runs["auto"]["seconds"] / min(runs["in-place"]["seconds"], runs["central"]["seconds"])
        for case, runs in cases.items()
    }
    worst = max(ratios, key=ratios.__getitem__)
    click.echo(f"auto over the better of in-place and central: at worst {ratios[worst]:.2f}, {worst}.\n")


def comparison(ours: str, rival: str, cases: list[dict[str, Run]]) -> list[str]:
    def ratios(field: str) -> list[float]:
        return [runs[rival][field] / runs[ours][field] for runs in cases]

    def total_bytes(layout: str) -> int:
        return sum(runs[layout]["wan_bytes"] for runs in cases)

    savings = [1 - 1 / ratio for ratio in ratios("wan_bytes")]
    return [
        f"`{ours}` over `{rival}`",
        f"{fmean(ratios('seconds')):.2f}",
        f"{geometric_mean(ratios('seconds')):.2f}",
        f"{fmean(ratios('after_reading_s')):.2f}",
        f"{1 - total_bytes(ours) / total_bytes(rival):.0%}",
        f"{fmean(savings):.0%}",
        f"{sum(saving > 0.01 for saving in savings)} of {len(cases)}",
    ]


def print_ablation(results: Results) -> None:
    rows = []
    for graph, placement in product(GRAPHS, PLACEMENTS):
        if results.all(part="ablation", graph=graph, placement=placement, layout=ROUTINGS[-1]):
            baseline = results.typical(part="ablation", graph=graph, placement="random3", layout="random")
            runs = [
                results.typical(part="ablation", graph=graph, placement=placement, layout=r) for r in ROUTINGS
            ]
            copies = results.all(part="place", graph=graph, placement=placement)[-1]["copies"]
            cells = [f"{baseline['seconds'] / run['seconds']:.2f}×: {cell(run)}" for run in runs]
            rows.append([graph, f"`{placement}`, {copies:.2f} copies", *cells])
    print_table(["graph", "placement", *ROUTINGS], rows)


@click.command(help=__doc__)
@click.option("--work", type=click.Path(path_type=Path, exists=True), required=True)
def main(work: Path) -> None:
    results = Results(work)
    print_layouts(results)
    print_ablation(results)
    for run in results.all(part="kernel"):
        ours_s, plain_s = median(run["ours_s"]), median(run["plain_s"])
        click.echo(
            f"{run['graph']}: PageRank {ours_s:.3f} s, scipy {plain_s:.3f} s: {ours_s / plain_s:.2f} times."
        )
    for run in results.all(part="online"):
        idle, busy = (np.percentile(run[name], [50, 99]).round(1).tolist() for name in ("idle_ms", "busy_ms"))
        click.echo(
            f"{run['graph']}: a local read's p50 and p99 are {idle} ms idle and {busy} ms during a job."
        )


if __name__ == "__main__":
    main()
