"""Looks up peers' names afresh each time, since a container may come back at a new address."""

from __future__ import annotations

import socket
import threading
from concurrent.futures import Future


class Resolver:
    """The name of a host that is down may take seconds to fail, and must not hold up the others.

    So each name has its own thread, and callers share a lookup that is under way. Call from one thread.
    """

    def __init__(self, family: socket.AddressFamily = socket.AF_UNSPEC) -> None:
        self._family = family
        self._lookups: dict[str, Future[list[str]]] = {}

    def lookup(self, host: str) -> Future[list[str]]:
        """The host's IP addresses, or none. The future cannot be cancelled."""
        if host not in self._lookups or self._lookups[host].done():
            lookup = self._lookups[host] = Future[list[str]]()
            lookup.set_running_or_notify_cancel()
            threading.Thread(target=lambda: lookup.set_result(self._addresses(host)), daemon=True).start()
        return self._lookups[host]

    def _addresses(self, host: str) -> list[str]:
        try:
            return [
                str(found[4][0]) for found in socket.getaddrinfo(host, 0, self._family, socket.SOCK_STREAM)
            ]
        except (OSError, UnicodeError):
            return []
