"""Runs one statement from many clients, and counts the processor time that it takes."""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import psutil

from benchmarks.small_operations.systems import Run, System


@dataclass
class Cost:
    server_cpu_s: float = 0.0
    client_cpu_s: float = 0.0
    elapsed_s: float = 0.0
    answers: list[Any] = field(default_factory=list)

    @property
    def server_ms(self) -> float:
        return 1000 * self.server_cpu_s / len(self.answers)

    @property
    def client_ms(self) -> float:
        return 1000 * self.client_cpu_s / len(self.answers)

    @property
    def per_s(self) -> float:
        return len(self.answers) / self.elapsed_s


def measure(system: System, text: str, ids: list[int], clients: int, cost: Cost) -> None:
    """Adds to `cost`. Each client is a thread with its own connection, and waits for each answer."""

    def work(run: Run, own_ids: list[int]) -> list[Any]:
        return [run(text, {"id": each}) for each in own_ids]

    with ExitStack() as stack, ThreadPoolExecutor(clients) as pool:
        runs = [stack.enter_context(system.connect()) for _ in range(clients)]
        for run in runs:
            run("RETURN 1", {})  # some clients connect only now
        system.settle()
        server_s, client_s, started_s = _cpu_s(system), time.process_time(), time.perf_counter()
        for answers in pool.map(work, runs, [ids[first::clients] for first in range(clients)]):
            cost.answers += answers
        cost.elapsed_s += time.perf_counter() - started_s
        cost.client_cpu_s += time.process_time() - client_s
        system.settle()
        cost.server_cpu_s += _cpu_s(system) - server_s


def _cpu_s(system: System) -> float:
    """User and system time, of all threads."""
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in system.pids)
