"""Hands requests to simulated users, and meters the cluster while they run."""

from __future__ import annotations

import random
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Final

import numpy as np
import psutil

from benchmarks.evaluation.results import Usage
from benchmarks.evaluation.workloads import Request
from geolayer.cluster.control import NODE_STATE
from geolayer.plumbing.rpc import Empty
from geolayer_cli.demo.driver import Statement, Timing, User, drive
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.target import Target

SESSIONS_PER_DC: Final = 16  # for reads, and as many again for writes
_HURRIED_SESSIONS_PER_DC: Final = 2


def run_open_loop(target: Target, requests: Sequence[Request], seconds: float) -> list[Timing]:
    """Each request is sent at its own moment, the same in every run, whether or not others have returned."""
    moments_s = np.random.default_rng(0).uniform(0, seconds, len(requests)).tolist()
    return _run(target, requests, moments_s, SESSIONS_PER_DC)


def run_closed_loop(
    target: Target, requests: Sequence[Request], sessions_per_dc: int = _HURRIED_SESSIONS_PER_DC
) -> list[Timing]:
    return _run(target, requests, [0.0] * len(requests), sessions_per_dc)


def _run(target: Target, requests: Sequence[Request], moments_s: list[float], sessions: int) -> list[Timing]:
    """Timings in the order of `requests`. Readers never write, so they wait for no bookmark."""
    statements = list(map(_statement, requests, moments_s))
    queues: dict[tuple[int, bool], list[Statement]] = defaultdict(list)
    for request, statement in sorted(zip(requests, statements, strict=True), key=lambda pair: pair[1].at_s):
        queues[request.dc, request.is_write].append(statement)
    users = [
        User(target.topology.names[dc], queue[turn::sessions])
        for (dc, _), queue in queues.items()
        for turn in range(min(sessions, len(queue)))
    ]
    timing_by_statement = {id(timing.statement): timing for timing in (drive(target, users) if users else [])}
    return [timing_by_statement[id(statement)] for statement in statements]


def _statement(request: Request, at_s: float) -> Statement:
    # A write that stored the same value again could be skipped.
    params = (
        request.params | {"number": random.randrange(2**16, 2**32)} if request.is_write else request.params
    )
    return Statement(request.name, request.text, params, at_s, request.is_write, request.slo_ms)


class Meter:
    """Counts from its creation."""

    def __init__(self, target: Target) -> None:
        self._target = target
        pids = (
            {dc: LocalCluster(target.folder).pid(dc) for dc in target.topology.names} if target.folder else {}
        )
        self._processes = {dc: psutil.Process(pid) for dc, pid in pids.items() if pid}
        self._traffic, self._cpu_s = self._read_traffic(), self._read_cpu_s()
        self._started_s = time.monotonic()
        psutil.cpu_percent()

    def usage(self) -> Usage:
        seconds, cpu_share = time.monotonic() - self._started_s, psutil.cpu_percent() / 100
        cpu_s = {dc: total_s - self._cpu_s[dc] for dc, total_s in self._read_cpu_s().items()}
        wan_bytes, replication_bytes = (self._read_traffic() - self._traffic).tolist()
        memory_bytes = {dc: process.memory_info().rss for dc, process in self._processes.items()}
        return Usage(seconds, cpu_share, wan_bytes, replication_bytes, cpu_s, memory_bytes)

    def _read_cpu_s(self) -> dict[str, float]:
        return {dc: sum(process.cpu_times()[:2]) for dc, process in self._processes.items()}

    def _read_traffic(self) -> np.typing.NDArray[np.int64]:
        total = np.zeros(2, np.int64)
        for dc in self._target.topology.names:
            with self._target.node(dc) as node:
                state = node.call(NODE_STATE, Empty(), 30)
            total += state.wan_bytes, state.replication_bytes_received
        return total
