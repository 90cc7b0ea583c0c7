"""The blocking client's interactive transactions."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self, TypeVar

import grpc

from geolayer.client.blocking_calls import Caller
from geolayer.client.conversation import Conversation
from geolayer.client.links import Link
from geolayer.client.replies import Refusal
from geolayer.client.results import Result, Stats
from geolayer.client.session import TIMEOUT_S, Attempts, Parameters
from geolayer.client.transaction_state import ROLLBACK_TIMEOUT_S, TransactionState, Tries
from geolayer.errors import Error, OutcomeUnknown
from geolayer.proto import graph_pb2 as pb

T = TypeVar("T")


class Transaction:
    """From `Client.begin`. As a `with` block it commits at the end, or rolls back on an exception.

    A statement that fails in the node ends it. Threads may share it, and their calls take turns.
    """

    def __init__(self, caller: Caller, state: TransactionState, earlier: Transaction | None = None) -> None:
        self._caller, self._state = caller, state
        self._lock = threading.RLock()
        self._link: Link[Conversation]
        self._stream: Conversation | None = None
        # The node keeps a loser's seniority with the stream on which it lost.
        self._last_stream: Conversation | None = earlier._last_stream if earlier else None
        caller.retrying(state.attempts, self._begin)

    @property
    def request_id(self) -> str:
        """For `Client.resolve`, should a commit be interrupted."""
        return self._state.request_id

    @property
    def is_open(self) -> bool:
        return not self._state.ending

    def query(self, text: str, parameters: Parameters = None, *, timeout: float = TIMEOUT_S) -> Result:
        """Run one statement. It sees the transaction's earlier writes, which nobody else does yet."""
        with self._lock:
            return self._state.result_of(self._ask(self._state.query_request(text, parameters), timeout))

    def commit(self, *, timeout: float = TIMEOUT_S) -> Stats | None:
        """If the reply is lost, it asks for the commit's receipt for as long again, and has no stats."""
        with self._lock:
            self._state.check_open()
            try:
                (reply,) = self._ask(pb.ConverseRequest(commit=pb.ConverseRequest.End()), timeout)
            except OutcomeUnknown as unknown:
                self._state.settle(unknown, self._outcome(timeout))
                return None
            stats = self._state.committed(reply)
            self._release()
            return stats

    def rollback(self) -> None:
        """Does nothing if it has ended."""
        with self._lock:
            if self.is_open:
                with suppress(Error):
                    self._ask(pb.ConverseRequest(rollback=pb.ConverseRequest.End()), ROLLBACK_TIMEOUT_S)
                self._state.ending, self._state.may_be_retried = "has been rolled back", False
                self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind:
            self.rollback()
        elif self.is_open or self._state.failure:  # a failure that the block caught must not pass for success
            self.commit()

    def _begin(self, link: Link[Conversation]) -> None:
        stream = self._caller.take_stream(link, self._last_stream)
        try:
            stream.ask(self._state.begin_request(is_retry=stream is self._last_stream))
        except grpc.RpcError as failure:
            self._caller.give_back(link, stream)
            self._state.check_support(failure)
            raise
        self._link, self._stream, self._last_stream = link, stream, stream

    def _ask(self, request: pb.ConverseRequest, timeout_s: float) -> list[pb.ConverseReply]:
        stream, tries = self._stream, Tries(timeout_s)
        assert stream
        may_commit = request.HasField("commit") and stream.is_alive()
        try:
            while True:
                try:
                    request.timeout_s = tries.remaining_s
                    return stream.ask(request)
                except grpc.RpcError as failure:
                    if (pause_s := self._state.pause_after(failure, tries)) is None:
                        raise
                time.sleep(pause_s)
        except grpc.RpcError as failure:
            if isinstance(failure, Refusal):
                stream.close()  # which rolls back
            self._release()
            raise self._state.fail(failure, may_commit=may_commit) from None
        except BaseException:
            self._state.ending = "was interrupted"
            stream.close()
            self._release()
            raise

    def _outcome(self, timeout_s: float) -> bool | Error:
        attempts = Attempts(self._caller.session, timeout_s, is_patient=True)
        try:
            return self._caller.resolve(attempts, self.request_id)
        except Error as error:
            return error

    def _release(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            self._caller.give_back(self._link, stream)


def run_until_committed(
    caller: Caller,
    work: Callable[[Transaction], T],
    state_within: Callable[[float], TransactionState],
    timeout_s: float,
) -> T:
    tries, transaction = Tries(timeout_s), None
    while True:
        state = state_within(tries.remaining_s)
        transaction = Transaction(caller, state, transaction)
        try:
            with transaction:
                return work(transaction)
        except Error:
            if not state.may_be_retried or (pause_s := tries.pause_s()) is None:
                raise
        time.sleep(pause_s)
