"""Keeps bulk work, such as copying for a new plan, from crowding out requests."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Final, TypeVar

T = TypeVar("T")

BULK_SHARE: Final = 0.3  # of the node's one core, while requests come
_BUSY_FOR_S: Final = 1.0
_REST_S_MAX: Final = 0.25
_STRETCH_S: Final = 0.01


class Pacer:
    """Steps take turns in order of arrival, since each thread that wants the GIL slows all the others.

    A step should take some tens of milliseconds, and must not wait for the network.
    """

    def __init__(self) -> None:
        self._queue: deque[threading.Event] = deque()
        self._queueing = threading.Lock()
        self._requested_s = -math.inf

    def note_request(self) -> None:
        self._requested_s = time.monotonic()

    @contextmanager
    def turn(self) -> Iterator[None]:
        mine = threading.Event()
        with self._queueing:
            self._queue.append(mine)
            self._queue[0].set()
        mine.wait()
        started_cpu_s = time.thread_time()
        try:
            yield
            self._rest_after(time.thread_time() - started_cpu_s)
        finally:
            with self._queueing:
                self._queue.popleft()
                if self._queue:
                    self._queue[0].set()

    def rests(self) -> Callable[[], None]:
        """For a long job on one thread that may wait for the network: it calls the result between steps."""
        rested_cpu_s = time.thread_time()

        def rest() -> None:
            nonlocal rested_cpu_s
            if (worked_s := time.thread_time() - rested_cpu_s) > _STRETCH_S:
                self._rest_after(worked_s)
                rested_cpu_s = time.thread_time()

        return rest

    def paced(self, steps: Iterable[T]) -> Iterator[T]:
        """Each of `steps`, made in a turn of its own."""
        steps = iter(steps)
        while True:
            with self.turn():
                try:
                    step = next(steps)
                except StopIteration:
                    return
            yield step

    def _rest_after(self, worked_s: float) -> None:
        if time.monotonic() - self._requested_s < _BUSY_FOR_S:
            time.sleep(min(worked_s * (1 / BULK_SHARE - 1), _REST_S_MAX))
