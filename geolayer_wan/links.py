"""The emulated links as they now are, and the calls that read and change them."""

from __future__ import annotations

import math
from typing import Final

import msgspec

from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.rpc import Empty, Method

EMULATOR_NAME: Final = "_wan"  # names its certificate; no DC's name begins with "_"

# What both the relay and netem can do.
_RANGE_BY_SETTING: Final = {
    "rtt_ms": (0.001, 60_000),
    "mbps": (0.001, 30_000),
    "jitter_ms": (0, 60_000),
    "loss_percent": (0, math.nextafter(100, 0)),
}


class LinkState(msgspec.Struct, frozen=True):
    """Both directions are alike, and each has the whole of `mbps`."""

    between: tuple[str, str]
    rtt_ms: float
    mbps: float
    jitter_ms: float = 0.0
    loss_percent: float = 0.0
    cut: bool = False


class LinkChange(msgspec.Struct, frozen=True):
    """`dcs` names one link's ends, or one DC for all its links, or none for every link. None means keep."""

    dcs: tuple[str, ...] = ()
    rtt_ms: float | None = None
    mbps: float | None = None
    jitter_ms: float | None = None
    loss_percent: float | None = None
    cut: bool | None = None

    def applies_to(self, link: LinkState) -> bool:
        return set(self.dcs) <= set(link.between)


class Links(msgspec.Struct, frozen=True):
    states: tuple[LinkState, ...]

    @classmethod
    def of_topology(cls, topology: Topology) -> Links:
        return cls(
            tuple(
                LinkState(link.between, link.rtt_ms, link.mbps, link.jitter_ms, link.loss_percent)
                for link in topology.links
            )
        )

    def by_peer(self, dc: str) -> dict[str, LinkState]:
        return {end: link for link in self.states if dc in link.between for end in link.between if end != dc}

    def changed(self, change: LinkChange, topology: Topology) -> Links:
        _check(change, topology)
        given = msgspec.structs.asdict(change)
        settings = {name: value for name, value in given.items() if name != "dcs" and value is not None}
        return Links(
            tuple(
                msgspec.structs.replace(link, **settings) if change.applies_to(link) else link
                for link in self.states
            )
        )


class Shaped(msgspec.Struct, frozen=True):
    """What a DC's netem shaper has in force."""

    dc: str
    links: Links | None


def _check(change: LinkChange, topology: Topology) -> None:
    for dc in change.dcs:
        topology.index(dc)
    if len(change.dcs) > 2 or len(set(change.dcs)) < len(change.dcs):
        raise InvalidInput("a link joins two different DCs. Name both, or one DC for all its links.")
    for name, (lowest, highest) in _RANGE_BY_SETTING.items():
        value = getattr(change, name)
        if value is not None and not lowest <= value <= highest:
            top = "below 100" if name == "loss_percent" else highest
            raise InvalidInput(f"{name} cannot be {value:g}. Give a number from {lowest} to {top}.")


# The emulator serves these to the cluster's own processes. Nodes pass the first two on for clients.
READ_LINKS: Final = Method("ReadLinks", Empty, Links, role="read")
CHANGE_LINKS: Final = Method("ChangeLinks", LinkChange, Links)
FOLLOW_LINKS: Final = Method("FollowLinks", Shaped, Links)
# That call waits this long for links other than those in force. Between calls a shaper looks for moved peers.
FOLLOW_S: Final = 0.5
