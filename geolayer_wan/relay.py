"""An HTTP CONNECT proxy that makes connections between DCs behave like their links.

It has a port for each source DC, and reaches nothing but the other DCs' peer addresses.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from typing import Final, cast

from geolayer.cluster.topology import Topology
from geolayer.plumbing.security import split_address
from geolayer.plumbing.server import cannot_listen
from geolayer_wan.links import Links
from geolayer_wan.resolver import Resolver
from geolayer_wan.tunnel import TunnelEnd
from geolayer_wan.wire import Wire

_log = logging.getLogger(__name__)

REQUEST_BYTES_MAX: Final = 8 << 10
HANDSHAKE_S_MAX: Final = 130.0  # outlasts the longest round trip
_CUT_POLL_S: Final = 0.05


class Relay:
    """Use it from one event loop."""

    def __init__(self, topology: Topology) -> None:
        self._dc_by_address = {dc.peer_address.lower(): dc.name for dc in topology.dcs}
        self._wires = {
            ends: Wire(link)
            for link in Links.of_topology(topology).states
            for ends in (link.between, link.between[::-1])
        }
        self._resolver = Resolver()
        self._servers: list[asyncio.Server] = []
        self._open_ends: set[TunnelEnd] = set()

    async def listen(self, address_by_dc: Mapping[str, str]) -> None:
        loop = asyncio.get_running_loop()
        for dc, address in address_by_dc.items():
            try:
                server = await loop.create_server(partial(_Caller, self, dc), *split_address(address))
            except OSError as error:
                raise cannot_listen(address, error) from None
            self._servers.append(server)

    def set_links(self, links: Links) -> None:
        for link in links.states:
            self._wires[link.between].set_link(link)
            self._wires[link.between[::-1]].set_link(link)
        for end in self._open_ends:
            end.refresh()

    def close(self) -> None:
        for server in self._servers:
            server.close()
        for end in self._open_ends:
            end.abort()

    async def admit(self, caller: _Caller, source: str) -> None:
        try:
            async with asyncio.timeout(HANDSHAKE_S_MAX):
                await self._open_tunnel(caller, source)
        except OSError:  # the peer is down, its name does not resolve, or time ran out
            caller.refuse(HTTPStatus.BAD_GATEWAY)

    async def _open_tunnel(self, caller: _Caller, source: str) -> None:
        address = await caller.target
        target = self._dc_by_address.get(address.lower())
        if target is None or target == source:
            _log.warning("refused a target that is not a peer", extra={"dc": source, "target": address[:100]})
            caller.refuse(HTTPStatus.FORBIDDEN)
            return
        out, back = self._wires[source, target], self._wires[target, source]
        await asyncio.sleep(out.link.rtt_ms / 1000)  # TCP's handshake
        while out.link.cut:
            await asyncio.sleep(_CUT_POLL_S)
        far_transport, callee = await self._dial(*split_address(address))
        if far_transport.is_closing() or caller.transport.is_closing():
            far_transport.abort()
            raise ConnectionResetError
        caller.transport.write(b"HTTP/1.1 200 OK\r\n\r\n")
        near = TunnelEnd(caller.transport, out, self._open_ends)
        far = TunnelEnd(far_transport, back, self._open_ends)
        near.other, far.other = far, near
        for end, early in ((near, caller.received), (far, callee.received)):
            if early:
                end.send(early)
            end.refresh()

    async def _dial(self, host: str, port: int) -> tuple[asyncio.Transport, _Waiting]:
        for ip in await asyncio.wrap_future(self._resolver.lookup(host)):
            with suppress(OSError):
                return await asyncio.get_running_loop().create_connection(_Waiting, ip, port)
        raise ConnectionRefusedError


class _Waiting(asyncio.Protocol):
    """Keeps what a socket says before its tunnel is ready."""

    transport: asyncio.Transport
    received = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.received += data
        if len(self.received) > REQUEST_BYTES_MAX:
            self.transport.pause_reading()


class _Caller(_Waiting):
    """Reads the CONNECT request."""

    def __init__(self, relay: Relay, source: str) -> None:
        self._relay, self._source = relay, source
        self.target: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._admission = asyncio.create_task(self._relay.admit(self, self._source))

    def connection_lost(self, exc: Exception | None) -> None:
        self._admission.cancel()

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self.target.done():
            return
        head, complete, rest = self.received.partition(b"\r\n\r\n")
        words = head.partition(b"\r\n")[0].decode("latin-1").split()
        if len(head) > REQUEST_BYTES_MAX or (complete and (len(words) != 3 or words[0] != "CONNECT")):
            self.refuse(HTTPStatus.BAD_REQUEST)
        elif complete:
            self.received = rest
            self.target.set_result(words[1])

    def refuse(self, status: HTTPStatus) -> None:
        self.transport.write(f"HTTP/1.1 {status.value} {status.phrase}\r\n\r\n".encode())
        self.transport.close()
