"""Listens for Bolt connections, gives each a thread, and watches over them."""

from __future__ import annotations

import itertools
import logging
import resource
import selectors
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Final

from geolayer.errors import Overloaded
from geolayer.plumbing.admission import Admission
from geolayer.plumbing.security import Security, split_address
from geolayer.plumbing.server import cannot_listen
from geolayer_node.bolt import limits
from geolayer_node.bolt.connection import Connection
from geolayer_node.bolt.door import Door
from geolayer_node.bolt.transport import TlsTransport, Transport, tls_context

_log = logging.getLogger(__name__)

_WATCH_PERIOD_S: Final = 0.1
_ABORT_S_MAX: Final = 10.0
# A client whose machine has vanished is noticed after two minutes.
_TCP_KEEP_ALIVE: Final = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}


class BoltServer:
    """With no address, it does nothing."""

    def __init__(self, address: str, security: Security, *, allow_insecure: bool = False) -> None:
        self._listener: socket.socket | None = None
        self._watcher: threading.Thread | None = None
        self._threads: dict[Connection, threading.Thread] = {}  # the watcher's, until it has stopped
        self._ended: deque[Connection] = deque()
        self._numbers = itertools.count(1)
        self._large_messages = Admission(limits.LARGE_MESSAGES_MAX, "large messages")
        self._is_stopping = False
        self.address, self.connections_max = "", _connections_max()
        if address:
            security.check_bind(address, allow_insecure)
            self._tls = tls_context(security)
            self._listener = _listen(address)
            self.address = f"{address.rpartition(':')[0]}:{self._listener.getsockname()[1]}"

    @property
    def connections(self) -> int:
        return len(self._threads) - len(self._ended)

    def start(self, door: Door) -> None:
        if self._listener:
            self._watcher = threading.Thread(
                target=self._watch, args=(self._listener, door), name="bolt", daemon=True
            )
            self._watcher.start()

    def stop(self, grace_s: float) -> None:
        """Statements in progress get `grace_s` to finish. Open transactions roll back."""
        self._is_stopping = True
        if self._listener:
            with suppress(OSError):
                self._listener.shutdown(socket.SHUT_RDWR)  # wakes the watcher, where the system allows it
            if self._watcher:
                self._watcher.join()
            self._listener.close()
        for end, wait_s in ((Connection.end_when_idle, grace_s), (Connection.abort, _ABORT_S_MAX)):
            deadline_s = time.monotonic() + wait_s
            for connection in self._threads:
                end(connection)
            for thread in self._threads.values():
                thread.join(max(deadline_s - time.monotonic(), 0))
        self._close_ended()

    def _watch(self, listener: socket.socket, door: Door) -> None:
        with selectors.DefaultSelector() as selector:
            selector.register(listener, selectors.EVENT_READ)
            watched_s = 0.0
            while not self._is_stopping:
                try:
                    is_called = selector.select(_WATCH_PERIOD_S if self._threads else 1.0)
                    self._close_ended()
                    if (now_s := time.monotonic()) >= watched_s + _WATCH_PERIOD_S:
                        watched_s = now_s
                        for connection in self._threads:
                            connection.watch(now_s)
                    if is_called and not self._is_stopping:
                        with suppress(BlockingIOError, ConnectionError):
                            self._admit(listener.accept()[0], door)
                except Exception as error:  # such as no descriptor or thread to be had
                    if not self._is_stopping:
                        _log.warning("the Bolt port is in trouble", extra={"cause": repr(error)})
                        time.sleep(_WATCH_PERIOD_S)

    def _admit(self, connected: socket.socket, door: Door) -> None:
        excess = len(self._threads) - self.connections_max
        if excess >= limits.REFUSALS_MAX:
            connected.close()
            return
        refusal = None
        if excess >= 0:
            refusal = Overloaded(
                f"the node has as many Bolt connections as it accepts ({self.connections_max}). "
                "Close some, or make the drivers' pools smaller."
            )
        try:
            _tune(connected)
            transport = TlsTransport(connected, self._tls) if self._tls else Transport(connected)
            name = f"bolt-{next(self._numbers)}"
            connection = Connection(transport, door, name, self._large_messages, refusal)
            thread = threading.Thread(target=self._serve, args=(connection,), name=name, daemon=True)
            thread.start()
        except BaseException:
            connected.close()
            raise
        self._threads[connection] = thread

    def _serve(self, connection: Connection) -> None:
        try:
            connection.serve()
        finally:
            connection.abort()
            self._ended.append(connection)

    def _close_ended(self) -> None:
        """Only this thread closes sockets, or it could shut a descriptor that has passed to another file."""
        while self._ended:
            connection = self._ended.popleft()
            connection.close()
            del self._threads[connection]


def _connections_max() -> int:
    """Half of the process's descriptors stay for the store and the peers."""
    files_max, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return limits.CONNECTIONS_MAX if files_max < 0 else min(limits.CONNECTIONS_MAX, files_max // 2)


def _listen(address: str) -> socket.socket:
    host, port = split_address(address)
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=512
        )
    except OSError as error:
        raise cannot_listen(address, error) from None
    listener.setblocking(False)
    return listener


def _tune(connected: socket.socket) -> None:
    connected.setblocking(True)
    connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _TCP_KEEP_ALIVE.items():
        if hasattr(socket, name):
            connected.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
