"""A client's channel to each node that it has called, with the streams that are idle on it."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final, Generic, TypeVar

import grpc

from geolayer.client.replies import could_not_connect
from geolayer.errors import InvalidInput
from geolayer.plumbing.status_codes import ended_between_calls
from geolayer.proto import graph_pb2 as pb

Stream = TypeVar("Stream")

IDLE_STREAMS_MAX: Final = 64
REUSE_WITHIN_S: Final = 60.0  # well before the node ends an idle stream
# gRPC waits up to two minutes before it looks a name up again, and only a new channel starts afresh.
_REDIAL_AFTER_S: Final = 5.0


class Link(Generic[Stream]):
    """The public calls on one channel, blocking or asyncio."""

    def __init__(self, channel: Any) -> None:
        self.channel = channel
        self.idle: deque[Stream] = deque()  # the last used is the last
        self.can_converse, self.is_closed = True, False  # an older node cannot
        self.failing_since_s = math.inf

        def bind(shape: Any, name: str, request: Any, reply: Any) -> Any:
            return shape(f"/geolayer.v1.Graph/{name}", request.SerializeToString, reply.FromString)

        self.converse = bind(channel.stream_stream, "Converse", pb.ConverseRequest, pb.ConverseReply)
        self.query = bind(channel.unary_stream, "Query", pb.QueryRequest, pb.QueryReply)
        self.get = bind(channel.unary_unary, "Get", pb.GetRequest, pb.GetReply)
        self.put = bind(channel.unary_unary, "Put", pb.PutRequest, pb.WriteReply)
        self.resolve = bind(channel.unary_unary, "Resolve", pb.ResolveRequest, pb.ResolveReply)
        self.describe = bind(channel.unary_unary, "Describe", pb.DescribeRequest, pb.DescribeReply)

    def take_idle(self, preferred: Stream | None = None) -> Stream | None:
        if preferred:
            with suppress(ValueError, IndexError):  # another thread has taken it, or is changing the queue
                self.idle.remove(preferred)
                return preferred
        try:
            return self.idle.pop()
        except IndexError:
            return None

    def needs_own_call(self, failure: Any) -> bool:
        """Whether the stream failed and not the call, which can go as an RPC of its own at once."""
        if failure.code() == grpc.StatusCode.UNIMPLEMENTED:
            self.can_converse = False
            return True
        return ended_between_calls(failure)

    def note(self, failure: Any) -> None:
        if could_not_connect(failure):
            self.failing_since_s = min(self.failing_since_s, time.monotonic())
            self.can_converse = True  # it may come back upgraded
        else:
            self.failing_since_s = math.inf


class Links(Generic[Stream]):
    def __init__(self, open_channel: Callable[[str], Any]) -> None:
        self._open_channel = open_channel
        self._lock = threading.Lock()  # held while a channel is made, which does not connect it
        self._by_address: dict[str, Link[Stream]] = {}
        self._replaced: dict[str, Link[Stream]] = {}  # other threads may have been about to use these
        self._is_closed = False
        self.unused: deque[Link[Stream]] = deque()  # for the owner to close

    def to(self, address: str) -> Link[Stream]:
        link = self._by_address.get(address)
        if link and time.monotonic() < link.failing_since_s + _REDIAL_AFTER_S:
            return link
        with self._lock:
            if self._is_closed:
                raise InvalidInput("this client has been closed. Connect again.")
            if self._by_address.get(address) is link:
                self._by_address[address] = Link(self._open_channel(address))
                if link:
                    if earlier := self._replaced.get(address):
                        self.unused.append(earlier)
                    self._replaced[address] = link
            return self._by_address[address]

    def give_up(self) -> None:
        """Makes all of them `unused`."""
        with self._lock:
            self._is_closed = True
            self.unused += [*self._by_address.values(), *self._replaced.values()]
            self._by_address, self._replaced = {}, {}

    def take_unused(self) -> Link[Stream] | None:
        try:
            link = self.unused.pop()
        except IndexError:
            return None
        link.is_closed = True
        return link
