"""Small reads and writes, and an eye on who is reported down, while something heavy runs."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import cycle
from typing import Final

import geolayer
from geolayer.cluster.control import NODE_STATE
from geolayer.plumbing.rpc import Empty
from geolayer_cli import steering
from geolayer_cli.target import Target

STATEMENTS: Final = {
    "read": "MATCH (a:Account {id: $id}) RETURN a.balance",
    "write": "MATCH (a:Account {id: $id}) SET a.balance = a.balance + 1 RETURN a.balance",
}
_PAUSE_S: Final = 0.1
_LOOK_EVERY_S: Final = 0.5
_STATUS_TIMEOUT_S: Final = 5.0  # as `geolayer status` has


@dataclass
class Seen:
    waits_s: list[tuple[float, str]] = field(default_factory=list)  # each with what waited
    failures: list[str] = field(default_factory=list)
    reported_down: set[str] = field(default_factory=set)


@contextmanager
def bystanders(target: Target, accounts_by_dc: dict[str, Sequence[int]]) -> Iterator[Seen]:
    """Each DC gets a reader and a writer, which go through its accounts."""
    seen, done = Seen(), threading.Event()
    with ThreadPoolExecutor(len(accounts_by_dc) * len(STATEMENTS) + 1) as pool:
        running = [pool.submit(_look_for_the_down, target, seen, done)]
        running += [
            pool.submit(_send, target, dc, kind, accounts, seen, done)
            for dc, accounts in accounts_by_dc.items()
            for kind in STATEMENTS
        ]
        try:
            yield seen
        finally:
            done.set()
        for each in running:
            each.result()


def _send(
    target: Target, dc: str, kind: str, accounts: Sequence[int], seen: Seen, done: threading.Event
) -> None:
    with target.connect(dc, failover=False) as db:
        for account in cycle(accounts):
            started_s = time.monotonic()
            try:
                if len(rows := db.query(STATEMENTS[kind], {"id": account}).rows) != 1:
                    seen.failures.append(f"{kind} at {dc}: {len(rows)} rows for account {account}")
            except geolayer.Error as error:
                seen.failures.append(f"{kind} at {dc}: {error}")
            seen.waits_s.append((time.monotonic() - started_s, f"{kind} at {dc}"))
            if done.wait(_PAUSE_S):
                return


def _look_for_the_down(target: Target, seen: Seen, done: threading.Event) -> None:
    while not done.wait(_LOOK_EVERY_S):
        for dc in target.topology.names:
            try:
                with target.node(dc) as node:
                    state = node.call(NODE_STATE, Empty(), _STATUS_TIMEOUT_S)
                seen.reported_down.update(f"{other} by {dc}" for other in state.unreachable_dcs)
            except geolayer.Error:
                seen.reported_down.add(f"{dc} by status")
        nodes = steering.overview(target).nodes
        seen.reported_down.update(f"{dc} by the coordinator" for dc, node in nodes.items() if node is None)
