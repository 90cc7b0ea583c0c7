"""How the blocking client reaches nodes: on long-lived streams where it can, and trying again if safe."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import grpc

from geolayer.client.conversation import Conversation
from geolayer.client.links import IDLE_STREAMS_MAX, REUSE_WITHIN_S, Link, Links
from geolayer.client.session import Attempts, Session, was_applied
from geolayer.errors import InvalidInput
from geolayer.plumbing.channels import open_channel
from geolayer.proto import graph_pb2 as pb

T = TypeVar("T")


class Caller:
    def __init__(self, session: Session) -> None:
        self.session = session
        self._links: Links[Conversation] = Links(lambda address: open_channel(address, session.credentials))

    def call(self, attempts: Attempts, name: str, request: Any) -> Any:
        """The reply, or for "query" the list of them."""

        def once(link: Link[Conversation]) -> Any:
            if attempts.request_id:
                request.options.request_id = attempts.request_id
            if link.can_converse and name in ("query", "get", "put"):
                stream = self.take_stream(link)
                try:
                    replies = stream.ask(pb.ConverseRequest(timeout_s=attempts.wait_s, **{name: request}))
                    return [each.query for each in replies] if name == "query" else getattr(replies[0], name)
                except grpc.RpcError as failure:
                    if not link.needs_own_call(failure):
                        raise
                finally:
                    self.give_back(link, stream)
            reply = getattr(link, name)(request, attempts.remaining_s, self.session.metadata)
            return list(reply) if name == "query" else reply

        return self.retrying(attempts, once)

    def resolve(self, attempts: Attempts, request_id: str) -> bool:
        reply = self.call(attempts, "resolve", pb.ResolveRequest(request_id=request_id))
        self.session.advance(reply.bookmark)
        return was_applied(request_id, reply)

    def retrying(self, attempts: Attempts, once: Callable[[Link[Conversation]], T]) -> T:
        while True:
            try:
                link = self._links.to(attempts.endpoint.address)
                result = once(link)
            except grpc.RpcError as failure:
                link.note(failure)
                self._close_unused()
                time.sleep(attempts.pause_after(failure))
            except (InvalidInput, ValueError) as error:  # the client was closed meanwhile
                raise attempts.final(InvalidInput(str(error))) from None
            else:
                link.failing_since_s = math.inf
                return result

    def take_stream(self, link: Link[Conversation], preferred: Conversation | None = None) -> Conversation:
        while stream := link.take_idle(preferred):
            if time.monotonic() < stream.used_s + REUSE_WITHIN_S and stream.is_alive():
                return stream
            stream.close()
        return Conversation(link.channel, self.session.metadata)

    def give_back(self, link: Link[Conversation], stream: Conversation) -> None:
        if stream.is_open and len(link.idle) < IDLE_STREAMS_MAX:
            link.idle.append(stream)
        else:
            stream.close()
        if link.is_closed:
            _close_idle(link)

    def close(self) -> None:
        self._links.give_up()
        self._close_unused()

    def _close_unused(self) -> None:
        while link := self._links.take_unused():
            _close_idle(link)
            link.channel.close()


def _close_idle(link: Link[Conversation]) -> None:
    while stream := link.take_idle():
        stream.close()
