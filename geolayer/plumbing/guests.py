"""Health checks and reflection. They need no token, so they get a few places of their own."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Final

import grpc
from grpc_health.v1 import health, health_pb2
from grpc_reflection.v1alpha import reflection, reflection_pb2

from geolayer.errors import Overloaded
from geolayer.plumbing.admission import Admission
from geolayer.plumbing.waits import Waits

PLACES: Final = 16  # for health calls, and as many for reflection
GUEST_THREADS: Final = 2 * PLACES
STAY_S_MAX: Final = 60.0
WATCHES_MAX: Final = 1024  # once begun, they need no thread


class _Places:
    """A newcomer turns out whoever has stayed longest, so those who idle cannot keep anyone out."""

    def __init__(self, waits: Waits) -> None:
        self._waits = waits
        self._lock = threading.Lock()  # held for a few dictionary operations
        self._calls: dict[grpc.ServicerContext, None] = {}

    @contextmanager
    def held_by(self, call: grpc.ServicerContext) -> Iterator[None]:
        with self._lock:
            self._calls[call] = None
            if len(self._calls) > PLACES:
                del self._calls[oldest := next(iter(self._calls))]
                oldest.cancel()
                del oldest
        try:
            with self._waits.at_most(STAY_S_MAX, call):
                yield
        finally:
            with self._lock:
                self._calls.pop(call, None)


class Guests:
    def __init__(self, server: grpc.Server, waits: Waits) -> None:
        self._server = server
        self._for_health, self._for_reflection = _Places(waits), _Places(waits)
        # Apart, because a servicer holds its lock while it writes to a watcher.
        self._checks, self._watches = health.HealthServicer(), health.HealthServicer()
        self._watchers = Admission(WATCHES_MAX, "health watches")

    def announce(self, services: Iterable[str]) -> None:
        """Call once, before the server starts."""
        names = sorted({*services, health.SERVICE_NAME, reflection.SERVICE_NAME})
        for name in names:
            for servicer in (self._checks, self._watches):
                servicer.set(name, health_pb2.HealthCheckResponse.SERVING)
        self._serve_health()
        self._serve_reflection(names)

    def announce_stop(self) -> None:
        self._checks.enter_graceful_shutdown()
        # A watcher that does not read must not delay the stop.
        threading.Thread(target=self._watches.enter_graceful_shutdown, daemon=True).start()

    def _serve_health(self) -> None:
        def check(requests: Iterator[Any], call: grpc.ServicerContext) -> Any:
            with self._for_health.held_by(call):
                return self._checks.Check(_first(requests, call), call)

        def watch(requests: Iterator[Any], call: grpc.ServicerContext, send: Callable[[Any], None]) -> Any:
            with self._for_health.held_by(call):
                request = _first(requests, call)
                try:
                    self._watchers.enter()
                except Overloaded as error:
                    call.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, str(error))
                if not call.add_callback(self._watchers.leave):
                    self._watchers.leave()
                    return
                self._watches.Watch(request, call, send)

        watch.experimental_non_blocking = True  # type: ignore[attr-defined]
        codec = health_pb2.HealthCheckRequest.FromString, health_pb2.HealthCheckResponse.SerializeToString
        self._add(
            health.SERVICE_NAME,
            Check=grpc.stream_unary_rpc_method_handler(check, *codec),
            Watch=grpc.stream_stream_rpc_method_handler(watch, *codec),
        )

    def _serve_reflection(self, names: list[str]) -> None:
        servicer = reflection.ReflectionServicer(names)

        def reflect(requests: Iterator[Any], call: grpc.ServicerContext) -> Iterator[Any]:
            with self._for_reflection.held_by(call):
                yield from servicer.ServerReflectionInfo(requests, call)

        handler = grpc.stream_stream_rpc_method_handler(
            reflect,
            reflection_pb2.ServerReflectionRequest.FromString,
            reflection_pb2.ServerReflectionResponse.SerializeToString,
        )
        self._add(reflection.SERVICE_NAME, ServerReflectionInfo=handler)

    def _add(self, service: str, **handlers: grpc.RpcMethodHandler[Any, Any]) -> None:
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, handlers)])


def _first(requests: Iterator[Any], call: grpc.ServicerContext) -> Any:
    """gRPC would wait for a unary call's request itself, on a thread, and for ever."""
    if (request := next(requests, None)) is None:
        call.abort(grpc.StatusCode.INVALID_ARGUMENT, "the call has no request.")
    return request
