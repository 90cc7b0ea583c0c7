"""Runs simulated users against a cluster, and times their statements at the gRPC client."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Final

import numpy as np

import geolayer
from geolayer.errors import Conflict
from geolayer.values import Value
from geolayer_cli.target import Target

STATEMENT_S_MAX: Final = 60.0
_PROGRESS_EVERY_S: Final = 0.25


@dataclass(frozen=True)
class Statement:
    name: str
    text: str
    params: Mapping[str, Value]
    at_s: float = 0.0  # after the start of the run; it waits longer if the user is still busy
    is_write: bool = False
    slo_ms: float | None = None


@dataclass(frozen=True)
class User:
    """One session with its own connection and bookmark, so that nobody waits for another's writes."""

    dc: str
    statements: Sequence[Statement]


@dataclass(frozen=True)
class Timing:
    dc: str
    statement: Statement
    elapsed_ms: float
    stats: geolayer.Stats | None  # None if it gave up in a conflict
    rows: Sequence[Sequence[Value]]


@dataclass(frozen=True)
class Latency:
    statements: int
    mean_ms: float
    p50_ms: float
    p99_ms: float
    wan_rounds: float  # these two are means of what the nodes reported
    wan_ms: float

    @classmethod
    def of(cls, timings: Sequence[Timing]) -> Latency:
        elapsed_ms = np.array([timing.elapsed_ms for timing in timings] or [0.0])
        p50_ms, p99_ms = np.quantile(elapsed_ms, [0.5, 0.99]).tolist()
        waits = [(timing.stats.wan_rounds, timing.stats.wan_ms) for timing in timings if timing.stats]
        wan_rounds, wan_ms = np.mean(waits or [(0, 0)], axis=0).tolist()
        return cls(len(timings), float(elapsed_ms.mean()), p50_ms, p99_ms, wan_rounds, wan_ms)


def drive(
    target: Target, users: Sequence[User], on_progress: Callable[[int], None] = lambda _done: None
) -> list[Timing]:
    """A thread for each user. Any error but a write conflict ends the run."""
    timings: list[Timing] = []
    stopping = threading.Event()
    with ExitStack() as stack:
        clients = [stack.enter_context(target.connect(user.dc, failover=False)) for user in users]
        for client in clients:
            client.query("RETURN 1", timeout=STATEMENT_S_MAX)  # connecting is not part of a statement's time
        pool = stack.enter_context(ThreadPoolExecutor(len(users), "user"))
        stack.callback(stopping.set)
        started_s = time.monotonic()

        def act(user: User, client: geolayer.Client) -> None:
            for statement in user.statements:
                if stopping.wait(started_s + statement.at_s - time.monotonic()):
                    return
                timings.append(_timed(client, user.dc, statement))

        acting = {pool.submit(act, user, client) for user, client in zip(users, clients, strict=True)}
        while acting:
            finished, acting = wait(acting, _PROGRESS_EVERY_S, FIRST_EXCEPTION)
            for future in finished:
                future.result()
            on_progress(len(timings))
    return timings


def _timed(client: geolayer.Client, dc: str, statement: Statement) -> Timing:
    started_s = time.perf_counter()
    try:
        result = client.query(
            statement.text, statement.params, slo_ms=statement.slo_ms, timeout=STATEMENT_S_MAX
        )
    except Conflict:
        return Timing(dc, statement, 1000 * (time.perf_counter() - started_s), None, [])
    return Timing(dc, statement, 1000 * (time.perf_counter() - started_s), result.stats, result.rows)
