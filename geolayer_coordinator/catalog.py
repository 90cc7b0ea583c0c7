"""What the coordinator must never forget: the plan, how it was chosen, and the configuration."""

from __future__ import annotations

import dataclasses
import fcntl
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Final

import msgspec
from msgspec.structs import replace

from geolayer.cluster.control import Plan
from geolayer.cluster.layers import LayeredGraph
from geolayer.cluster.topology import Topology, parse_topology
from geolayer.errors import InvalidInput, StorageError
from geolayer.plumbing.packing import pack, unpack
from geolayer_coordinator.api import (
    Assessment,
    Cause,
    Choice,
    Configuration,
    Moves,
    PlanRecord,
    SettingChanges,
)
from geolayer_coordinator.frames import FrameFile
from geolayer_coordinator.planner.settings import Settings

PLANS_KEPT: Final = 100


class State(msgspec.Struct, frozen=True):
    started_topology_toml: str  # the file at the last start, to tell when it has been edited since
    plan: Plan = Plan()
    choice: Choice = Choice()
    configuration: Configuration = Configuration()
    plans: tuple[PlanRecord, ...] = ()
    policy_epoch: int = 0  # the first with the present policy
    planned_clock_s: float = 0.0  # the plan has seen the history up to here
    outdated_by: str = ""  # why the copies must be planned again, whatever the gain
    planned_without: tuple[str, ...] = ()  # DCs that were down

    def with_plan(
        self,
        plan: Plan,
        cause: Cause,
        reason: str,
        moves: Moves | None = None,
        seen: Assessment | None = None,
    ) -> State:
        record = PlanRecord(
            plan.epoch, time.time(), cause, reason, self.choice.strategy, moves or Moves(), seen
        )
        return replace(
            self,
            plan=plan,
            plans=(*self.plans, record)[-PLANS_KEPT:],
            policy_epoch=self.policy_epoch if plan.policy == self.plan.policy else plan.epoch,
        )

    def settings_for(self, choice: Choice) -> SettingChanges:
        return self.configuration.settings | choice.settings


class Catalog:
    """Owns the data folder. `state` is immutable, so readers need no lock."""

    def __init__(self, folder: Path, topology: Topology) -> None:
        self._lock = threading.Lock()
        self._file = FrameFile(folder / "catalog", "catalog", 1)
        self._started_topology = topology
        folder.mkdir(parents=True, exist_ok=True)
        self._folder_lock = (folder / "lock").open("w")
        try:
            self._claim(folder)
            self.state = self._read() if self._file.path.exists() else State(topology.to_toml())
            self._check_dcs(folder)
            self.update(self._follow_topology_file)
        except BaseException:
            self.close()
            raise

    @property
    def topology(self) -> Topology:
        """The links and prices now in force, with the addresses that the coordinator was started with."""
        toml = self.state.plan.topology_toml
        return with_links_of(self._started_topology, parse_topology(toml)) if toml else self._started_topology

    def update(self, change: Callable[[State], State]) -> State:
        """The new state is on disk before anyone can act on it."""
        with self._lock:
            state = change(self.state)
            self._file.replace([pack(state)])
            self.state = state
            return state

    def close(self) -> None:
        self._folder_lock.close()

    def _claim(self, folder: Path) -> None:
        try:
            fcntl.flock(self._folder_lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StorageError(f"another coordinator is using {folder}. Stop it first.") from None

    def _read(self) -> State:
        if frames := self._file.read():
            return unpack(frames[0], State)
        raise StorageError(
            f"{self._file.path} is damaged. Restore it from a copy, or delete it and run "
            "`geolayer configure` and `geolayer rebalance` again; it holds none of the graph."
        )

    def _check_dcs(self, folder: Path) -> None:
        names = parse_topology(self.state.started_topology_toml).names
        if names != self._started_topology.names:
            raise StorageError(
                f"{folder} belongs to a cluster of {', '.join(names)}, in that order. "
                "Start with that cluster's topology, or choose another folder."
            )

    def _follow_topology_file(self, state: State) -> State:
        now = self._started_topology
        if with_links_of(now, parse_topology(state.started_topology_toml)) != now:
            plan = replace(state.plan, epoch=state.plan.epoch + 1, topology_toml=now.to_toml(), layers=b"")
            reason = "the topology file changed"
            state = replace(state.with_plan(plan, "configure", reason), outdated_by=reason)
        return replace(state, started_topology_toml=now.to_toml())


def with_links_of(topology: Topology, changed: Topology) -> Topology:
    """The DCs and addresses of `topology`, with the links and prices of `changed`."""
    if set(changed.names) != set(topology.names):
        raise InvalidInput(
            f"the new topology has the DCs {', '.join(changed.names)}, but the cluster has "
            f"{', '.join(topology.names)}. Only links and prices can change."
        )
    dcs = tuple(changed.dcs[changed.index(dc.name)].at_addresses_of(dc) for dc in topology.dcs)
    return dataclasses.replace(topology, prices=changed.prices, dcs=dcs, links=changed.links)


def checked_settings(changes: SettingChanges, topology: Topology) -> Settings:
    try:
        settings = msgspec.convert(changes, Settings)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"the planner's settings are wrong: {error}.") from None
    settings.check(topology)
    LayeredGraph.build(topology, None, settings.thresholds_ms)  # checks the thresholds
    return settings
