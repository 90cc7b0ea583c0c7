"""What a node does for `geolayer wan`: it measures its links, and passes changes on to the emulator."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Mapping
from typing import Final

import msgspec

from geolayer.errors import InvalidInput, Unavailable
from geolayer.plumbing.call import Call
from geolayer.plumbing.rpc import Empty, Method, Remote, Reply, Request
from geolayer.plumbing.security import Credentials
from geolayer.plumbing.server import Server
from geolayer_wan.links import CHANGE_LINKS, READ_LINKS

BULK_S_MAX: Final = 60.0
_BLOCK_S: Final = 0.01
_BLOCK_BYTES_MIN, _BLOCK_BYTES_MAX = 1 << 10, 1 << 20
_PING_S_MAX: Final = 5.0


class Probe(msgspec.Struct, frozen=True):
    peer: str
    pings: int = 5
    bulk_s: float = 0.0  # how long to download from the peer; 0 skips it
    expected_mbps: float = 100.0  # only sizes the blocks


class Measurement(msgspec.Struct, frozen=True):
    rtt_ms: float  # the least seen, as anything above it is queueing or a busy processor
    mbps: float | None


class Download(msgspec.Struct, frozen=True):
    block_bytes: int


class Block(msgspec.Struct, frozen=True):
    data: bytes


class Peers(msgspec.Struct, frozen=True):
    names: list[str]


# On the client port.
MEASURE_LINK: Final = Method("MeasureLink", Probe, Measurement)
UNREACHED_PEERS: Final = Method("UnreachedPeers", Peers, Peers)
# On the peer port.
PING: Final = Method("Ping", Empty, Empty)
DOWNLOAD: Final = Method("Download", Download, Block)  # streams until it is cancelled


def serve_probes(
    client_server: Server,
    peer_server: Server,
    peers: Mapping[str, Remote],
    credentials: Credentials,
    relay: str = "",
    wan_control: str = "",
) -> None:
    """`peers` are the node's connections to the other DCs, made with `credentials` through `relay`."""

    def peer_named(name: str) -> Remote:
        if name not in peers:
            raise InvalidInput(f"{name!r} is not a peer of this node. Choose from: {', '.join(peers)}.")
        return peers[name]

    def measure(probe: Probe, _call: Call) -> Measurement:
        # On a connection of its own, so that the cluster's messages do not queue behind the download.
        with Remote(peer_named(probe.peer).address, credentials, probe.peer, relay) as peer:
            return measure_link(peer, probe)

    def unreached(asked: Peers, _call: Call) -> Peers:
        pings = {name: peer_named(name).start(PING, Empty(), _PING_S_MAX) for name in asked.names}
        return Peers([name for name, ping in pings.items() if ping.exception()])

    def pass_on(method: Method[Request, Reply]) -> None:
        def handler(request: Request, call: Call) -> Reply:
            if not wan_control:
                raise InvalidInput("this cluster's links are not emulated, so they cannot be changed.")
            with Remote(wan_control, credentials) as emulator:
                return emulator.call(method, request, call.budget.remaining_s())

        client_server.serve(method, handler)

    serve_echo(peer_server)
    client_server.serve(MEASURE_LINK, measure)
    client_server.serve(UNREACHED_PEERS, unreached)
    pass_on(READ_LINKS)
    pass_on(CHANGE_LINKS)


def serve_echo(peer_server: Server) -> None:
    peer_server.serve(PING, lambda request, _call: request)
    peer_server.serve_stream(DOWNLOAD, _blocks)


def measure_link(peer: Remote, probe: Probe) -> Measurement:
    if not (1 <= probe.pings <= 100 and 0 <= probe.bulk_s <= BULK_S_MAX and 0 < probe.expected_mbps < 1e9):
        raise InvalidInput(f"a probe makes 1 to 100 pings, and downloads for at most {BULK_S_MAX:g} s.")
    _ping_ms(peer)  # connects
    rtt_ms = min(_ping_ms(peer) for _ in range(probe.pings))
    return Measurement(rtt_ms, _download_mbps(peer, probe) if probe.bulk_s else None)


def _ping_ms(peer: Remote) -> float:
    started_s = time.perf_counter()
    peer.call(PING, Empty(), _PING_S_MAX)
    return (time.perf_counter() - started_s) * 1000


def _download_mbps(peer: Remote, probe: Probe) -> float:
    """The rate over the second half of the download, when TCP's slow start is over."""
    block_bytes = min(max(int(probe.expected_mbps * 1e6 / 8 * _BLOCK_S), _BLOCK_BYTES_MIN), _BLOCK_BYTES_MAX)
    arrivals_s: list[float] = []
    stream = peer.stream(DOWNLOAD, Download(block_bytes), probe.bulk_s + 2 * _PING_S_MAX)
    for _ in stream:
        arrivals_s.append(time.perf_counter())
        counted_from = len(arrivals_s) // 2
        if arrivals_s[-1] - arrivals_s[0] >= probe.bulk_s and len(arrivals_s) >= 3:
            stream.cancel()
            blocks = len(arrivals_s) - 1 - counted_from
            return blocks * block_bytes * 8 / 1e6 / (arrivals_s[-1] - arrivals_s[counted_from])
    raise Unavailable(f"the link to {peer.dc} is too slow to measure. Lower its mbps in the topology.")


def _blocks(download: Download, call: Call) -> Iterator[Block]:
    # Random, so that nothing on the way can compress it.
    block = Block(os.urandom(min(max(download.block_bytes, 1), _BLOCK_BYTES_MAX)))
    while not call.budget.cancelled and call.budget.remaining_s() > 0:
        yield block
