"""`make soak`: does a cluster stay as fast and as small when it has been worked on for long?

Each quarter of the run does the same rounds of upkeep under the same traffic. The first warms up, and the
last is compared with the second. docs/consistency.md has the figures.
"""

from __future__ import annotations

import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Final

import click
import psutil

from benchmarks.soak.traffic import CARD_KEY, Timings, Traffic
from benchmarks.tables import print_table
from geolayer_cli.commands.verify import verify_cluster
from geolayer_cli.importing.accounts import NetworkShape, write_network
from geolayer_cli.importing.load import load_files
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.steering import rebalance

GROWTH_MAX: Final = 1.3
# Small bounds, so that history, the log and the caches all reach theirs within the first quarter.
NODE_ARGS: Final = ("--history-s", "20", "--log-mib", "2", "--cache-mib", "32")
_STEP_S_MAX: Final = 600.0


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--minutes", default=20.0, type=click.FloatRange(0.5))
@click.option("--accounts", default=60_000, type=click.IntRange(1000))
@click.option("--rounds", default=2, type=click.IntRange(1), help="Of upkeep, in each quarter.")
def main(minutes: float, accounts: int, rounds: int) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(Path(folder, "cluster"), "alibaba4", node_args=NODE_ARGS) as cluster,
    ):
        target = cluster.target
        load_files(target, write_network(Path(folder), target.topology, NetworkShape(accounts, 5 * accounts)))
        _run(cluster, CARD_KEY)
        with Traffic(target, accounts) as traffic:
            quarters = [_quarter(cluster, traffic, rounds, minutes * 15) for _ in range(4)]
        problems = verify_cluster(target, _STEP_S_MAX).problems
    figures, failures = [each for each, _ in quarters], [each for _, some in quarters for each in some]
    growth = {name: last / figures[1][name] for name, last in figures[3].items() if name in figures[1]}
    print_table(
        ["", "Quarter 1", "2", "3", "4", "4 over 2"],
        ([name, *(f"{each.get(name, 0):.1f}" for each in figures), f"{growth[name]:.2f}"] for name in growth),
    )
    click.echo(f"failed calls: {failures[:5] or 'none'}\nverify: {problems or 'clean'}")
    sys.exit(bool(failures or problems or max(growth.values()) > GROWTH_MAX))


def _quarter(
    cluster: LocalCluster, traffic: Traffic, rounds: int, seconds: float
) -> tuple[dict[str, float], list[str]]:
    """Its figures by name, and the calls that failed."""
    samples, step_seconds, started_s = [], [], time.monotonic()
    steps = [step for turn in range(rounds) for step in _upkeep(cluster, turn)]
    with ThreadPoolExecutor(1) as pool:
        for done, step in enumerate(steps, 1):
            running = pool.submit(_seconds_of, step)
            while not running.done() or time.monotonic() < started_s + seconds * done / len(steps):
                samples.append(_footprint(cluster))
                time.sleep(1)
            step_seconds.append(round(running.result()))
    timings = traffic.take_timings()
    calls = {kind: len(each) for kind, each in timings.elapsed_ms_by_kind.items()}
    click.echo(f"a quarter's steps took {step_seconds} s; calls: {calls}", err=True)
    means = {name: statistics.fmean(each[name] for each in samples if name in each) for name in samples[0]}
    return _latencies(timings) | means, timings.failures


def _seconds_of(step: Callable[[], object]) -> float:
    started_s = time.monotonic()
    step()
    return time.monotonic() - started_s


def _upkeep(cluster: LocalCluster, turn: int) -> Iterator[Callable[[], object]]:
    """The first DC is never restarted, so that a leak would show there."""
    target = cluster.target
    dc = target.topology.names[1 + turn % (len(target.topology) - 1)]
    yield lambda: _run(cluster, "CREATE INDEX by_name FOR (a:Account) ON (a.name)")
    yield lambda: rebalance(target, "full")
    yield lambda: (cluster.kill(dc) if turn % 2 else cluster.stop(dc), cluster.start(dc))
    yield lambda: _run(cluster, "DROP INDEX by_name")
    yield lambda: rebalance(target, "home")


def _run(cluster: LocalCluster, text: str) -> None:
    with cluster.target.connect(cluster.target.topology.names[0]) as db:
        db.query(text, timeout=_STEP_S_MAX)


def _footprint(cluster: LocalCluster) -> dict[str, float]:
    names = cluster.target.topology.names
    figures = {"Disk, all nodes, MiB": sum(_folder_bytes(cluster.data_folder(dc)) for dc in names) / 2**20}
    resident_mib = {}
    for dc in names:
        with suppress(psutil.Error):
            if pid := cluster.pid(dc):
                resident_mib[dc] = psutil.Process(pid).memory_info().rss / 2**20
    figures["Memory, the node never restarted, MiB"] = resident_mib[names[0]]
    if len(resident_mib) == len(names):
        figures["Memory, all nodes, MiB"] = sum(resident_mib.values())
    return figures


def _folder_bytes(folder: Path) -> int:
    size_bytes = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):  # compacted away meanwhile
            size_bytes += path.stat().st_size
    return size_bytes


def _latencies(timings: Timings) -> dict[str, float]:
    """Means would be those of the few calls that wait out a restart."""
    served = {kind: each for kind, each in timings.elapsed_ms_by_kind.items() if "restart" not in kind}
    figures = {f"{kind.capitalize()}, median ms": statistics.median(each) for kind, each in served.items()}
    every = [elapsed_ms for each in served.values() for elapsed_ms in each]
    return figures | {"All calls, 99th percentile, ms": statistics.quantiles(every, n=100)[-1]}


if __name__ == "__main__":
    main()
