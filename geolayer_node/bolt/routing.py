"""Routing tables that keep a client in one DC.

A driver spreads its work over all the addresses of a table, so a table names one node for all of it.
It may ask any of the routers for the next one, so a client's DC is told by its URL, not by whom it asks.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any, Final, NamedTuple

from geolayer.cluster.topology import DataCentre, Topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.security import split_address

DEFAULT_PORT: Final = 7687
LONG_TTL_S: Final = 86_400  # a failure makes a driver ask sooner, and it forgets the routers of an old table
AWAY_TTL_S: Final = 10  # so that a client soon returns
ROUTERS_MAX: Final = 3  # the nearest: a driver's work waits while it asks one
_FOR_EVER_S: Final = 2**31 - 1
_REPEAT_S_MAX: Final = 8.0  # above a driver's first pauses between tries, and below AWAY_TTL_S
_LOOPBACK_NAMES: Final = ("localhost", "::1")


class Route(NamedTuple):
    routers: list[str]  # the first is the one to work at
    is_home_up: bool = True
    is_asked_at_home: bool = True


def route_for(
    topology: Topology, own_shard: int, is_up: Callable[[int], bool], context: Mapping[str, str]
) -> Route:
    """`context` holds the address in the client's URL, and the URL's parameters."""
    dialled = context.get("address") or topology.dcs[own_shard].bolt_address
    if dialled.endswith("]") or ":" not in dialled:
        dialled += f":{DEFAULT_PORT}"
    endpoint = _endpoint(dialled)
    inside = _shard_at(endpoint, [dc.bolt_address for dc in topology.dcs])
    published = _shard_at(endpoint, [dc.published_bolt_address for dc in topology.dcs])
    named = published if inside is None else inside
    home = topology.index(context["dc"]) if "dc" in context else named
    if home is None:  # a tunnel or a balancer, and the only way that this client is known to have
        return Route([dialled])

    def address_of(shard: int, dc: DataCentre) -> str:
        if shard == (home if named is None else named):
            return dialled
        return dc.bolt_address if inside is not None else dc.published_bolt_address or dc.bolt_address

    nearest_first: list[int] = topology.rtt_ms[home].argsort(kind="stable").tolist()
    addresses = {shard: each for shard in nearest_first if (each := address_of(shard, topology.dcs[shard]))}
    best_first = sorted(addresses, key=lambda shard: shard != own_shard and not is_up(shard))[:ROUTERS_MAX]
    routers = [addresses[shard] for shard in best_first] or [dialled]
    return Route(routers, best_first[:1] == [home], own_shard == home)


def table_of(route: Route, database: str) -> dict[str, Any]:
    return _table(route, LONG_TTL_S if route.is_home_up else AWAY_TTL_S) | {"db": database}


class PythonTables:
    """Answers one connection of the Python driver, for sessions that name no database.

    The driver takes the routers for such a request from a table with no database, and if it has none, asks
    only the URL's address, and so cannot outlive that DC. So the home begins with such a table. The session
    that got it never uses another kind, so a question that is repeated at once gets one too.
    """

    def __init__(self) -> None:
        self._is_first = True
        self._named: tuple[Route | None, float] = None, 0.0  # the last answer, if it had a database, and when

    def table_of(self, route: Route, database: str) -> dict[str, Any]:
        (named, named_s), now_s = self._named, time.monotonic()
        is_repeat = named == route and now_s < named_s + _REPEAT_S_MAX
        is_new_client, self._is_first = self._is_first and route.is_asked_at_home, False
        if len(route.routers) > 1 and (is_new_client or is_repeat):
            self._named = None, 0.0
            return _table(route, _FOR_EVER_S)
        self._named = route, now_s
        return table_of(route, database)


def _table(route: Route, ttl_s: int) -> dict[str, Any]:
    by_role = {"WRITE": route.routers[:1], "READ": route.routers[:1], "ROUTE": route.routers}
    return {"ttl": ttl_s, "servers": [{"role": role, "addresses": each} for role, each in by_role.items()]}


def _shard_at(endpoint: tuple[str, int], addresses: list[str]) -> int | None:
    return next((shard for shard, each in enumerate(addresses) if each and _endpoint(each) == endpoint), None)


def _endpoint(address: str) -> tuple[str, int]:
    if len(address) > 300:
        raise InvalidInput("the address in the routing context is too long for a host name.")
    host, port = split_address(address.lower())
    return "127.0.0.1" if host in _LOOPBACK_NAMES else host.removesuffix("."), port
