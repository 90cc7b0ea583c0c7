"""One job's messages between DCs. Senders never wait, so a superstep costs one trip and not a round trip."""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, Final, TypeVar

import msgspec

from geolayer.errors import Cancelled, DeadlineExceeded, Error
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.packing import pack, unpack

T = TypeVar("T")

PARCEL_BYTES_MAX: Final = 4 << 20
_POLL_S: Final = 0.1  # a budget cannot wake a thread, so waits look at it this often


class Parcel(msgspec.Struct, frozen=True, array_like=True):
    """Part `part` of `parts` of the sender's message `number` on `topic`. They may arrive in any order."""

    job_id: int
    sender: int
    topic: str
    number: int
    part: int
    parts: int
    body: bytes


class Mesh:
    """Messages of one sender and topic are taken in the order that they were posted."""

    def __init__(
        self, job_id: int, dc: int, budget: Budget, send: Callable[[int, Parcel], Future[Any]]
    ) -> None:
        self.job_id, self.dc = job_id, dc
        self.wan_bytes_received = 0
        self._budget, self._send = budget, send
        self._changed = threading.Condition()
        self._posted: Counter[tuple[int, str]] = Counter()
        self._taken: Counter[tuple[int, str]] = Counter()
        self._partial: dict[tuple[int, str, int], dict[int, bytes]] = {}
        self._complete: dict[tuple[int, str, int], bytes] = {}
        self._calls: set[Future[Any]] = set()
        self._failure: BaseException | None = None

    def post(self, receiver: int, topic: str, message: object) -> None:
        self.check()
        body = pack(message)
        with self._changed:
            number = self._posted[receiver, topic]
            self._posted[receiver, topic] += 1
        starts = range(0, len(body), PARCEL_BYTES_MAX)
        for part, start in enumerate(starts):
            piece = body[start : start + PARCEL_BYTES_MAX]
            parcel = Parcel(self.job_id, self.dc, topic, number, part, len(starts), piece)
            if receiver == self.dc:
                self.deliver(parcel)
            else:
                self.watch(self._send(receiver, parcel))

    def deliver(self, parcel: Parcel) -> None:
        key = (parcel.sender, parcel.topic, parcel.number)
        with self._changed:
            if parcel.sender != self.dc:
                self.wan_bytes_received += len(parcel.body) + len(
                    pack(msgspec.structs.replace(parcel, body=b""))
                )
            parts = self._partial.setdefault(key, {})
            parts[parcel.part] = parcel.body
            if len(parts) == parcel.parts:
                self._complete[key] = b"".join(parts[part] for part in range(parcel.parts))
                del self._partial[key]
                self._changed.notify_all()

    def arrived(self, senders: Iterable[int], topic: str, patience_s: float = 0.0) -> bool:
        """Whether each of `senders` has a message waiting, after up to `patience_s`."""
        keys = [(sender, topic, self._taken[sender, topic]) for sender in senders]
        return self._wait(lambda: all(key in self._complete for key in keys), patience_s)

    def take(self, sender: int, topic: str, kind: type[T]) -> T:
        self.arrived([sender], topic, float("inf"))
        with self._changed:
            body = self._complete.pop((sender, topic, self._taken[sender, topic]))
            self._taken[sender, topic] += 1
        return unpack(body, kind)

    def watch(self, call: Future[Any]) -> None:
        """Fail the job if `call` fails, and cancel `call` if the job ends first."""
        with self._changed:
            self._calls.add(call)
            ended = self._failure is not None
        call.add_done_callback(self._settle)
        if ended:
            call.cancel()

    def flush(self) -> None:
        """Wait until all that was posted has been received."""
        self._wait(lambda: not self._calls, float("inf"))

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure
        if self._budget.cancelled:
            raise Cancelled("the analysis was cancelled.")
        if self._budget.remaining_s() < 0:
            raise DeadlineExceeded("the analysis ran past its deadline. Narrow it, or raise the timeout.")

    def fail(self, failure: BaseException) -> None:
        """Every thread of the job will raise the first failure."""
        with self._changed:
            self._failure = self._failure or failure
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            # A raised failure holds the frames that it passed through, and with them the graph.
            self._failure = Error("the analysis has ended.")
            calls = list(self._calls)
            self._partial.clear()
            self._changed.notify_all()
        for call in calls:
            call.cancel()

    def _settle(self, call: Future[Any]) -> None:
        with self._changed:
            self._calls.discard(call)
            if not call.cancelled() and (failure := call.exception()):
                self.fail(failure)
            self._changed.notify_all()

    def _wait(self, is_done: Callable[[], bool], patience_s: float) -> bool:
        deadline_s = time.monotonic() + patience_s
        with self._changed:
            while True:
                self.check()
                if is_done():
                    return True
                if (remaining_s := deadline_s - time.monotonic()) <= 0:
                    return False
                self._changed.wait(min(remaining_s, _POLL_S))
