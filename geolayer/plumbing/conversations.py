"""The server's side of long-lived streams that carry one call after another.

grpcio's server gives each stream a thread, even while it is idle, and wakes two threads twice for each
call. This module serves one method from a completion queue of its own, through grpcio's binding of the
C core: an idle stream has no thread, and a call is one event, handled by the thread that polled for it.
That binding is not public. Only this module and geolayer/client/conversation.py use it.
"""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, Final, Protocol

import grpc
from grpc._cython import cygrpc  # type: ignore[attr-defined]

from geolayer.errors import Cancelled, Overloaded
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import NO_DEADLINE_S, Call
from geolayer.plumbing.rota import Job, Rota, step_aside
from geolayer.plumbing.security import Role
from geolayer.plumbing.status_codes import ACCEPTED_KEY, BETWEEN_CALLS_KEY, to_status

_log = logging.getLogger(__name__)

STREAMS_MAX: Final = 2048
IDLE_S_MAX: Final = 120.0  # which includes the time that a request takes to arrive
OVERDUE_S: Final = 5.0  # how long after its deadline a call's client may leave a reply unread
_SWEEP_PERIOD_S: Final = 1.0
_NO_FLAGS: Final = 0

Authorize = Callable[[Role], None]


class Conversation(Protocol):
    """What is said on one stream. Its methods are never called at the same time."""

    @property
    def has_state(self) -> bool:
        """Whether its client would lose something if the stream ended now."""

    def answer(self, request: bytes, line: Line) -> bytes | None:
        """Returns the last reply if that is small. Earlier and large ones go by `line.send`."""

    def close(self) -> None: ...


class Line:
    """One stream. Methods that take an event run in the rota's `next_job`, and so never wait."""

    def __init__(self, call: Any, conversation: Conversation, authorize: Authorize) -> None:
        self._call, self.conversation, self._authorize = call, conversation, authorize
        self._lock = threading.Lock()  # held while one batch of operations starts
        self._is_busy = self._is_ending = False
        self._budget: Budget | None = None
        self._give_up_s = math.inf  # on a client that does not read
        self.idle_since_s = time.monotonic()  # infinite during a call, and once it is ending

    def begin_call(self, timeout_s: float) -> Call:
        call = Call.within(timeout_s if timeout_s > 0 else NO_DEADLINE_S, self._authorize)
        self._budget = call.budget
        if self._call is None:
            call.budget.cancelled = True
        return call

    def send(self, reply: bytes) -> None:
        """Waits until the connection has taken it."""
        step_aside()
        sent: SimpleQueue[bool] = SimpleQueue()
        with self._lock:
            if self._call is None:
                raise Cancelled("the caller went away.")
            self._give_up_s = (self._budget.deadline_s if self._budget else time.monotonic()) + OVERDUE_S
            operation = cygrpc.SendMessageOperation(reply, _NO_FLAGS)
            self._call.start_server_batch((operation,), lambda event: sent.put(event.success))
        is_sent, self._give_up_s = sent.get(), math.inf
        if not is_sent:
            raise Cancelled("the caller went away.")

    def listen(self) -> None:
        self._call.start_server_batch((cygrpc.ReceiveMessageOperation(_NO_FLAGS),), self._on_request)

    def end(self, why: str, code: grpc.StatusCode = grpc.StatusCode.UNAVAILABLE) -> None:
        """Now, or after the call in progress."""
        with self._lock:
            if not (self._is_ending or self._is_busy):
                self._send_status(code, why)
            self._is_ending = True

    def sweep(self, now_s: float) -> None:
        if now_s > self._give_up_s:
            self._cancel()
        elif now_s > self.idle_since_s + IDLE_S_MAX:
            self.end(f"the stream was idle for {IDLE_S_MAX:g} s")

    def on_closed(self) -> Job | None:
        with self._lock:
            self._call, self._is_ending = None, True  # the server cannot stop while anything holds a call
            if self._budget:
                self._budget.cancelled = True
            return None if self._is_busy else self.conversation.close

    def _on_request(self, event: Any) -> Job | None:
        if (request := event.batch_operations[0].message()) is None:
            self.end("", grpc.StatusCode.OK)
            return None
        with self._lock:
            if self._is_ending:
                return None
            self._is_busy, self.idle_since_s = True, math.inf
        return partial(self._answer, request)

    def _answer(self, request: bytes) -> None:
        reply = None
        try:
            reply = self.conversation.answer(request, self)
        except BaseException:
            self._cancel()  # how far the call got is unknown, and only a broken stream says so
            raise
        finally:
            self._finish_call(reply)

    def _finish_call(self, reply: bytes | None) -> None:
        sending = () if reply is None else (cygrpc.SendMessageOperation(reply, _NO_FLAGS),)
        with self._lock:
            self._is_busy, self._budget = False, None
            if self._call is not None:
                if self._is_ending:
                    self._send_status(grpc.StatusCode.UNAVAILABLE, "the server is stopping", sending)
                else:
                    self.idle_since_s = time.monotonic()
                    receiving = cygrpc.ReceiveMessageOperation(_NO_FLAGS)
                    self._call.start_server_batch((receiving, *sending), self._on_request)
                return
        self.conversation.close()

    def _cancel(self) -> None:
        if call := self._call:
            call.cancel()

    def _send_status(self, code: grpc.StatusCode, why: str, before: Sequence[Any] = ()) -> None:
        self.idle_since_s, self._give_up_s = math.inf, time.monotonic() + OVERDUE_S
        self._call.start_server_batch((*before, _status(code, why)), _ignore)


class Conversations:
    """`accept` gets a new stream's metadata, and may refuse it with an `Error`."""

    def __init__(
        self, server: Any, path: str, accept: Callable[[Any], tuple[Conversation, Authorize]]
    ) -> None:
        self._core, self._path, self._accept = server._cy_server, path, accept
        self._events = cygrpc.CompletionQueue()
        self._core.register_completion_queue(self._events)
        self._core.register_method(path)
        self._lines: set[Line] = set()
        self._rota = Rota(self._next_job, "conversation")
        self._sweep_s = 0.0
        self._is_started = self._is_winding_down = False

    def start(self) -> None:
        self._is_started = True
        self._await_stream()
        self._rota.start()

    def wind_down(self) -> None:
        """Ends each stream as soon as it has no call in progress."""
        self._is_winding_down = True
        for line in self._lines.copy():
            line.end("the server is stopping")

    def stop(self) -> None:
        """After the server has stopped."""
        if self._is_started:
            self._is_started = False
            self._events.shutdown()
            self._rota.join()

    def _next_job(self) -> Job | None:
        while True:
            if (now_s := time.monotonic()) > self._sweep_s:
                self._sweep_s = now_s + _SWEEP_PERIOD_S
                for line in self._lines:
                    line.sweep(now_s)
            event = self._events.poll(time.time() + _SWEEP_PERIOD_S)
            if event.tag is None:
                if not self._is_started:
                    return None
            elif job := _handle(event):
                return job
            del event  # it may hold a call

    def _await_stream(self) -> None:
        with suppress(ValueError):  # the server is stopping
            self._core.request_registered_call(self._events, self._events, self._path, self._on_stream)

    def _on_stream(self, event: Any) -> None:
        if not event.success:
            return
        self._await_stream()
        call, closing = event.call, cygrpc.ReceiveCloseOnServerOperation(_NO_FLAGS)
        try:
            conversation, authorize = self._accept(event.invocation_metadata)
            self._make_room()
        except Exception as error:
            opening = cygrpc.SendInitialMetadataOperation((), _NO_FLAGS)
            call.start_server_batch((opening, closing, _status(*to_status(error))), _ignore)
            return
        line = Line(call, conversation, authorize)
        opening = cygrpc.SendInitialMetadataOperation(((ACCEPTED_KEY, "1"),), _NO_FLAGS)
        call.start_server_batch((opening,), _ignore)
        call.start_server_batch((closing,), partial(self._on_closed, line))
        line.listen()
        self._lines.add(line)
        if self._is_winding_down:
            line.end("the server is stopping")

    def _on_closed(self, line: Line, _event: Any) -> Job | None:
        self._lines.discard(line)
        return line.on_closed()

    def _make_room(self) -> None:
        """Ends the stream that has been idle for longest. Its client opens another when it needs one."""
        if len(self._lines) < STREAMS_MAX:
            return
        idle = [
            line for line in self._lines if line.idle_since_s < math.inf and not line.conversation.has_state
        ]
        # Those told to end stay until they have, so a flood of new streams needs a bound of its own.
        if not idle or len(self._lines) >= 2 * STREAMS_MAX:
            raise Overloaded(f"the server's {STREAMS_MAX:,} streams are all in use. Try again shortly.")
        min(idle, key=lambda line: line.idle_since_s).end("the stream made room for another")


def _handle(event: Any) -> Job | None:
    try:
        job: Job | None = event.tag(event)
    except Exception:  # the other streams must go on
        _log.exception("a stream failed unexpectedly")
        return None
    return job


def _status(code: grpc.StatusCode, message: str, metadata: Sequence[tuple[str, bytes]] = ()) -> Any:
    trailing = (*metadata, (BETWEEN_CALLS_KEY, "1"))
    return cygrpc.SendStatusFromServerOperation(trailing, code.value[0], message.encode(), _NO_FLAGS)


def _ignore(_event: Any) -> None:
    pass
