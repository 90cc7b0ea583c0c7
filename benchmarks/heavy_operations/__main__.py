"""Small reads and writes at two DCs during each heavy operation, on real processes with emulated links.

Run with `python -m benchmarks.heavy_operations`. It exits non-zero if one fails or waits a second, or if a
DC is reported down. docs/operations.md has the figures.
"""

from __future__ import annotations

import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Final

import click

from benchmarks.heavy_operations.bystanders import bystanders
from benchmarks.heavy_operations.operations import Operations
from benchmarks.tables import print_table
from geolayer_cli.local_cluster import LocalCluster

TOPOLOGY: Final = "alibaba4"
WAIT_S_MAX: Final = 1.0
EDGES_PER_VERTEX: Final = 0.24  # in the large commit: 120,000 at the default size
_AFTERMATH_S: Final = 2.0  # followers apply a commit after it is acknowledged
_HEADER: Final = ("During", "Took", "Requests", "Failed", "Median wait", "Worst wait", "Reported down")


@click.command(help=__doc__)
@click.option("--vertices", default=500_000, type=click.IntRange(40_000), show_default=True)
@click.option("--history-s", default=120.0, show_default=True, help="Must outlast the scan and the backup.")
@click.option("--only", multiple=True, metavar="OPERATION", help="A name in the table's first column.")
def main(vertices: int, history_s: float, only: tuple[str, ...]) -> None:
    faults: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        cluster = LocalCluster(Path(folder, "cluster"), TOPOLOGY, node_args=[f"--history-s={history_s}"])
        operations = Operations(cluster, Path(folder), vertices, int(vertices * EDGES_PER_VERTEX), history_s)
        if unknown := set(only) - set(operations.by_name()):
            raise click.UsageError(
                f"no operation {min(unknown)!r}. Choose from: {', '.join(operations.by_name())}."
            )
        with cluster:
            operations.set_up()
            print_table(_HEADER, _measure(operations, only, faults))
    for fault in faults:
        click.echo(fault, err=True)
    sys.exit(bool(faults))


def _measure(operations: Operations, only: tuple[str, ...], faults: list[str]) -> Iterator[list[str]]:
    for name, operate in operations.by_name().items():
        if only and name not in only:
            continue
        with bystanders(operations.cluster.target, operations.bystander_accounts()) as seen:
            started_s = time.monotonic()
            operate()
            took_s = time.monotonic() - started_s
            time.sleep(_AFTERMATH_S)
        worst_s, worst = max(seen.waits_s)
        faults += [f"{name}: {failure}" for failure in seen.failures[:3]]
        faults += [f"{name}: reported down: {report}" for report in sorted(seen.reported_down)]
        if worst_s >= WAIT_S_MAX:
            faults.append(f"{name}: a {worst} waited {worst_s:.2f} s")
        yield [
            name,
            f"{took_s:.0f} s",
            f"{len(seen.waits_s):,}",
            str(len(seen.failures)),
            f"{statistics.median(wait_s for wait_s, _ in seen.waits_s) * 1000:.0f} ms",
            f"{worst_s * 1000:,.0f} ms",
            ", ".join(sorted(seen.reported_down)) or "none",
        ]


if __name__ == "__main__":
    main()
