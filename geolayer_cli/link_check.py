"""Has the nodes measure their links, and compares the results with what the links should be."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Final

from msgspec.structs import replace

from geolayer.cluster.topology import Topology
from geolayer.errors import DeadlineExceeded, InvalidInput, Overloaded, Unavailable
from geolayer.plumbing.rpc import Empty, Method, Reply, Request
from geolayer_cli.target import Target
from geolayer_wan.links import READ_LINKS, Links, LinkState
from geolayer_wan.probes import MEASURE_LINK, Measurement, Probe

RTT_TOLERANCE_MS: Final = 5.0
RTT_TOLERANCE_SHARE: Final = 0.10
MBPS_TOLERANCE_SHARE: Final = 0.15
_CALL_S_MAX: Final = 60.0
_AT_ONCE_MAX: Final = 8


@dataclass(frozen=True)
class Finding:
    link: LinkState
    measured: Measurement | None = None
    failure: str = ""

    @property
    def verdict(self) -> str:
        link, measured = self.link, self.measured
        if measured is None:
            return "cut" if link.cut else "unreachable"
        rtt_slack_ms = max(RTT_TOLERANCE_MS, RTT_TOLERANCE_SHARE * link.rtt_ms) + 2 * link.jitter_ms
        if abs(measured.rtt_ms - link.rtt_ms) > rtt_slack_ms:
            return "differs"
        # What TCP achieves on a lossy link is not the link's bandwidth.
        if measured.mbps is None or link.loss_percent:
            return "ok"
        return "ok" if abs(measured.mbps / link.mbps - 1) <= MBPS_TOLERANCE_SHARE else "differs"


def call_any_node(target: Target, method: Method[Request, Reply], request: Request) -> Reply:
    *others, last = target.topology.names
    for dc in others:
        with target.node(dc) as node:
            try:
                return node.call(method, request, _CALL_S_MAX)
            except Unavailable as error:
                if error.dcs != (dc,):  # the node answered, and the fault lies beyond it
                    raise
    with target.node(last) as node:
        return node.call(method, request, _CALL_S_MAX)


def expected_links(target: Target) -> Links:
    try:
        return call_any_node(target, READ_LINKS, Empty())
    except InvalidInput:  # the links are real
        return Links.of_topology(target.topology)


def check_links(
    target: Target, links: Sequence[LinkState], bulk_s: float, on_measured: Callable[[], None]
) -> list[Finding]:
    def check(link: LinkState) -> Finding:
        finding = Finding(link) if link.cut else _measure(target, link, bulk_s)
        on_measured()
        return finding

    rounds = rounds_of(links, target.topology.names) if bulk_s else [list(links)]
    with ThreadPoolExecutor(_AT_ONCE_MAX) as pool:
        findings = {finding.link: finding for batch in rounds for finding in pool.map(check, batch)}
    return [findings[link] for link in links]


def rounds_of(links: Sequence[LinkState], names: Sequence[str]) -> list[list[LinkState]]:
    """No DC is in a round twice, since two downloads would share a real host's uplink."""
    rounds: list[list[LinkState]] = [[] for _ in names]
    for link in links:
        rounds[sum(map(names.index, link.between)) % len(names)].append(link)
    return [batch for batch in rounds if batch]


def measured_topology(topology: Topology, findings: Sequence[Finding]) -> Topology:
    measured_by_ends = {frozenset(finding.link.between): finding.measured for finding in findings}
    links = []
    for link in topology.links:
        measured = measured_by_ends[frozenset(link.between)]
        if measured is None:
            raise Unavailable(
                "the link between {} and {} could not be measured, so no topology was written. "
                "Restore it and check again.".format(*link.between)
            )
        mbps = link.mbps if measured.mbps is None else float(f"{measured.mbps:.3g}")
        links.append(replace(link, rtt_ms=float(f"{measured.rtt_ms:.3g}"), mbps=mbps))
    return dataclasses.replace(topology, links=tuple(links))


def _measure(target: Target, link: LinkState, bulk_s: float) -> Finding:
    source, peer = link.between
    probe = Probe(peer, bulk_s=bulk_s, expected_mbps=link.mbps)
    with target.node(source) as node:
        try:
            return Finding(link, node.call(MEASURE_LINK, probe, bulk_s + _CALL_S_MAX))
        except (Unavailable, DeadlineExceeded, Overloaded) as error:
            return Finding(link, failure=str(error))
