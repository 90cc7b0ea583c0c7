"""Shapes what this host sends to each peer with the kernel's queues: an HTB class, then netem.

It replaces the root queue of every interface, so it belongs in a network namespace of the node's own.
It needs NET_ADMIN, and a thread with no running event loop.
"""

from __future__ import annotations

import errno
import ipaddress
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Final

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink.rtnl.tcmsg import sched_netem
from pyroute2.protocols import ETH_P_IP

if TYPE_CHECKING:
    from geolayer_wan.links import LinkState

_ROOT: Final = 0x1_0000  # the handle 1:0. Peer n has the class 1:(n+2), with the netem queue (n+2):0.
_TC_H_ROOT: Final = 0xFFFF_FFFF
_IFF_UP, _IFF_LOOPBACK = 0x1, 0x8

# A topology's bandwidth is what applications get, while the kernel counts whole Ethernet frames.
_FRAME_BYTES, _PAYLOAD_BYTES = 1514, 1448
_BURST_S: Final = 0.005  # makes up for timers that fire late
_QUEUE_S: Final = 0.2
_QUEUE_PACKETS_MIN: Final = 200
# With any rate set, netem keeps packets in order under jitter, as real links mostly do.
_UNLIMITED_BYTES_PER_S: Final = 2**32 - 2

# Offsets in an IPv4 packet that has no IP options.
_PROTOCOL_IS_TCP: Final = "0x06/0xff+9"
_DESTINATION_IP, _SOURCE_PORT, _DESTINATION_PORT = 16, 20, 22

# pyroute2 0.9 also sends netem's `rate` as the unrelated TCA_RATE, and fails. It mends HTB's with this hook.
if not hasattr(sched_netem, "fix_request"):
    sched_netem.fix_request = lambda request: request.pop("rate", None)


def why_unavailable() -> str | None:
    """Try each kind of queue and filter that shaping needs, and leave none behind."""
    with IPRoute() as kernel:
        devices = _devices(kernel)
        if not devices:
            return "there is no network interface"
        try:
            _reset(kernel, devices[0])
            _set_queues(kernel, devices[0], 0, bytes_per_s=10**6, delay=1000)
            _add_filter(kernel, devices[0], 1, 0, [_PROTOCOL_IS_TCP])
        except NetlinkError as error:
            if error.code == errno.EPERM:
                return "this process lacks the capability NET_ADMIN"
            return f"the kernel lacks sch_netem, sch_htb or cls_u32 ({error.args[-1]})"
        finally:
            _remove_root(kernel, devices[0])
    return None


class Netem:
    """Only connections to or from peer ports are shaped, so clients never are. Raises NetlinkError."""

    def __init__(self, peers: Sequence[str], own_peer_port: int) -> None:
        self._peers, self._own_peer_port = list(peers), own_peer_port
        self._links: dict[str, LinkState] = {}
        self._addresses: dict[str, tuple[str, int]] = {}
        self._priority = 1
        with IPRoute() as kernel:
            self._devices = _devices(kernel)
            for device in self._devices:
                _reset(kernel, device)

    def set_links(self, link_by_peer: Mapping[str, LinkState]) -> None:
        changed = {peer: link for peer, link in link_by_peer.items() if self._links.get(peer) != link}
        if not changed:
            return
        with IPRoute() as kernel:
            for device in self._devices:
                for peer, link in changed.items():
                    _set_queues(kernel, device, self._peers.index(peer), **queue_settings(link))
        self._links |= changed

    def set_addresses(self, address_by_peer: Mapping[str, tuple[str, int]]) -> None:
        """Each is an IPv4 address and a peer port. New filters go in before the old come out."""
        if address_by_peer == self._addresses:
            return
        old_priority, self._priority = self._priority, 3 - self._priority
        with IPRoute() as kernel:
            for device in self._devices:
                for peer, (ip, port) in address_by_peer.items():
                    to_peer = [
                        _PROTOCOL_IS_TCP,
                        f"{int(ipaddress.IPv4Address(ip)):#x}/0xffffffff+{_DESTINATION_IP}",
                    ]
                    requests = f"{port:#x}/0xffff+{_DESTINATION_PORT}"
                    replies = f"{self._own_peer_port:#x}/0xffff+{_SOURCE_PORT}"
                    for key in (requests, replies):
                        _add_filter(kernel, device, self._priority, self._peers.index(peer), [*to_peer, key])
                if self._addresses:
                    kernel.tc("del-filter", "u32", device, **_filter_place(old_priority), target=0)
        self._addresses = dict(address_by_peer)


def queue_settings(link: LinkState) -> dict[str, Any]:
    """For one direction, in pyroute2's units: bytes a second, microseconds, per cent and packets."""
    bytes_per_s = link.mbps * 1e6 / 8 * _FRAME_BYTES / _PAYLOAD_BYTES
    # netem's limit counts the packets that it delays too, so a long, fast link needs a high one.
    held_s = (link.rtt_ms / 2 + link.jitter_ms) / 1000 + _QUEUE_S
    return {
        "bytes_per_s": round(bytes_per_s),
        "delay": round(link.rtt_ms / 2 * 1000),
        "jitter": round(link.jitter_ms * 1000),
        "loss": 100 if link.cut else link.loss_percent,
        "limit": max(math.ceil(bytes_per_s * held_s / _FRAME_BYTES), _QUEUE_PACKETS_MIN),
    }


def _devices(kernel: Any) -> list[int]:
    return [
        link["index"] for link in kernel.get_links() if link["flags"] & (_IFF_UP | _IFF_LOOPBACK) == _IFF_UP
    ]


def _remove_root(kernel: Any, device: int) -> None:
    with suppress(NetlinkError):
        kernel.tc("del", index=device, handle=0, parent=_TC_H_ROOT)


def _reset(kernel: Any, device: int) -> None:
    _remove_root(kernel, device)
    kernel.tc("add", "htb", device, _ROOT, default=0)  # what no filter claims passes straight through


def _set_queues(kernel: Any, device: int, peer: int, bytes_per_s: int, **netem: Any) -> None:
    number = peer + 2
    burst_bytes = max(round(bytes_per_s * _BURST_S), 2 * _FRAME_BYTES)
    htb = {"rate": bytes_per_s, "burst": burst_bytes, "cburst": burst_bytes, "quantum": _FRAME_BYTES}
    kernel.tc("replace-class", "htb", device, _ROOT | number, parent=_ROOT, **htb)
    kernel.tc(
        "replace", "netem", device, number << 16, parent=_ROOT | number, rate=_UNLIMITED_BYTES_PER_S, **netem
    )


def _add_filter(kernel: Any, device: int, priority: int, peer: int, keys: list[str]) -> None:
    kernel.tc("add-filter", "u32", device, **_filter_place(priority), target=_ROOT | (peer + 2), keys=keys)


def _filter_place(priority: int) -> dict[str, int]:
    return {"parent": _ROOT, "prio": priority, "protocol": ETH_P_IP}
