"""Keeps a DC's netem queues in line with the emulator's links and with its peers' present addresses."""

from __future__ import annotations

import logging
import os
import socket
import sys
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Final, NoReturn

from geolayer.cluster.topology import Topology
from geolayer.errors import Error
from geolayer.plumbing.rpc import Remote
from geolayer.plumbing.security import Credentials, split_address
from geolayer_wan.links import FOLLOW_LINKS, FOLLOW_S, Links, Shaped
from geolayer_wan.netem import Netem
from geolayer_wan.resolver import Resolver

_log = logging.getLogger(__name__)

_CALL_S_MAX: Final = FOLLOW_S + 2


def run_shaper(topology: Topology, dc: str, wan_control: str, credentials: Credentials) -> NoReturn:
    """Writes a line to standard output once shaping is in force, which the node's start waits for."""
    _, own_port = split_address(topology.dcs[topology.index(dc)].peer_address)
    address_by_peer = {
        peer.name: split_address(peer.peer_address) for peer in topology.dcs if peer.name != dc
    }
    netem = Netem(list(address_by_peer), own_port)
    addresses = PeerAddresses(address_by_peer)
    with Remote(wan_control, credentials) as emulator:
        in_force = None
        while True:
            links = _next_links(emulator, Shaped(dc, in_force)) or Links.of_topology(topology)
            netem.set_links(links.by_peer(dc))
            netem.set_addresses(addresses.refresh())
            if in_force is None:
                with suppress(BrokenPipeError):  # nobody waits for a shaper that was restarted
                    os.write(sys.stdout.fileno(), b"shaping\n")
            if links != in_force:
                _log.info("netem shapes the links", extra={"dc": dc})
            in_force = links


def _next_links(emulator: Remote, shaped: Shaped) -> Links | None:
    """While the emulator is away, the links stay as they are."""
    try:
        return emulator.call(FOLLOW_LINKS, shaped, _CALL_S_MAX)
    except Error:
        time.sleep(FOLLOW_S)
        return shaped.links


class PeerAddresses:
    """A name that does not resolve keeps its last IP address, unless another peer has taken that."""

    def __init__(self, address_by_peer: dict[str, tuple[str, int]]) -> None:
        self._address_by_peer = address_by_peer
        self._resolver = Resolver(socket.AF_INET)
        self._lookups: dict[str, Future[list[str]]] = {}
        self._known: dict[str, tuple[str, int]] = {}

    def refresh(self) -> dict[str, tuple[str, int]]:
        for peer, (host, _) in self._address_by_peer.items():
            if peer not in self._lookups:
                self._lookups[peer] = self._resolver.lookup(host)
        wait(self._lookups.values(), FOLLOW_S)  # slower ones count next time
        for peer in [peer for peer, lookup in self._lookups.items() if lookup.done()]:
            if ips := self._lookups.pop(peer).result():
                address = (min(ips), self._address_by_peer[peer][1])
                self._known = {name: old for name, old in self._known.items() if old != address}
                self._known[peer] = address
        return self._known
