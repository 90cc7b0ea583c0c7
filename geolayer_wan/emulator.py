"""The process that owns a cluster's emulated links. It runs the relay, and netem shapers follow it."""

from __future__ import annotations

import asyncio
import logging
import signal
import threading
import time
from collections.abc import Callable, Mapping
from typing import Final

import msgspec

from geolayer.cluster.topology import DCS_MAX, Topology
from geolayer.errors import Unavailable
from geolayer.plumbing.security import Security
from geolayer.plumbing.server import Server
from geolayer_wan.links import CHANGE_LINKS, FOLLOW_LINKS, FOLLOW_S, READ_LINKS, LinkChange, Links, Shaped
from geolayer_wan.relay import Relay

_log = logging.getLogger(__name__)

_SHAPER_GONE_S: Final = 5.0
_APPLY_S_MAX: Final = 8.0


class LinkTable:
    """The links, which `apply` puts in force in the relay. Any thread may call it."""

    def __init__(self, topology: Topology, apply: Callable[[Links], None]) -> None:
        self.links = Links.of_topology(topology)
        self._topology, self._apply = topology, apply
        self._news = threading.Condition()
        self._one_change = threading.Lock()
        self._reports: dict[str, tuple[float, Links | None]] = {}  # each shaper's latest, with its time

    def change(self, change: LinkChange) -> Links:
        """Returns once the change is in force in the relay and at every running shaper."""
        with self._one_change, self._news:
            self.links = self.links.changed(change, self._topology)
            self._apply(self.links)
            _log.info("links changed", extra=msgspec.structs.asdict(change))
            self._news.notify_all()
            deadline_s = time.monotonic() + _APPLY_S_MAX
            while behind := self._shapers_behind():
                if time.monotonic() > deadline_s:
                    raise Unavailable(
                        f"the change is not yet in force at {', '.join(behind)}. See the log there.",
                        dcs=behind,
                    )
                self._news.wait(FOLLOW_S)
            return self.links

    def follow(self, shaped: Shaped) -> Links:
        self._topology.index(shaped.dc)
        with self._news:
            self._reports[shaped.dc] = (time.monotonic(), shaped.links)
            self._news.notify_all()
            self._news.wait_for(lambda: self.links != shaped.links, FOLLOW_S)
            return self.links

    def _shapers_behind(self) -> list[str]:
        since_s = time.monotonic() - _SHAPER_GONE_S
        return [dc for dc, (at_s, links) in self._reports.items() if at_s > since_s and links != self.links]


def serve_links(server: Server, table: LinkTable) -> None:
    server.serve(READ_LINKS, lambda _request, _call: table.links)
    server.serve(CHANGE_LINKS, lambda change, _call: table.change(change))
    server.serve(FOLLOW_LINKS, lambda shaped, _call: table.follow(shaped))


async def run_emulator(
    topology: Topology,
    control_address: str,
    relay_address_by_dc: Mapping[str, str],
    security: Security,
    allow_insecure: bool,
) -> None:
    """Runs until SIGTERM or SIGINT."""
    loop, relay, stopping = asyncio.get_running_loop(), Relay(topology), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)
    for address in relay_address_by_dc.values():
        security.check_bind(address, allow_insecure)
    server = Server(
        control_address, security, for_peers=True, calls_max=DCS_MAX + 16, allow_insecure=allow_insecure
    )

    async def set_links(links: Links) -> None:
        relay.set_links(links)

    def apply(links: Links) -> None:
        asyncio.run_coroutine_threadsafe(set_links(links), loop).result()

    serve_links(server, LinkTable(topology, apply))
    await relay.listen(relay_address_by_dc)
    server.start()
    _log.info("the link emulator is serving", extra={"address": server.address})
    await stopping.wait()
    await asyncio.to_thread(server.stop, FOLLOW_S)
    relay.close()
