"""Brings the nodes to the catalog's plan.

Each step follows from the plan and from what the nodes report, and from nothing that is remembered. So
a roll-out resumes after a crash of anyone, and a DC that returns is simply one that is behind.
"""

from __future__ import annotations

import threading
import time
from typing import Final, Literal, NamedTuple

from geolayer.budget import Budget
from geolayer.control import ACTIVATE, RETIRE, STAGE, Epoch, NodeState
from geolayer.errors import DeadlineExceeded
from geolayer_coordinator.catalog import Catalog
from geolayer_coordinator.fleet import Fleet, NodeStates

_STEP_S_MAX: Final = 120.0
_BUSY_POLL_S: Final = 0.2
_IDLE_POLL_S: Final = 2.0


class Step(NamedTuple):
    """What the roll-out needs next of `dcs`. Only they can finish copying."""

    action: Literal["stage", "copy", "activate", "retire"]
    dcs: list[str]


def next_step(epoch: int, policy_epoch: int, states: NodeStates) -> Step | None:
    """None once the DCs that are up have done all that they can."""
    up = {dc: state for dc, state in states.items() if state and state.staged_epoch <= epoch}
    down = {dc for dc, state in states.items() if state is None}

    def is_copying(state: NodeState) -> bool:
        awaits_only_down_homes = bool(state.awaited_homes) and down.issuperset(state.awaited_homes)
        return state.copied_epoch < epoch and not awaits_only_down_homes

    def may_retire(state: NodeState) -> bool:
        # While a home is down its old copies may be the only ones in reach. Only residency outranks that.
        return state.retired_epoch < epoch and (not down or state.retired_epoch < policy_epoch)

    steps = (
        Step("stage", [dc for dc, state in up.items() if state.staged_epoch < epoch]),
        Step("copy", [dc for dc, state in up.items() if is_copying(state)]),
        Step("activate", [dc for dc, state in up.items() if state.active_epoch < epoch]),
        Step("retire", [dc for dc, state in up.items() if may_retire(state)]),
    )
    return next((step for step in steps if step.dcs), None)


class Rollout:
    def __init__(self, catalog: Catalog, fleet: Fleet) -> None:
        self._catalog, self._fleet = catalog, fleet
        self._wake = threading.Event()
        self._progress = threading.Condition()
        self._served_epoch, self._served_down = -1, list[str]()

    def advance(self) -> None:
        """Take one step, then wait until another may be due."""
        self._wake.clear()
        state, states = self._catalog.state, self._fleet.poll()
        epoch = state.plan.epoch
        match next_step(epoch, state.policy_epoch, states):
            case Step("stage", dcs):
                self._fleet.call_each(STAGE, dict.fromkeys(dcs, state.plan), _STEP_S_MAX)
            case Step("activate", dcs):
                self._fleet.call_each(ACTIVATE, dict.fromkeys(dcs, Epoch(epoch)), _STEP_S_MAX)
            case Step("retire", dcs):
                self._fleet.call_each(RETIRE, dict.fromkeys(dcs, Epoch(epoch)), _STEP_S_MAX)
            case None if any(states.values()):
                with self._progress:
                    self._served_epoch = epoch
                    self._served_down = [dc for dc, node in states.items() if node is None]
                    self._progress.notify_all()
                self._wake.wait(_IDLE_POLL_S)
                return
        time.sleep(_BUSY_POLL_S)

    def wake(self) -> None:
        self._wake.set()

    def await_epoch(self, epoch: int, budget: Budget) -> list[str]:
        """Wait until `epoch` or a later one serves in every DC that is up. Returns the others."""
        self.wake()
        with self._progress:
            while self._served_epoch < epoch:
                if budget.remaining_s() <= 0:
                    raise DeadlineExceeded(
                        f"epoch {epoch} is saved but does not serve yet: {self.describe()}. "
                        "The roll-out goes on; follow it with `geolayer status`."
                    )
                if budget.cancelled:
                    budget.check()
                self._progress.wait(_BUSY_POLL_S)
            return self._served_down

    def describe(self) -> str:
        """What the roll-out is waiting for, or "" if it is done."""
        state, states = self._catalog.state, self._fleet.states
        if (latest := self._fleet.latest_epoch()) > state.plan.epoch:
            return (
                f"nodes are at epoch {latest}, which this coordinator has no record of; "
                "run `geolayer configure` with the policy, if there is one, then `geolayer rebalance`"
            )
        if step := next_step(state.plan.epoch, state.policy_epoch, states):
            return f"waiting for {', '.join(step.dcs)} to {step.action}"
        down = [dc for dc, node in states.items() if node is None]
        return f"waiting for {', '.join(down)} to come up" if down else ""
