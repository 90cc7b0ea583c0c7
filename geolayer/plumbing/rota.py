"""Runs short jobs one after another on one thread, and gives a long or waiting job a thread to itself.

Handing each small call to a worker, and letting the workers fight over the GIL, costs more than the call.
So one thread, the leader, both takes jobs and runs them. When a job is about to wait, or has run for too
long, another thread becomes the leader (the leader/followers pattern of Schmidt and others).
"""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Final

_log = logging.getLogger(__name__)

Job = Callable[[], object]

TURN_S: Final = 0.004  # a job holds up the next for one to two of these
_rota_by_leader: dict[int, Rota] = {}  # by thread, while it runs a job. Whoever removes one names the next.


def step_aside() -> None:
    """Call before waiting for the disk, a peer or a timer, so that other jobs run meanwhile. Never waits."""
    if rota := _rota_by_leader.pop(threading.get_ident(), None):
        rota._name_leader()


class Rota:
    """`next_job` blocks, is called by one thread at a time, and returns None when there will be no more.

    There are as many threads as jobs that have run at once, so the jobs must bound their own number.
    """

    def __init__(self, next_job: Callable[[], Job | None], name: str) -> None:
        self._next_job, self._name = next_job, name
        self._followers: deque[threading.Lock] = deque()  # each waits for its lock
        self._leader, self._jobs_begun = 0, 0
        self._has_work, self._ended = threading.Event(), threading.Event()

    def start(self) -> None:
        self._name_leader()
        threading.Thread(target=self._time_turns, name=f"{self._name}-timer", daemon=True).start()

    def join(self) -> None:
        """Waits until `next_job` has returned None."""
        self._ended.wait()

    def _name_leader(self) -> None:
        try:
            self._followers.pop().release()
        except IndexError:
            threading.Thread(target=self._serve, name=self._name, daemon=True).start()

    def _serve(self) -> None:
        me, gate = threading.get_ident(), threading.Lock()
        gate.acquire()
        while not self._ended.is_set():
            if (job := self._next_job()) is None:
                self._end()
                return
            self._leader, _rota_by_leader[me] = me, self
            self._jobs_begun += 1
            if not self._has_work.is_set():
                self._has_work.set()
            try:
                job()
            except Exception:
                _log.exception("a call failed unexpectedly")
            del job
            if not _rota_by_leader.pop(me, None):
                self._followers.append(gate)
                if not self._ended.is_set():
                    gate.acquire()

    def _end(self) -> None:
        self._ended.set()
        self._has_work.set()
        with suppress(IndexError):
            while True:
                self._followers.pop().release()

    def _time_turns(self) -> None:
        while not self._ended.is_set():
            seen = self._jobs_begun
            time.sleep(TURN_S)
            if seen != self._jobs_begun:
                continue
            leader = self._leader
            if _rota_by_leader.get(leader) is self and _rota_by_leader.pop(leader, None) is not None:
                self._name_leader()
                continue
            self._has_work.clear()
            if seen == self._jobs_begun and not self._ended.is_set():
                self._has_work.wait()
