"""Times `geolayer load` into a fresh cluster of eight real nodes, with emulation off.

python -m benchmarks.loading files PATH...   each path is one load
python -m benchmarks.loading scaling         a generated network, then one with ten times the edges
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import click
import psutil

from geolayer.cluster.topology import load_topology
from geolayer_cli.importing.accounts import NetworkShape, write_network
from geolayer_cli.local_cluster import LocalCluster

TOPOLOGY = "global8"
GROWTH = 10
TIME_RATIO_MAX = 12


@dataclass(frozen=True)
class Measurement:
    vertices: int
    edges: int
    seconds: float  # of the whole command, from its start to its exit
    loader_cpu_s: float
    nodes_cpu_s: float
    loader_peak_mib: float
    node_peak_mib: float  # of the largest

    def __str__(self) -> str:
        return (
            f"{self.vertices:,} vertices, {self.edges:,} edges in {self.seconds:.1f} s; "
            f"CPU: loader {self.loader_cpu_s:.1f} s, nodes {self.nodes_cpu_s:.1f} s; "
            f"peak memory: loader {self.loader_peak_mib:.0f} MiB, largest node {self.node_peak_mib:.0f} MiB"
        )


def _cpu_s(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def _peak_mib(process: psutil.Process) -> float:
    """Linux only."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def measure(path: Path) -> Measurement:
    with tempfile.TemporaryDirectory() as folder, LocalCluster(Path(folder), TOPOLOGY, wan=False) as cluster:
        nodes = [psutil.Process(cluster.pid(dc)) for dc in cluster.target.topology.names]
        command = [sys.executable, "-m", "geolayer_cli", "load", "--json", "--dir", folder, str(path)]
        cpu_before_s, started_s = _cpu_s(nodes), time.monotonic()
        with tempfile.TemporaryFile("w+") as output:
            loader = subprocess.Popen(command, stdout=output)
            _, status, usage = os.wait4(loader.pid, 0)  # unlike wait(), it gives the CPU time and the memory
            seconds = time.monotonic() - started_s
            loader.returncode = status  # or Popen would take it to be still running
            if status:
                sys.exit(f"the load of {path} failed.")
            output.seek(0)
            report = json.load(output)
        nodes_cpu_s, node_peak_mib = _cpu_s(nodes) - cpu_before_s, max(map(_peak_mib, nodes))
        with cluster.target.connect(cluster.target.topology.names[-1]) as db:
            assert db.query("MATCH (v) RETURN count(v)").rows[0][0] == report["vertices"]
    loader_cpu_s = usage.ru_utime + usage.ru_stime
    return Measurement(
        report["vertices"],
        report["edges"],
        seconds,
        loader_cpu_s,
        nodes_cpu_s,
        usage.ru_maxrss / 1024,
        node_peak_mib,
    )


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@click.argument("paths", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
def files(paths: tuple[Path, ...]) -> None:
    for path in paths:
        click.echo(f"{path.name}: {measure(path)}")


@main.command()
@click.option("--transfers", default=500_000, show_default=True, help="In the smaller network.")
@click.option("--same-accounts", is_flag=True, help="Grow only the edges, to see what memory they take.")
def scaling(transfers: int, same_accounts: bool) -> None:
    seconds = []
    for factor in 1, GROWTH:
        shape = NetworkShape(transfers // 10 * (1 if same_accounts else factor), transfers * factor)
        with tempfile.TemporaryDirectory() as folder:
            write_network(Path(folder), load_topology(TOPOLOGY), shape)
            measured = measure(Path(folder))
        click.echo(measured)
        seconds.append(measured.seconds)
    ratio = seconds[1] / seconds[0]
    click.echo(f"{GROWTH} times the edges took {ratio:.1f} times as long (target: at most {TIME_RATIO_MAX}).")
    sys.exit(ratio > TIME_RATIO_MAX)


if __name__ == "__main__":
    main()
