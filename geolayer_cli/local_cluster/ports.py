"""Loopback ports that a cluster can keep from one start to the next."""

from __future__ import annotations

import os
import random
import socket
from collections.abc import Collection
from pathlib import Path
from typing import Final

from geolayer.errors import Unavailable
from geolayer.plumbing.security import split_address

_USUAL_PORTS: Final = range(10_000, 32_768)
_EPHEMERAL_RANGE_FILE: Final = Path("/proc/sys/net/ipv4/ip_local_port_range")
_TRIES: Final = 200


def free_addresses(count: int, reserved: Collection[str] = ()) -> list[str]:
    """Consecutive ports at a random place, so that two clusters seldom choose the same ones."""
    ports = _lasting_ports(count)
    for _ in range(_TRIES):
        first = random.SystemRandom().randrange(ports.start, ports.stop - count)
        addresses = [f"127.0.0.1:{port}" for port in range(first, first + count)]
        if not any(address in reserved or why_taken(address) for address in addresses):
            return addresses
    raise Unavailable(f"cannot find {count} free ports in a row on 127.0.0.1. Stop some other servers.")


def why_taken(address: str) -> str | None:
    host, port = split_address(address)
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    return None


def _lasting_ports(count: int) -> range:
    """Those that the kernel never gives to an outgoing connection, which could take one during a restart."""
    try:
        first, last = map(int, _EPHEMERAL_RANGE_FILE.read_text().split())
    except OSError:
        return _USUAL_PORTS
    outside = (range(_USUAL_PORTS.start, first), range(last + 1, 65_536))
    return next((ports for ports in outside if len(ports) > 10 * count), _USUAL_PORTS)
