"""Steers a cluster through its coordinator, for the commands, the demo and the benchmarks."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Final

from geolayer.cluster.control import Epoch
from geolayer.cluster.topology import parse_topology
from geolayer.errors import Unavailable
from geolayer.plumbing.rpc import Empty
from geolayer_cli.target import Target
from geolayer_coordinator import api

if TYPE_CHECKING:
    from geolayer_coordinator.model import ItemTable
    from geolayer_coordinator.planner.problem import Problem

TIMEOUT_S: Final = 1800.0
_RESTART_S_MAX: Final = 30.0  # how long a waiting command gives the coordinator to come back


def plan_placement(target: Target, request: api.RebalanceRequest, timeout_s: float = TIMEOUT_S) -> api.Report:
    """Unless it is a dry run, the plan is saved on return and rolls out whatever happens next."""
    with target.coordinator() as coordinator:
        return coordinator.call(api.REBALANCE, request, timeout_s)


def await_epoch(target: Target, epoch: int, timeout_s: float = TIMEOUT_S) -> api.Served:
    """Wait until the plan serves in every DC that is up."""
    deadline_s, lost_s = time.monotonic() + timeout_s, None
    with target.coordinator() as coordinator:
        while True:
            try:
                return coordinator.call(api.AWAIT_EPOCH, Epoch(epoch), deadline_s - time.monotonic())
            except Unavailable as error:
                lost_s = lost_s or time.monotonic()
                if time.monotonic() > min(deadline_s, lost_s + _RESTART_S_MAX):
                    raise Unavailable(
                        f"epoch {epoch} is saved, and rolls out when the coordinator is back: {error}"
                    ) from None
                time.sleep(0.5)


def rebalance(target: Target, strategy: str = "auto", **settings: object) -> api.Report:
    """Plan, and return when the placement serves."""
    report = plan_placement(target, api.RebalanceRequest(strategy, settings))
    await_epoch(target, report.epoch)
    return report


def configure(target: Target, request: api.ConfigureRequest, timeout_s: float = TIMEOUT_S) -> api.Configured:
    """Returns when the change is in force."""
    with target.coordinator() as coordinator:
        configured = coordinator.call(api.CONFIGURE, request, timeout_s)
    if request.policy is not None or request.topology_toml is not None:
        await_epoch(target, configured.epoch, timeout_s)
    return configured


def overview(target: Target, timeout_s: float = 10.0) -> api.Overview:
    with target.coordinator() as coordinator:
        return coordinator.call(api.OVERVIEW, Empty(), timeout_s)


@dataclass(frozen=True)
class Trace:
    problem: Problem
    table: ItemTable
    window_days: float


def fetch_trace(target: Target, timeout_s: float = TIMEOUT_S) -> Trace:
    """What the planner would be given now."""
    # Here, so that `geolayer status` does not wait for them.
    from geolayer_coordinator.catalog import checked_settings
    from geolayer_coordinator.model import Model

    with target.coordinator() as coordinator:
        *parts, last = coordinator.stream(api.EXPORT_TRACE, Empty(), timeout_s)
    assert last.sample is not None
    topology = parse_topology(last.topology_toml)
    model = Model.build(topology, [part.inventory for part in parts if part.inventory])
    window_days = checked_settings(last.settings, topology).window_days
    return Trace(model.problem(last.sample, window_days), model.table, window_days)
