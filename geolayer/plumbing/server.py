"""A gRPC server with health, access checks, deadlines and GeoLayer's errors."""

from __future__ import annotations

import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Final, NoReturn

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from geolayer.errors import Error, InvalidInput
from geolayer.plumbing.admission import Admission
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import NO_DEADLINE_S, Call
from geolayer.plumbing.channels import MESSAGE_BYTES_MAX, SHARED_OPTIONS
from geolayer.plumbing.rpc import INTERNAL_SERVICE, Method, Reply, Request, from_packet, to_packet
from geolayer.plumbing.security import Role, Security, split_address
from geolayer.plumbing.status_codes import to_status

_log = logging.getLogger(__name__)

OVERDUE_S: Final = 5.0
# The server gives up a little before the caller does, so that the caller hears the cause.
_REPLY_MARGIN_SHARE: Final = 0.1
_REPLY_MARGIN_S_MAX: Final = 0.5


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
        pool = ThreadPoolExecutor(calls_max, "peer" if for_peers else "client")
        self._server = grpc.server(pool, options=options, maximum_concurrent_rpcs=calls_max)
        self._public_streams: dict[grpc.ServicerContext, Budget] = {}
        self._stopped = threading.Event()
        self._health = health.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        self._public_services = {health.SERVICE_NAME, reflection.SERVICE_NAME}
        self.address = f"{address.rpartition(':')[0]}:{self._bind(address)}"

    def serve(self, method: Method[Request, Reply], handler: Callable[[Request, Call], Reply]) -> None:
        def unary(data: bytes, context: grpc.ServicerContext) -> bytes:
            try:
                call = self._begin(context, method.role)
                return to_packet(handler(from_packet(data, method.request_type), call))
            except Exception as error:
                _abort(context, error)

        self._add(INTERNAL_SERVICE, method.name, grpc.unary_unary_rpc_method_handler(unary))

    def serve_stream(
        self, method: Method[Request, Reply], handler: Callable[[Request, Call], Iterator[Reply]]
    ) -> None:
        def streaming(data: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
            try:
                call = self._begin(context, method.role)
                for reply in handler(from_packet(data, method.request_type), call):
                    yield to_packet(reply)
            except Exception as error:
                _abort(context, error)

        self._add(INTERNAL_SERVICE, method.name, grpc.unary_stream_rpc_method_handler(streaming))

    def serve_public(
        self, descriptor: Any, role: Role, request_type: Any, handler: Callable[[Any, Call], Any]
    ) -> None:
        """Serve the method of the public API that has this protobuf `descriptor`."""

        def unary(request: Any, context: grpc.ServicerContext) -> bytes:
            try:
                return bytes(handler(request, self._begin(context, role)).SerializeToString())
            except Exception as error:
                _abort(context, error)

        def streaming(request: Any, context: grpc.ServicerContext) -> Iterator[bytes]:
            try:
                call = self._begin(context, role)
                self._public_streams[context] = call.budget
                if not context.add_callback(lambda: self._forget_stream(context)):
                    self._forget_stream(context)
                for reply in handler(request, call):
                    yield reply.SerializeToString()
            except Exception as error:
                _abort(context, error)

        service = descriptor.containing_service.full_name
        self._public_services.add(service)
        if descriptor.server_streaming:
            self._add(
                service,
                descriptor.name,
                grpc.unary_stream_rpc_method_handler(streaming, request_type.FromString),
            )
        else:
            self._add(
                service, descriptor.name, grpc.unary_unary_rpc_method_handler(unary, request_type.FromString)
            )

    def start(self) -> None:
        reflection.enable_server_reflection(sorted(self._public_services), self._server)
        for service in self._public_services:
            self._health.set(service, health_pb2.HealthCheckResponse.SERVING)
        self._server.start()
        threading.Thread(target=self._end_overdue_streams, daemon=True).start()

    def stop(self, grace_s: float) -> None:
        self._health.enter_graceful_shutdown()
        self._server.stop(grace_s).wait()
        self._stopped.set()

    def _forget_stream(self, context: grpc.ServicerContext) -> None:
        self._public_streams.pop(context, None)

    def _end_overdue_streams(self) -> None:
        """A client that sets no deadline and stops reading would otherwise keep its thread for ever."""
        while not self._stopped.wait(1):
            for context, budget in list(self._public_streams.items()):
                if budget.remaining_s() < -OVERDUE_S:
                    context.cancel()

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

    def _begin(self, context: grpc.ServicerContext, role: Role) -> Call:
        def authorize(needed: Role) -> None:
            if self._security.enabled and not self._for_peers:
                header = next(
                    (value for key, value in context.invocation_metadata() if key == "authorization"), ""
                )
                self._security.authorize(str(header).removeprefix("Bearer "), needed)

        authorize(role)
        remaining_s = min(context.time_remaining(), NO_DEADLINE_S)
        budget = Budget.of_seconds(remaining_s - min(remaining_s * _REPLY_MARGIN_SHARE, _REPLY_MARGIN_S_MAX))
        if not context.add_callback(lambda: setattr(budget, "cancelled", True)):
            budget.cancelled = True
        return Call(budget, authorize)


def cannot_listen(address: str, error: Exception) -> InvalidInput:
    number = getattr(error, "errno", None) or 0  # a name that does not resolve has a negative one
    cause = os.strerror(number) if number > 0 else getattr(error, "strerror", None) or error
    return InvalidInput(f"cannot listen on {address}: {cause}. Free the port or choose another.")


def _abort(context: grpc.ServicerContext, error: Exception) -> NoReturn:
    if not isinstance(error, Error):
        _log.error("a call failed unexpectedly", exc_info=error)
        error = Error(f"internal error ({type(error).__name__}: {error}). The server's log has the details.")
    code, message, metadata = to_status(error)
    context.set_trailing_metadata(metadata)
    context.abort(code, message)
