"""A connection's bytes, with or without TLS.

Sockets block and have no timeout, which would cost a poll before every call. The server ends a wait that
lasts too long with `shut`.
"""

from __future__ import annotations

import socket
import ssl
from contextlib import suppress
from typing import Final

from geolayer.errors import InvalidInput
from geolayer.plumbing.security import Security

_RECEIVE_BYTES: Final = 64 << 10


class Transport:
    """For one thread at a time, apart from `shut`. Every call raises OSError once the client has gone."""

    def __init__(self, connected: socket.socket) -> None:
        self._socket = connected
        self._unsent = b""

    def receive(self, flags: int = 0) -> bytes:
        """What has come, which under TLS may be nothing yet."""
        if data := self._socket.recv(_RECEIVE_BYTES, flags):
            return data
        raise ConnectionResetError

    def receive_ready(self) -> bytes:
        try:
            return self.receive(socket.MSG_DONTWAIT)
        except BlockingIOError:
            return b""

    def send(self, data: bytes | bytearray) -> None:
        sealed, unsent, self._unsent = self._sealed(data), self._unsent, b""
        self._socket.sendall(unsent + sealed if unsent else sealed)

    def send_if_room(self, data: bytes) -> None:
        """Never waits. It may drop `data`, but never a part of it."""
        self._unsent = self._unsent or bytes(self._sealed(data))
        with suppress(BlockingIOError):
            self._unsent = self._unsent[self._socket.send(self._unsent, socket.MSG_DONTWAIT) :]

    def shut(self, how: int = socket.SHUT_RDWR) -> None:
        with suppress(OSError):
            self._socket.shutdown(how)

    def close(self) -> None:
        self._socket.close()

    def _sealed(self, data: bytes | bytearray) -> bytes | bytearray:
        return data


class TlsTransport(Transport):
    """TLS in memory, since an SSLSocket cannot be read now with and now without waiting."""

    def __init__(self, connected: socket.socket, context: ssl.SSLContext) -> None:
        super().__init__(connected)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)

    def receive(self, flags: int = 0) -> bytes:
        self._incoming.write(super().receive(flags))
        parts = []
        with suppress(ssl.SSLWantReadError):
            while part := self._tls.read(_RECEIVE_BYTES):  # the first reads do the handshake
                parts.append(part)
            if not parts:
                raise ConnectionResetError
        if self._outgoing.pending and not flags:
            self.send(b"")
        return b"".join(parts)

    def _sealed(self, data: bytes | bytearray) -> bytes:
        if data:
            self._tls.write(data)
        return self._outgoing.read()


def tls_context(security: Security) -> ssl.SSLContext | None:
    if not security.enabled:
        return None
    assert security.certificate_and_key_files
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    certificate, key = security.certificate_and_key_files
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise InvalidInput(
            f"cannot use {certificate} with {key}: {error}. `geolayer certs` makes these files."
        ) from None
    return context
