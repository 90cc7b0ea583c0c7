"""A gRPC server with health, access checks, deadlines and GeoLayer's errors."""

from __future__ import annotations

import gc
import os
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Final, NoReturn

import grpc
from google.protobuf.message import DecodeError

from geolayer.errors import InvalidInput
from geolayer.plumbing.admission import Admission
from geolayer.plumbing.call import Call
from geolayer.plumbing.channels import MESSAGE_BYTES_MAX, SHARED_OPTIONS
from geolayer.plumbing.conversations import Conversation, Conversations
from geolayer.plumbing.guests import GUEST_THREADS, Guests
from geolayer.plumbing.rpc import INTERNAL_SERVICE, Method, Reply, Request, from_packet, to_packet
from geolayer.plumbing.security import Role, Security, split_address
from geolayer.plumbing.status_codes import to_status
from geolayer.plumbing.waits import Waits

# How long a client may keep a call's place without playing its part.
REQUEST_WAIT_S_MAX: Final = 120.0  # for its request to arrive
REPLY_WAIT_S_MAX: Final = 600.0  # for it to take one reply of a stream
OVERDUE_S: Final = 5.0  # the same, beyond the call's deadline
_REFUSING_THREADS: Final = 4  # always free, since a refusal waits for nothing
_COLLECT_EVERY_S: Final = 1.0


class Server:
    """A peer server admits only the cluster's certificates; a client server checks tokens."""

    def __init__(
        self,
        address: str,
        security: Security,
        *,
        for_peers: bool = False,
        calls_max: int = 64,
        request_bytes_max: int = MESSAGE_BYTES_MAX,
        allow_insecure: bool = False,
    ) -> None:
        security.check_bind(address, allow_insecure)
        self._security, self._for_peers = security, for_peers
        self.admission = Admission(calls_max)
        options = [
            *SHARED_OPTIONS,
            ("grpc.so_reuseport", 0),
            ("grpc.max_receive_message_length", request_bytes_max),
            ("grpc.http2.min_ping_interval_without_data_ms", 1_000),
            ("grpc.http2.max_ping_strikes", 0),
            ("grpc.http2.lookahead_bytes", 8 << 20),
            ("grpc.http2.bdp_probe", 0),
        ]
        # gRPC's own limit on calls would count those without a token, and refuse health checks.
        threads = calls_max + GUEST_THREADS + _REFUSING_THREADS
        self._server = grpc.server(
            ThreadPoolExecutor(threads, "peer" if for_peers else "client"), options=options
        )
        self._waits = Waits()
        self._guests = Guests(self._server, self._waits)
        self._public_services: set[str] = set()
        self._conversations: list[Conversations] = []
        self.address = f"{address.rpartition(':')[0]}:{self._bind(address)}"

    def serve(self, method: Method[Request, Reply], handler: Callable[[Request, Call], Reply]) -> None:
        def answer(data: bytes, call: Call) -> bytes:
            return to_packet(handler(from_packet(data, method.request_type), call))

        self._add(INTERNAL_SERVICE, method.name, self._unary(method.role, answer))

    def serve_stream(
        self, method: Method[Request, Reply], handler: Callable[[Request, Call], Iterator[Reply]]
    ) -> None:
        def answer(data: bytes, call: Call) -> Iterator[bytes]:
            return map(to_packet, handler(from_packet(data, method.request_type), call))

        self._add(INTERNAL_SERVICE, method.name, self._streaming(method.role, answer))

    def serve_public(
        self, descriptor: Any, role: Role, request_type: Any, handler: Callable[[Any, Call], Any]
    ) -> None:
        """Serve the method of the public API that has this protobuf `descriptor`."""

        def answer(data: bytes, call: Call) -> bytes:
            return bytes(handler(parsed(request_type, data), call).SerializeToString())

        def answers(data: bytes, call: Call) -> Iterator[bytes]:
            return (reply.SerializeToString() for reply in handler(parsed(request_type, data), call))

        service = descriptor.containing_service.full_name
        self._public_services.add(service)
        served = self._streaming(role, answers) if descriptor.server_streaming else self._unary(role, answer)
        self._add(service, descriptor.name, served)

    def serve_conversations(self, descriptor: Any, role: Role, begin: Callable[[], Conversation]) -> None:
        """Serve a public method whose streams each carry many calls. Those take places in `admission`."""

        def accept(metadata: Any) -> tuple[Conversation, Callable[[Role], None]]:
            authorize = self._authorizer(metadata)
            authorize(role)
            return begin(), authorize

        path = f"/{descriptor.containing_service.full_name}/{descriptor.name}"
        self._conversations.append(Conversations(self._server, path, accept))

    def start(self) -> None:
        self._guests.announce(self._public_services)
        self._server.start()
        self._waits.start()
        for each in self._conversations:
            each.start()

    def stop(self, grace_s: float) -> None:
        self._guests.announce_stop()
        for each in self._conversations:
            each.wind_down()
        stopped = self._server.stop(grace_s)
        while not stopped.wait(_COLLECT_EVERY_S):
            gc.collect()  # gRPC waits for every call to be freed, and a failed one may hang in a cycle
        for each in self._conversations:
            each.stop()
        self._waits.stop()

    # Both kinds are declared to take a stream of requests. gRPC then calls them before the request has
    # arrived, so a caller gets neither a thread nor memory for long until it is admitted.

    def _unary(self, role: Role, answer: Callable[[bytes, Call], bytes]) -> grpc.RpcMethodHandler[Any, Any]:
        def unary(requests: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
            try:
                call = self._begin(context, role)
                with self.admission:
                    return answer(self._request(requests, context), call)
            except Exception as error:
                _abort(context, error)

        return grpc.stream_unary_rpc_method_handler(unary)

    def _streaming(
        self, role: Role, answer: Callable[[bytes, Call], Iterator[bytes]]
    ) -> grpc.RpcMethodHandler[Any, Any]:
        def streaming(requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
            try:
                call = self._begin(context, role)
                with self.admission:
                    for reply in answer(self._request(requests, context), call):
                        wait_s = min(call.budget.remaining_s() + OVERDUE_S, REPLY_WAIT_S_MAX)
                        with self._waits.at_most(wait_s, context):
                            yield reply
            except Exception as error:
                _abort(context, error)

        return grpc.stream_stream_rpc_method_handler(streaming)

    def _request(self, requests: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
        try:
            with self._waits.at_most(REPLY_WAIT_S_MAX if self._for_peers else REQUEST_WAIT_S_MAX, context):
                return next(requests)
        except (StopIteration, grpc.RpcError):
            raise InvalidInput("the call ended before its request had arrived.") from None

    def _add(self, service: str, name: str, handler: grpc.RpcMethodHandler[Any, Any]) -> None:
        self._server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(service, {name: handler})]
        )

    def _bind(self, address: str) -> int:
        host, port = split_address(address)
        own = self._security.credentials
        try:
            # gRPC does not say why it cannot bind, so try a plain socket first.
            socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            ).close()
            if own.key_pem is None or own.certificate_pem is None:
                return self._server.add_insecure_port(address)
            callers_ca = own.ca_pem if self._for_peers else None
            tls = grpc.ssl_server_credentials(
                [(own.key_pem, own.certificate_pem)], callers_ca, self._for_peers
            )
            return self._server.add_secure_port(address, tls)
        except (OSError, RuntimeError) as error:
            raise cannot_listen(address, error) from None

    def _authorizer(self, metadata: Any) -> Callable[[Role], None]:
        if self._for_peers or not self._security.enabled:
            return lambda _needed: None
        header = next((value for key, value in metadata if key == "authorization"), "")
        return partial(self._security.authorize, str(header).removeprefix("Bearer "))

    def _begin(self, context: grpc.ServicerContext, role: Role) -> Call:
        call = Call.within(context.time_remaining(), self._authorizer(context.invocation_metadata()))
        call.authorize(role)
        budget = call.budget
        if not context.add_callback(lambda: setattr(budget, "cancelled", True)):
            budget.cancelled = True
        return call


def parsed(message_type: Any, data: bytes) -> Any:
    try:
        return message_type.FromString(data)
    except DecodeError:
        raise InvalidInput(
            f"the request is not a {message_type.DESCRIPTOR.name}, or is nested too deep. See graph.proto."
        ) from None


def cannot_listen(address: str, error: Exception) -> InvalidInput:
    number = getattr(error, "errno", None) or 0  # a name that does not resolve has a negative one
    cause = os.strerror(number) if number > 0 else getattr(error, "strerror", None) or error
    return InvalidInput(f"cannot listen on {address}: {cause}. Free the port or choose another.")


def _abort(context: grpc.ServicerContext, error: Exception) -> NoReturn:
    code, message, metadata = to_status(error)
    context.set_trailing_metadata(metadata)
    context.abort(code, message)
