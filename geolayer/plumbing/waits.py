"""Cancels the calls whose clients keep a server's thread waiting for too long."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import grpc


class Waits:
    def __init__(self) -> None:
        self._end_s_by_call: dict[grpc.ServicerContext, float] = {}
        self._stopped = threading.Event()

    @contextmanager
    def at_most(self, seconds: float, call: grpc.ServicerContext) -> Iterator[None]:
        """Exact to about a second."""
        self._end_s_by_call[call] = time.monotonic() + seconds
        try:
            yield
        finally:
            del self._end_s_by_call[call]

    def start(self) -> None:
        threading.Thread(target=self._cancel_overdue, name="waits", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _cancel_overdue(self) -> None:
        while not self._stopped.wait(1):
            self._cancel_before(time.monotonic())

    def _cancel_before(self, now_s: float) -> None:
        """Apart from the loop, whose variables would keep a call alive, and so the server from stopping."""
        for call, end_s in self._end_s_by_call.copy().items():
            if end_s < now_s:
                call.cancel()
