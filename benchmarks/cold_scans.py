"""Times aggregates over a generated payment network, each on a freshly started node with default settings.

python -m benchmarks.cold_scans                                  2 million accounts, 20 million transfers
python -m benchmarks.cold_scans --accounts 100000 --keep FOLDER  a twentieth, loaded only the first time
"""

from __future__ import annotations

import math
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import click
import msgspec
import psutil
import pyarrow.compute as pc
from pyarrow import csv

from geolayer.cluster.topology import Coordinator, DataCentre, Prices, Topology, load_topology
from geolayer_cli.importing.accounts import NetworkShape, write_network
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.load import load_graph
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.target import Target

FULL_ACCOUNTS: Final = 2_000_000
TRANSFERS_PER_ACCOUNT: Final = 10
DC: Final = "local"
ONE_DC: Final = Topology(Prices(0.016, 0.1, 1.4, 0.043), (DataCentre(DC),), (), Coordinator())
_QUERY_S_MAX: Final = 600.0
_SMALL_PAUSE_S: Final = 0.1


@dataclass(frozen=True)
class Scan:
    name: str
    text: str  # its rows are a group and a sum
    targets_s: tuple[float, ...]  # at full size: for the first run, and for each repeat


SCANS: Final = (
    Scan("accounts", "MATCH (a:Account) RETURN a.region, sum(a.balance)", (8.0, 1.0)),
    Scan("transfers", "MATCH (:Account)-[t:TRANSFER]->() RETURN 'all', sum(t.amount)", (30.0,)),
)


class Sums(msgspec.Struct):
    """The right answers, worked out by Arrow from the generated files."""

    accounts: int
    by_scan: dict[str, dict[str, float]]


def load(folder: Path, accounts: int) -> Sums:
    """Fills `folder`, unless an earlier run has."""
    note = folder / "sums.json"
    if note.exists():
        sums = msgspec.json.decode(note.read_bytes(), type=Sums)
        if sums.accounts != accounts:
            raise click.UsageError(f"{folder} holds {sums.accounts:,} accounts. Keep this size elsewhere.")
        return sums
    if (folder / "cluster").exists():
        raise click.UsageError(f"{folder} holds a load that did not finish. Delete it, or choose another.")
    with tempfile.TemporaryDirectory(dir=folder) as files:
        shape = NetworkShape(accounts, accounts * TRANSFERS_PER_ACCOUNT)
        accounts_file, transfers_file = write_network(Path(files), load_topology("global8"), shape)
        sums = Sums(accounts, {"accounts": _rehome(accounts_file), "transfers": _amounts(transfers_file)})
        with LocalCluster(folder / "cluster", ONE_DC, wan=False) as cluster:
            load_graph(cluster.target, read_graph([Path(files)], ONE_DC))
    note.write_bytes(msgspec.json.encode(sums))
    return sums


def _rehome(path: Path) -> dict[str, float]:
    """Drops the accounts' homes, so that one node holds all eight regions. Returns each region's balance."""
    table = csv.read_csv(path).drop_columns(":HOME")
    csv.write_csv(table, path)
    groups = table.group_by("region:string").aggregate([("balance:float", "sum")]).to_pydict()
    return dict(zip(groups["region:string"], groups["balance:float_sum"], strict=True))


def _amounts(path: Path) -> dict[str, float]:
    return {"all": sum(pc.sum(batch["amount:float"]).as_py() for batch in csv.open_csv(path))}


@contextmanager
def small_operations(target: Target) -> Iterator[list[float]]:
    """Another client reads and writes one vertex meanwhile. Gives the seconds that each call took."""
    waits_s: list[float] = []
    done = threading.Event()

    def work() -> None:
        while not done.wait(_SMALL_PAUSE_S):
            for action in ("RETURN b.n", "SET b.n = b.n + 1"):
                started_s = time.monotonic()
                waits_s.append(math.inf)  # which stays if the call fails
                db.query(f"MATCH (b:Bystander) {action}")
                waits_s[-1] = time.monotonic() - started_s

    with target.connect(DC) as db:
        db.query("MERGE (b:Bystander) SET b.n = 0")
        thread = threading.Thread(target=work)
        thread.start()
        try:
            yield waits_s
        finally:
            done.set()
            thread.join()


def measure(folder: Path, scan: Scan, sums: Sums) -> bool:
    """Prints each run, and returns whether the targets hold. They apply to the full size alone."""
    holds = True
    with LocalCluster(folder / "cluster", ONE_DC, wan=False) as cluster, cluster.target.connect(DC) as db:
        node = psutil.Process(cluster.pid(DC))
        for run, target_s in enumerate(scan.targets_s):
            with small_operations(cluster.target) as waits_s:
                cpu_before_s, started_s = sum(node.cpu_times()[:2]), time.monotonic()
                rows = db.query(scan.text, timeout=_QUERY_S_MAX).rows
                seconds, cpu_s = time.monotonic() - started_s, sum(node.cpu_times()[:2]) - cpu_before_s
            _check(rows, sums.by_scan[scan.name])
            click.echo(
                f"{scan.name}, {'repeated' if run else 'cold'}: {seconds:.2f} s "
                f"(target at full size: {target_s:g} s); node: {cpu_s:.2f} s of CPU, "
                f"{node.memory_info().rss >> 20} MiB; "
                f"slowest of {len(waits_s)} small calls meanwhile: {max(waits_s, default=0) * 1000:.0f} ms"
            )
            holds &= seconds < target_s or sums.accounts != FULL_ACCOUNTS
    return holds


def _check(rows: list[list[Any]], expected: dict[str, float]) -> None:
    found = {row[0]: row[1] for row in rows}
    if found.keys() != expected.keys() or not all(math.isclose(found[key], expected[key]) for key in found):
        raise click.ClickException(f"the node answered {found}, but the files sum to {expected}.")


@click.command(help=__doc__)
@click.option("--accounts", type=click.IntRange(16), default=FULL_ACCOUNTS, show_default=True)
@click.option("--keep", type=click.Path(file_okay=False, path_type=Path), help="Load here once, and reuse.")
def main(accounts: int, keep: Path | None) -> None:
    with ExitStack() as stack:
        folder = keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        sums = load(folder, accounts)
        click.echo(f"{accounts:,} accounts, {accounts * TRANSFERS_PER_ACCOUNT:,} transfers")
        outcomes = [measure(folder, scan, sums) for scan in SCANS]
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
