"""Typed internal calls over gRPC (proto/geolayer/proto/internal.proto): declaring and making them."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Final, Generic, Self, TypeVar

import grpc
import msgspec

from geolayer.plumbing.channels import metadata_of, open_channel
from geolayer.plumbing.packing import pack, unpack
from geolayer.plumbing.security import Credentials, Role
from geolayer.plumbing.status_codes import from_failure
from geolayer.proto.internal_pb2 import Packet

Request = TypeVar("Request")
Reply = TypeVar("Reply")

INTERNAL_SERVICE: Final = "geolayer.internal.Internal"


class Empty(msgspec.Struct, frozen=True):
    pass


@dataclass(frozen=True)
class Method(Generic[Request, Reply]):
    """`role` is what a token needs if the method is served on a client port."""

    name: str
    request_type: type[Request]
    reply_type: type[Reply]
    role: Role = "admin"

    @property
    def path(self) -> str:
        return f"/{INTERNAL_SERVICE}/{self.name}"


def to_packet(message: object) -> bytes:
    return Packet(body=pack(message)).SerializeToString()


def from_packet(data: bytes, kind: type[Reply]) -> Reply:
    return unpack(Packet.FromString(data).body, kind)


class PendingCall(Future[Reply]):
    wire_bytes = 0  # the request's and, once it has come, the reply's


class Stream(Generic[Reply]):
    """The replies of a streaming call. Any thread may `cancel` it."""

    def __init__(self, call: Any, reply_type: type[Reply], remote: Remote) -> None:
        self._call, self._reply_type, self._remote = call, reply_type, remote
        self.wire_bytes = 0

    def __iter__(self) -> Iterator[Reply]:
        try:
            for data in self._call:
                self.wire_bytes += len(data)
                yield from_packet(data, self._reply_type)
        except grpc.RpcError as failure:
            raise from_failure(failure, self._remote.address, self._remote.dc) from None
        finally:
            self.cancel()

    def cancel(self) -> None:
        self._call.cancel()


class Remote:
    """Another process. Calls raise `geolayer.Error`, and may be made from any thread."""

    def __init__(self, address: str, credentials: Credentials, dc: str = "", proxy: str = "") -> None:
        self.address, self.dc = address, dc
        self._channel: Any = open_channel(address, credentials, proxy)
        self._metadata = metadata_of(credentials)

    def call(self, method: Method[Request, Reply], request: Request, timeout_s: float | None) -> Reply:
        try:
            data: bytes = self._channel.unary_unary(method.path)(
                to_packet(request), timeout_s, self._metadata
            )
        except grpc.RpcError as failure:
            raise from_failure(failure, self.address, self.dc) from None
        return from_packet(data, method.reply_type)

    def start(
        self, method: Method[Request, Reply], request: Request, timeout_s: float | None
    ) -> PendingCall[Reply]:
        """Like `call`, without waiting. Cancelling the future cancels the call."""
        packet = to_packet(request)
        call = self._channel.unary_unary(method.path).future(packet, timeout_s, self._metadata)
        outcome: PendingCall[Reply] = PendingCall()
        outcome.wire_bytes = len(packet)

        def finish(done: grpc.Future[bytes]) -> None:
            with suppress(InvalidStateError, grpc.FutureCancelledError):
                if failure := done.exception():
                    outcome.set_exception(from_failure(failure, self.address, self.dc))
                else:
                    outcome.wire_bytes += len(done.result())
                    outcome.set_result(from_packet(done.result(), method.reply_type))

        call.add_done_callback(finish)
        outcome.add_done_callback(lambda _: call.cancel())
        return outcome

    def stream(
        self, method: Method[Request, Reply], request: Request, timeout_s: float | None
    ) -> Stream[Reply]:
        call = self._channel.unary_stream(method.path)(to_packet(request), timeout_s, self._metadata)
        return Stream(call, method.reply_type, self)

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
