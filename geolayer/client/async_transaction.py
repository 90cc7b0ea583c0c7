"""The asyncio client's interactive transactions. blocking_transaction.py documents their calls."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Self, TypeVar

import grpc

from geolayer.client.async_calls import AsyncCaller, AsyncConversation
from geolayer.client.links import Link
from geolayer.client.replies import Refusal
from geolayer.client.results import Result, Stats
from geolayer.client.session import TIMEOUT_S, Attempts, Parameters
from geolayer.client.transaction_state import ROLLBACK_TIMEOUT_S, TransactionState, Tries
from geolayer.errors import Error, OutcomeUnknown
from geolayer.proto import graph_pb2 as pb

T = TypeVar("T")


class AsyncTransaction:
    """From `AsyncClient.begin`. Cancelling a task during one of its statements rolls it back."""

    def __init__(
        self, caller: AsyncCaller, state: TransactionState, earlier: AsyncTransaction | None = None
    ) -> None:
        self._caller, self._state = caller, state
        self._lock = asyncio.Lock()
        self._link: Link[AsyncConversation]
        self._stream: AsyncConversation | None = None
        # The node keeps a loser's seniority with the stream on which it lost.
        self._last_stream: AsyncConversation | None = earlier._last_stream if earlier else None

    @property
    def request_id(self) -> str:
        return self._state.request_id

    @property
    def is_open(self) -> bool:
        return not self._state.ending

    async def query(self, text: str, parameters: Parameters = None, *, timeout: float = TIMEOUT_S) -> Result:
        async with self._lock:
            return self._state.result_of(
                await self._ask(self._state.query_request(text, parameters), timeout)
            )

    async def commit(self, *, timeout: float = TIMEOUT_S) -> Stats | None:
        async with self._lock:
            self._state.check_open()
            try:
                (reply,) = await self._ask(pb.ConverseRequest(commit=pb.ConverseRequest.End()), timeout)
            except OutcomeUnknown as unknown:
                self._state.settle(unknown, await self._outcome(timeout))
                return None
            stats = self._state.committed(reply)
            self._release()
            return stats

    async def rollback(self) -> None:
        async with self._lock:
            if self.is_open:
                with suppress(Error):
                    await self._ask(pb.ConverseRequest(rollback=pb.ConverseRequest.End()), ROLLBACK_TIMEOUT_S)
                self._state.ending, self._state.may_be_retried = "has been rolled back", False
                self._release()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind:
            await self.rollback()
        elif self.is_open or self._state.failure:  # a failure that the block caught must not pass for success
            await self.commit()

    async def _open(self) -> Self:
        await self._caller.retrying(self._state.attempts, self._begin)
        return self

    async def _begin(self, link: Link[AsyncConversation]) -> None:
        stream = self._caller.take_stream(link, self._last_stream)
        try:
            await stream.ask(self._state.begin_request(is_retry=stream is self._last_stream))
        except grpc.RpcError as failure:
            self._caller.give_back(link, stream)
            self._state.check_support(failure)
            raise
        self._link, self._stream, self._last_stream = link, stream, stream

    async def _ask(self, request: pb.ConverseRequest, timeout_s: float) -> list[pb.ConverseReply]:
        stream, tries = self._stream, Tries(timeout_s)
        assert stream
        may_commit = request.HasField("commit") and stream.is_open
        try:
            while True:
                try:
                    request.timeout_s = tries.remaining_s
                    return await stream.ask(request)
                except grpc.RpcError as failure:
                    if (pause_s := self._state.pause_after(failure, tries)) is None:
                        raise
                await asyncio.sleep(pause_s)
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

    async def _outcome(self, timeout_s: float) -> bool | Error:
        attempts = Attempts(self._caller.session, timeout_s, is_patient=True)
        try:
            return await self._caller.resolve(attempts, self.request_id)
        except Error as error:
            return error

    def _release(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            self._caller.give_back(self._link, stream)


async def run_until_committed(
    caller: AsyncCaller,
    work: Callable[[AsyncTransaction], Awaitable[T]],
    state_within: Callable[[float], TransactionState],
    timeout_s: float,
) -> T:
    tries, transaction = Tries(timeout_s), None
    while True:
        state = state_within(tries.remaining_s)
        transaction = await AsyncTransaction(caller, state, transaction)._open()
        try:
            async with transaction:
                return await work(transaction)
        except Error:
            if not state.may_be_retried or (pause_s := tries.pause_s()) is None:
                raise
        await asyncio.sleep(pause_s)
