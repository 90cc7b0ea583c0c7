"""Typed internal calls over gRPC (proto/geolayer/proto/internal.proto): declaring and making them."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Final, Generic, Self, TypeVar

import grpc
import msgspec

from geolayer.errors import Error, InvalidInput, Unavailable
from geolayer.plumbing.channels import BRISK, Dialling, metadata_of, open_channel
from geolayer.plumbing.packing import pack, unpack
from geolayer.plumbing.security import Credentials, Role
from geolayer.plumbing.status_codes import from_failure, reported_error
from geolayer.proto.internal_pb2 import Packet

Request = TypeVar("Request")
Reply = TypeVar("Reply")

INTERNAL_SERVICE: Final = "geolayer.internal.Internal"
# gRPC waits up to two minutes between failed look-ups of a name, whatever its options; a new channel
# starts afresh.
REDIAL_AFTER_S: Final = 5.0


class Empty(msgspec.Struct, frozen=True):
    pass


class NotServed(InvalidInput):
    """The server does not know the method: it is of another kind or release."""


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
                self._remote.note_reply()
                self.wire_bytes += len(data)
                yield from_packet(data, self._reply_type)
        except grpc.RpcError as failure:
            raise self._remote.note_failure(failure) from None
        finally:
            self.cancel()

    def cancel(self) -> None:
        self._call.cancel()


class Remote:
    """Another process. Calls raise `geolayer.Error`, and may be made from any thread."""

    def __init__(
        self,
        address: str,
        credentials: Credentials,
        dc: str = "",
        proxy: str = "",
        dialling: Dialling = BRISK,
    ) -> None:
        self.address, self.dc, self.dialling = address, dc, dialling
        self._open_channel = partial(open_channel, address, credentials, proxy)
        self._channel: Any = self._open_channel(dialling)
        self._metadata = metadata_of(credentials)
        self._swapping = threading.Lock()  # held only while a channel is opened, which does no I/O
        self._failing_since_s = math.inf
        self._must_redial = self._is_closed = False

    def call(self, method: Method[Request, Reply], request: Request, timeout_s: float | None) -> Reply:
        try:
            data: bytes = self._send(
                lambda channel: channel.unary_unary(method.path), to_packet(request), timeout_s
            )
        except grpc.RpcError as failure:
            raise self.note_failure(failure) from None
        self.note_reply()
        return from_packet(data, method.reply_type)

    def start(
        self, method: Method[Request, Reply], request: Request, timeout_s: float | None
    ) -> PendingCall[Reply]:
        """Like `call`, without waiting. Cancelling the future cancels the call."""
        packet = to_packet(request)
        outcome: PendingCall[Reply] = PendingCall()
        outcome.wire_bytes = len(packet)
        try:
            call = self._send(lambda channel: channel.unary_unary(method.path).future, packet, timeout_s)
        except Unavailable as error:
            outcome.set_exception(error)
            return outcome

        def finish(done: grpc.Future[bytes]) -> None:
            with suppress(InvalidStateError, grpc.FutureCancelledError):
                if failure := done.exception():
                    outcome.set_exception(self.note_failure(failure))
                else:
                    self.note_reply()
                    outcome.wire_bytes += len(done.result())
                    outcome.set_result(from_packet(done.result(), method.reply_type))

        call.add_done_callback(finish)
        outcome.add_done_callback(lambda _: call.cancel())
        return outcome

    def stream(
        self, method: Method[Request, Reply], request: Request, timeout_s: float | None
    ) -> Stream[Reply]:
        call = self._send(lambda channel: channel.unary_stream(method.path), to_packet(request), timeout_s)
        return Stream(call, method.reply_type, self)

    def note_reply(self) -> None:
        self._failing_since_s, self._must_redial = math.inf, False

    def note_failure(self, failure: Any) -> Error:
        """Returns the error that a grpc.RpcError stands for."""
        if reported_error(failure):
            self.note_reply()
        elif failure.code() == grpc.StatusCode.UNAVAILABLE:
            self._failing_since_s = min(self._failing_since_s, time.monotonic())
            self._must_redial = time.monotonic() - self._failing_since_s >= REDIAL_AFTER_S
        error = from_failure(failure, self.address, self.dc)
        return NotServed(str(error)) if failure.code() == grpc.StatusCode.UNIMPLEMENTED else error

    def redial(self) -> None:
        """Look the name up and connect afresh. Calls in progress fail as Unavailable."""
        with self._swapping:
            if self._is_closed:
                return
            old, self._channel = self._channel, self._open_channel(self.dialling)
            self.note_reply()
        # Closing waits for the thread that delivers replies, which may be this one.
        threading.Thread(target=old.close, daemon=True).start()

    def close(self) -> None:
        with self._swapping:
            self._is_closed = True
        self._channel.close()

    def _send(self, stub_of: Callable[[Any], Any], packet: bytes, timeout_s: float | None) -> Any:
        if self._must_redial:
            self.redial()
        try:
            return stub_of(self._channel)(packet, timeout_s, self._metadata)
        except ValueError as error:
            if "closed" not in str(error).lower():
                raise
            raise Unavailable(
                f"the connection to {self.dc or self.address} was closed. Try again.",
                dcs=[self.dc] if self.dc else [],
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
