"""How the asyncio client reaches nodes. blocking_calls.py is its twin."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Final, TypeVar

import grpc

from geolayer.client.links import IDLE_STREAMS_MAX, REUSE_WITHIN_S, Link, Links
from geolayer.client.replies import checked
from geolayer.client.session import Attempts, Session, was_applied
from geolayer.errors import InvalidInput
from geolayer.plumbing.channels import channel_options, tls_of
from geolayer.plumbing.status_codes import ACCEPTED_KEY, Failure
from geolayer.proto import graph_pb2 as pb

T = TypeVar("T")

# When a write to a stream fails, grpc.aio may hide the cause, such as that the request is too large.
_STREAMED_REQUEST_BYTES_MAX: Final = 1 << 20


class AsyncConversation:
    """Carries one call at a time."""

    def __init__(self, call: Any) -> None:
        self._call, self._is_accepted = call, False
        self.used_s = time.monotonic()

    @property
    def is_open(self) -> bool:
        return not self._call.done()

    async def ask(self, request: pb.ConverseRequest) -> list[pb.ConverseReply]:
        """Raises a grpc.RpcError, after which `is_open` tells whether the stream can go on."""
        try:
            async with asyncio.timeout(request.timeout_s):
                replies = await self._exchange(request)
        except BaseException as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise Failure(grpc.StatusCode.DEADLINE_EXCEEDED, "Deadline Exceeded") from None
            raise
        self.used_s = time.monotonic()
        return checked(replies)

    def close(self) -> None:
        self._call.cancel()

    async def _exchange(self, request: pb.ConverseRequest) -> list[pb.ConverseReply]:
        call, replies = self._call, []
        # A stream that was refused must not be written to, or the cause is lost.
        self._is_accepted = self._is_accepted or ACCEPTED_KEY in await call.initial_metadata()
        if self._is_accepted and not call.done():
            with suppress(asyncio.InvalidStateError, grpc.RpcError):
                await call.write(request)
                while isinstance(reply := await call.read(), pb.ConverseReply):
                    replies.append(reply)
                    if not reply.more:
                        return replies
        raise Failure(await call.code(), await call.details(), tuple(await call.trailing_metadata()))


class AsyncCaller:
    def __init__(self, session: Session) -> None:
        self.session = session
        self._links: Links[AsyncConversation] = Links(self._open_channel)

    async def call(self, attempts: Attempts, name: str, request: Any) -> Any:
        """The reply, or for "query" the list of them."""

        async def once(link: Link[AsyncConversation]) -> Any:
            if attempts.request_id:
                request.options.request_id = attempts.request_id
            is_small = name in ("query", "get", "put") and request.ByteSize() <= _STREAMED_REQUEST_BYTES_MAX
            if link.can_converse and is_small:
                stream = self.take_stream(link)
                try:
                    message = pb.ConverseRequest(timeout_s=attempts.wait_s, **{name: request})
                    replies = await stream.ask(message)
                    return [each.query for each in replies] if name == "query" else getattr(replies[0], name)
                except grpc.RpcError as failure:
                    if not link.needs_own_call(failure):
                        raise
                finally:
                    self.give_back(link, stream)
            call = getattr(link, name)(request, timeout=attempts.remaining_s, metadata=self.session.metadata)
            return [reply async for reply in call] if name == "query" else await call

        return await self.retrying(attempts, once)

    async def resolve(self, attempts: Attempts, request_id: str) -> bool:
        reply = await self.call(attempts, "resolve", pb.ResolveRequest(request_id=request_id))
        self.session.advance(reply.bookmark)
        return was_applied(request_id, reply)

    async def retrying(
        self, attempts: Attempts, once: Callable[[Link[AsyncConversation]], Awaitable[T]]
    ) -> T:
        while True:
            try:
                link = self._links.to(attempts.endpoint.address)
                result = await once(link)
            except grpc.RpcError as failure:
                link.note(failure)
                await self._close_unused()
                await asyncio.sleep(attempts.pause_after(failure))
            except (InvalidInput, ValueError) as error:  # the client was closed meanwhile
                raise attempts.final(InvalidInput(str(error))) from None
            else:
                link.failing_since_s = math.inf
                return result

    def take_stream(
        self, link: Link[AsyncConversation], preferred: AsyncConversation | None = None
    ) -> AsyncConversation:
        while stream := link.take_idle(preferred):
            if time.monotonic() < stream.used_s + REUSE_WITHIN_S and stream.is_open:
                return stream
            stream.close()
        return AsyncConversation(link.converse(metadata=self.session.metadata))

    def give_back(self, link: Link[AsyncConversation], stream: AsyncConversation) -> None:
        if stream.is_open and len(link.idle) < IDLE_STREAMS_MAX and not link.is_closed:
            link.idle.append(stream)
        else:
            stream.close()

    async def close(self) -> None:
        self._links.give_up()
        await self._close_unused()

    async def _close_unused(self) -> None:
        while link := self._links.take_unused():
            while stream := link.take_idle():
                stream.close()
            await link.channel.close()

    def _open_channel(self, address: str) -> Any:
        tls, options = tls_of(address, self.session.credentials), channel_options()
        if tls:
            return grpc.aio.secure_channel(address, tls, options)
        return grpc.aio.insecure_channel(address, options)
