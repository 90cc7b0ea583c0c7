"""The blocking client's side of the Converse call.

grpcio's own two-way streams pass each message through two more threads. This one is driven by its caller's
thread, through grpcio's binding of the C core. geolayer/plumbing/conversations.py is the other end.
"""

from __future__ import annotations

import math
import sys
import threading
import time
from typing import Any, Final

import grpc
from grpc._cython import cygrpc  # type: ignore[attr-defined]

from geolayer.client.replies import CONVERSE_PATH, checked
from geolayer.plumbing.status_codes import Failure
from geolayer.proto import graph_pb2 as pb

_NO_FLAGS: Final = 0
_CODES: Final = {code.value[0]: code for code in grpc.StatusCode}
# What a completed batch of operations was for.
_AWAITED, _STATUS, _OPENING = "awaited", "status", "opening"


class Conversation:
    """Carries one call at a time. Any thread may `close` it."""

    is_open = False

    def __init__(self, channel: Any, metadata: tuple[tuple[str, str], ...]) -> None:
        batches = (
            ((cygrpc.SendInitialMetadataOperation(metadata, _NO_FLAGS),), _OPENING),
            ((cygrpc.ReceiveInitialMetadataOperation(_NO_FLAGS),), _OPENING),
            ((cygrpc.ReceiveStatusOnClientOperation(_NO_FLAGS),), _STATUS),
        )
        self._call = channel._channel.segregated_call(
            _NO_FLAGS, CONVERSE_PATH.encode(), None, None, metadata, None, batches, None, None
        )
        self._lock = threading.Lock()  # held while a thread takes its events, so for a whole call
        self._ending: Failure | None = None
        self.is_open, self.used_s = True, time.monotonic()

    def is_alive(self) -> bool:
        """A write sent into a stream that is already broken would needlessly have an unknown outcome."""
        with self._lock:
            return self.is_open and self._run(()) is not None and self._ending is None

    def ask(self, request: pb.ConverseRequest) -> list[pb.ConverseReply]:
        """Raises a grpc.RpcError, after which `is_open` tells whether the stream can go on."""
        sending: tuple[Any, ...] = (cygrpc.SendMessageOperation(request.SerializeToString(), _NO_FLAGS),)
        replies: list[pb.ConverseReply] = []
        with self._lock:
            try:
                _deadlines.watch(self, time.monotonic() + request.timeout_s)
                while not replies or replies[-1].more:
                    event = self._run((cygrpc.ReceiveMessageOperation(_NO_FLAGS), *sending))
                    if event is None or (data := event.batch_operations[0].message()) is None:
                        raise self._await_ending()
                    replies.append(pb.ConverseReply.FromString(data))
                    sending = ()
            except BaseException:
                self._discard()
                raise
            finally:
                if not _deadlines.forget(self):
                    self._discard()
        self.used_s = time.monotonic()
        return checked(replies)

    def cancel(self, code: grpc.StatusCode = grpc.StatusCode.CANCELLED, why: str = "closed here") -> None:
        self.is_open = False
        self._call.cancel(code.value[0], why)

    def close(self) -> None:
        self.cancel()
        with self._lock:
            self._discard()

    def __del__(self) -> None:
        """A client or transaction that was dropped must not keep its stream."""
        if self.is_open and not sys.is_finalizing():
            self.close()

    def _run(self, operations: tuple[Any, ...]) -> Any:
        """Their event, or None if the stream is over."""
        if not self._call.operate(operations, _AWAITED):
            return None
        while (event := self._next_event()).tag is not _AWAITED:
            pass
        return event

    def _next_event(self) -> Any:
        event = self._call.next_event()
        if event.tag is _STATUS:
            (status,) = event.batch_operations
            code = _CODES.get(status.code(), grpc.StatusCode.UNKNOWN)
            self._ending = Failure(code, status.details(), status.trailing_metadata())
        return event

    def _await_ending(self) -> Failure:
        while self._ending is None and self._take_event():
            pass
        return self._ending or Failure(grpc.StatusCode.CANCELLED, "closed here")

    def _take_event(self) -> bool:
        """False if none is due. Polling then would crash, and only `operate` tells, by adding one more."""
        if is_due := bool(self._call.operate((), _AWAITED)):
            self._next_event()
            self._next_event()
        return is_due

    def _discard(self) -> None:
        """The core frees a call only when all its events have been taken."""
        self.cancel()
        while self._take_event():
            pass


class _Deadlines:
    """Cancels calls that are late. Its thread sleeps until the earliest deadline that it has been told."""

    def __init__(self) -> None:
        self._end_s_by_call: dict[Conversation, float] = {}
        self._wake_s = math.inf
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None

    def watch(self, call: Conversation, end_s: float) -> None:
        self._end_s_by_call[call] = end_s
        if end_s < self._wake_s:
            with self._changed:
                if not (self._thread and self._thread.is_alive()):
                    self._thread = threading.Thread(target=self._run, name="geolayer-deadlines", daemon=True)
                    self._thread.start()
                self._wake_s = min(self._wake_s, end_s)
                self._changed.notify()

    def forget(self, call: Conversation) -> bool:
        """False if it has been cancelled, or is about to be."""
        return self._end_s_by_call.pop(call, None) is not None

    def _run(self) -> None:
        with self._changed:
            while True:
                while (wait_s := self._wake_s - time.monotonic()) > 0:
                    self._changed.wait(min(wait_s, threading.TIMEOUT_MAX))
                self._wake_s = math.inf  # so that a call that begins during the search reports itself
                self._wake_s = self._cancel_late_calls()

    def _cancel_late_calls(self) -> float:
        """Returns the next deadline."""
        now_s, calls = time.monotonic(), self._end_s_by_call.copy()
        for call, end_s in calls.items():
            if end_s <= now_s and self._end_s_by_call.get(call) == end_s and self.forget(call):
                call.cancel(grpc.StatusCode.DEADLINE_EXCEEDED, "Deadline Exceeded")
        return min((end_s for end_s in calls.values() if end_s > now_s), default=math.inf)


_deadlines: Final = _Deadlines()
