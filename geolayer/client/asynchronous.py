"""The asyncio client. Its calls mean the same as the blocking client's, which documents them."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import grpc

from geolayer.client.async_calls import AsyncCaller
from geolayer.client.async_transaction import AsyncTransaction, run_until_committed
from geolayer.client.links import Link
from geolayer.client.operations import Delete, Operation, Put, VertexRef, put_request, reference
from geolayer.client.results import Result, WriteResult, results_of, rows_of, write_result_of
from geolayer.client.session import (
    CONNECT_TIMEOUT_S,
    TIMEOUT_S,
    Attempts,
    Consistency,
    Parameters,
    Session,
    Statement,
    query_request,
)
from geolayer.client.transaction_state import TransactionState
from geolayer.plumbing.security import Credentials
from geolayer.plumbing.status_codes import from_failure
from geolayer.plumbing.wire import read_value
from geolayer.proto import graph_pb2 as pb
from geolayer.values import Value, Vertex

T = TypeVar("T")


async def connect_async(
    address: str,
    *,
    ca_file: str | Path | None = None,
    token: str | None = None,
    bookmark: str | None = None,
    failover: bool = True,
) -> AsyncClient:
    """Use as `async with await geolayer.connect_async(address) as db`."""
    client = AsyncClient(Session(address, Credentials.of_client(ca_file, token), bookmark, failover))
    await client._open()
    return client


class AsyncClient:
    """Cancelling a task cancels its call. Give a write a `request_id` to learn its outcome afterwards."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._caller = AsyncCaller(session)
        self._call = self._caller.call

    @property
    def dc(self) -> str:
        return self._session.endpoints[0].dc

    @property
    def bookmark(self) -> str:
        return self._session.bookmark

    async def query(
        self,
        text: str,
        parameters: Parameters = None,
        *,
        consistency: Consistency = "session",
        slo_ms: float | None = None,
        timeout: float = TIMEOUT_S,
        bookmark: str | None = None,
        request_id: str | None = None,
    ) -> Result:
        options = self._session.options(consistency, slo_ms, bookmark)
        return (await self._run([(text, parameters)], options, timeout, request_id))[0]

    async def transaction(
        self,
        statements: Iterable[Statement],
        *,
        consistency: Consistency = "session",
        timeout: float = TIMEOUT_S,
        bookmark: str | None = None,
        request_id: str | None = None,
    ) -> list[Result]:
        return await self._run(
            statements, self._session.options(consistency, None, bookmark), timeout, request_id
        )

    async def begin(
        self,
        *,
        read_only: bool = False,
        consistency: Consistency = "session",
        slo_ms: float | None = None,
        timeout: float | None = None,
        bookmark: str | None = None,
    ) -> AsyncTransaction:
        """Use as `async with await db.begin() as tx`."""
        options = self._session.options(consistency, slo_ms, bookmark)
        return await AsyncTransaction(
            self._caller, TransactionState(self._session, options, read_only, timeout)
        )._open()

    async def run_transaction(
        self,
        work: Callable[[AsyncTransaction], Awaitable[T]],
        *,
        read_only: bool = False,
        consistency: Consistency = "session",
        slo_ms: float | None = None,
        timeout: float = TIMEOUT_S,
        bookmark: str | None = None,
    ) -> T:

        def state_within(timeout_s: float) -> TransactionState:
            options = self._session.options(consistency, slo_ms, bookmark)
            return TransactionState(self._session, options, read_only, timeout_s)

        return await run_until_committed(self._caller, work, state_within, timeout)

    async def stream(
        self,
        text: str,
        parameters: Parameters = None,
        *,
        consistency: Consistency = "session",
        timeout: float = TIMEOUT_S,
    ) -> AsyncIterator[list[Value]]:
        request, may_write = query_request([(text, parameters)], self._session.options(consistency))
        if may_write:
            for row in await self.query(text, parameters, consistency=consistency, timeout=timeout):
                yield row
            return
        attempts = Attempts(self._session, timeout)
        request.prompt_rows = True

        async def start(link: Link[Any]) -> tuple[pb.QueryReply, Any]:
            replies = link.query(request, timeout=attempts.remaining_s, metadata=self._session.metadata)
            return await replies.read(), replies

        reply, replies = await self._caller.retrying(attempts, start)
        try:
            while isinstance(reply, pb.QueryReply):
                self._session.advance(reply.bookmark or reply.summary.bookmark)
                for row in rows_of(reply):
                    yield row
                reply = await replies.read()
        except grpc.RpcError as failure:
            raise from_failure(failure, attempts.endpoint.address) from None
        finally:
            replies.cancel()

    async def get(
        self, vertex: VertexRef, *, consistency: Consistency = "session", timeout: float = TIMEOUT_S
    ) -> Vertex | None:
        return (await self.get_many([vertex], consistency=consistency, timeout=timeout))[0]

    async def get_many(
        self,
        vertices: Iterable[VertexRef],
        *,
        consistency: Consistency = "session",
        timeout: float = TIMEOUT_S,
    ) -> list[Vertex | None]:
        request = pb.GetRequest(vertices=map(reference, vertices), options=self._session.options(consistency))
        reply = await self._call(Attempts(self._session, timeout), "get", request)
        self._session.advance(reply.summary.bookmark)
        return [read_value(vertex) for vertex in reply.vertices]

    async def put(
        self, vertex: VertexRef | None, properties: Mapping[str, Value], *, labels: Sequence[str] = ()
    ) -> int:
        return (await self.write([Put(vertex, properties, labels=labels)])).vertex_ids[0]

    async def delete(self, vertex: VertexRef, *, detach: bool = False) -> None:
        await self.write([Delete(vertex, detach=detach)])

    async def write(
        self, operations: Iterable[Operation], *, timeout: float = TIMEOUT_S, request_id: str | None = None
    ) -> WriteResult:
        request = put_request(operations)
        request.options.CopyFrom(self._session.options())
        result = write_result_of(
            await self._call(Attempts(self._session, timeout, True, request_id), "put", request)
        )
        self._session.advance(result.bookmark)
        return result

    async def resolve(self, request_id: str, *, timeout: float = TIMEOUT_S) -> bool:
        return await self._caller.resolve(Attempts(self._session, timeout), request_id)

    async def close(self) -> None:
        await self._caller.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _open(self) -> None:
        try:
            attempts = Attempts(self._session, CONNECT_TIMEOUT_S)
            self._session.learn(await self._call(attempts, "describe", pb.DescribeRequest()))
        except BaseException:
            await self.close()
            raise

    async def _run(
        self, statements: Iterable[Statement], options: pb.Options, timeout_s: float, request_id: str | None
    ) -> list[Result]:
        request, may_write = query_request(statements, options)
        attempts = Attempts(self._session, timeout_s, may_write, request_id)
        results = results_of(await self._call(attempts, "query", request))
        self._session.advance(results[0].bookmark)
        return results
