"""Routing tables that keep a client in one DC.

A driver spreads its work over all the addresses of a table, so a table names one node for all of it.
It may ask any of the routers for the next one, so a client's DC is told by its URL, not by whom it asks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Final

from geolayer.cluster.topology import DataCentre, Topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.security import split_address

DEFAULT_PORT: Final = 7687
AT_HOME_TTL_S: Final = 300
AWAY_TTL_S: Final = 10  # so that a client soon returns
ROUTERS_MAX: Final = 3  # the nearest: a driver's work waits while it asks one
_LOOPBACK_NAMES: Final = ("localhost", "::1")


def routing_table(
    topology: Topology, own_shard: int, is_up: Callable[[int], bool], context: Mapping[str, str]
) -> dict[str, Any]:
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
        return _table([dialled], AT_HOME_TTL_S)

    def address_of(shard: int, dc: DataCentre) -> str:
        if shard == (home if named is None else named):
            return dialled
        return dc.bolt_address if inside is not None else dc.published_bolt_address or dc.bolt_address

    nearest_first: list[int] = topology.rtt_ms[home].argsort(kind="stable").tolist()
    addresses = {shard: address_of(shard, topology.dcs[shard]) for shard in nearest_first}
    serving = [shard for shard in nearest_first if addresses[shard] and (shard == own_shard or is_up(shard))]
    routers = [addresses[shard] for shard in serving[:ROUTERS_MAX]] or [dialled]
    # A table made while others were down should not leave the client long with nowhere to turn.
    is_best = serving[:ROUTERS_MAX] == [shard for shard in nearest_first if addresses[shard]][:ROUTERS_MAX]
    return _table(routers, AT_HOME_TTL_S if is_best else AWAY_TTL_S)


def _table(routers: list[str], ttl_s: int) -> dict[str, Any]:
    by_role = {"WRITE": routers[:1], "READ": routers[:1], "ROUTE": routers}
    return {"ttl": ttl_s, "servers": [{"role": role, "addresses": each} for role, each in by_role.items()]}


def _shard_at(endpoint: tuple[str, int], addresses: list[str]) -> int | None:
    return next((shard for shard, each in enumerate(addresses) if each and _endpoint(each) == endpoint), None)


def _endpoint(address: str) -> tuple[str, int]:
    if len(address) > 300:
        raise InvalidInput("the address in the routing context is too long for a host name.")
    host, port = split_address(address.lower())
    return "127.0.0.1" if host in _LOOPBACK_NAMES else host.removesuffix("."), port
