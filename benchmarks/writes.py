"""What writes cost on `global8`: rounds and latency by kind, writes a second, and replication lag.

Run with `python -m benchmarks.writes`. docs/consistency.md has the figures.
"""

from __future__ import annotations

import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Final

import click

from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.steering import rebalance
from geolayer_cli.target import Target

GATEWAY: Final = "london"
ACCOUNTS_PER_DC: Final = 200
UPDATE: Final = "MATCH (a:Account {id: $a}) SET a.balance = a.balance + 1"
TRANSFER: Final = """MATCH (a:Account {id: $a}), (b:Account {id: $b})
    SET a.balance = a.balance - 1, b.balance = b.balance + 1 CREATE (a)-[:TRANSFER {amount: 1}]->(b)"""
BALANCE: Final = "MATCH (a:Account {id: $a}) RETURN a.balance"
KINDS: Final = {
    "update, homed here": (UPDATE, ["london"]),
    "transfer, both homed here": (TRANSFER, ["london", "london"]),
    "update, homed in virginia": (UPDATE, ["virginia"]),
    "transfer, here to virginia": (TRANSFER, ["london", "virginia"]),
    "transfer, virginia to singapore": (TRANSFER, ["virginia", "singapore"]),
}


@click.command(help=__doc__)
@click.option("--samples", default=10, type=click.IntRange(1, ACCOUNTS_PER_DC // 20), show_default=True)
@click.option("--seconds", default=5.0, show_default=True, help="For each throughput figure.")
def main(samples: int, seconds: float) -> None:
    with tempfile.TemporaryDirectory() as folder, LocalCluster(Path(folder), "global8") as cluster:
        target = cluster.target
        _open_accounts(target)
        for turn, strategy in enumerate(("home", "full")):
            rebalance(target, strategy)
            click.echo(
                f"\nPlacement {strategy}, from {GATEWAY}: median ms, WAN rounds, slowest home's RTT in ms"
            )
            _time_kinds(target, samples, turn * ACCOUNTS_PER_DC // 2)
            for clients, remote_dc in ((1, ""), (8, ""), (48, "virginia")):
                rate = _writes_per_s(target, clients, seconds, remote_dc)
                kind = f"transfers to {remote_dc}" if remote_dc else "local updates"
                click.echo(f"{rate:6.0f} {kind} a second, {clients} clients")
        click.echo("\nFrom acknowledgement until another DC reads it: median ms (one-way delay in ms)")
        _time_lag(target, samples)


def _account(dc: str, number: int) -> str:
    return f"{dc}-{number}"


def _rtt_ms(target: Target, dc: str) -> float:
    topology = target.topology
    return float(topology.rtt_ms[topology.index(GATEWAY), topology.index(dc)])


def _open_accounts(target: Target) -> None:
    bookmark = None
    for dc in target.topology.names:
        with target.connect(dc, bookmark=bookmark) as db:
            db.query("CREATE CONSTRAINT IF NOT EXISTS FOR (a:Account) REQUIRE a.id IS UNIQUE")
            ids = [_account(dc, number) for number in range(ACCOUNTS_PER_DC)]
            db.query("UNWIND $ids AS id CREATE (:Account {id: id, balance: 0})", {"ids": ids})
            bookmark = db.bookmark


def _time_kinds(target: Target, samples: int, first_number: int) -> None:
    """Each write is a new session's, on accounts that no other write touches."""
    numbers = iter(range(first_number, ACCOUNTS_PER_DC))
    for kind, (text, homes) in KINDS.items():
        times_ms, rounds = [], []
        for _ in range(samples):
            accounts = {name: _account(dc, next(numbers)) for name, dc in zip("ab", homes, strict=False)}
            with target.connect(GATEWAY) as db:
                started_s = time.perf_counter()
                rounds.append(db.query(text, accounts).stats.wan_rounds)
                times_ms.append((time.perf_counter() - started_s) * 1000)
        rtt_ms = max(_rtt_ms(target, dc) for dc in homes)
        click.echo(f"  {kind:32} {statistics.median(times_ms):6.1f} {max(rounds):2} {rtt_ms:4.0f}")


def _writes_per_s(target: Target, clients: int, seconds: float, remote_dc: str) -> float:
    def write(client: int) -> int:
        own, count = range(client, ACCOUNTS_PER_DC, clients), 0
        with target.connect(GATEWAY) as db:
            while time.monotonic() < end_s:
                number = own[count % len(own)]
                accounts = {"a": _account(GATEWAY, number), "b": _account(remote_dc, number)}
                db.query(TRANSFER if remote_dc else UPDATE, accounts)
                count += 1
        return count

    started_s = time.monotonic()
    end_s = started_s + seconds
    with ThreadPoolExecutor(clients) as pool:
        return sum(pool.map(write, range(clients))) / (time.monotonic() - started_s)


def _time_lag(target: Target, samples: int) -> None:
    account = {"a": _account(GATEWAY, 0)}
    for dc in ("frankfurt", "virginia", "sydney"):
        lags_ms: dict[str, list[float]] = {"eventual": [], "session": []}
        with target.connect(GATEWAY) as writer, target.connect(dc) as reader:
            for _ in range(samples):
                written = writer.query(UPDATE + " RETURN a.balance", account).rows
                started_s = time.perf_counter()
                for level in ("eventual", "session"):
                    while reader.query(BALANCE, account, consistency=level).rows != written:
                        time.sleep(0.005)
                    lags_ms[level].append((time.perf_counter() - started_s) * 1000)
        medians = ", ".join(f"{level} {statistics.median(lags):.0f}" for level, lags in lags_ms.items())
        click.echo(f"  {dc:10} {medians} ({_rtt_ms(target, dc) / 2:.0f})")


if __name__ == "__main__":
    main()
