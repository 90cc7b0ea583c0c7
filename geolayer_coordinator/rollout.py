"""Brings the nodes to the catalog's plan.

Each step follows from the plan and from what the nodes report, and from nothing that is remembered. So
a roll-out resumes after a crash of anyone, and a DC that returns is simply one that is behind.
"""

from __future__ import annotations

import threading
from typing import Final, Literal, NamedTuple

from geolayer.cluster.control import ACTIVATE, PURGE, RETIRE, STAGE, Epoch, NodeState, Plan
from geolayer.errors import DeadlineExceeded
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.rpc import Empty
from geolayer_coordinator.api import Served
from geolayer_coordinator.catalog import Catalog
from geolayer_coordinator.fleet import Fleet, NodeStates

CUT_OFF_LAG_MS: Final = 30_000  # a home that a DC has not heard from for so long is not waited for
_STEP_S_MAX: Final = 600.0  # staging, retiring and purging walk all of a node's copies
_FIRST_POLL_S: Final = 0.02
_BUSY_POLL_S: Final = 0.4
_IDLE_POLL_S: Final = 2.0


class Step(NamedTuple):
    """What the roll-out needs next of `dcs`. Only they can finish copying."""

    action: Literal["stage", "copy", "activate", "retire", "purge"]
    dcs: list[str]


def next_step(epoch: int, policy_epoch: int, states: NodeStates) -> Step | None:
    """None once the DCs that are up have done all that they can."""
    up = {dc: state for dc, state in states.items() if state and state.staged_epoch <= epoch}
    is_copied_everywhere = all(state and state.copied_epoch >= epoch for state in states.values())

    def is_copying(state: NodeState) -> bool:
        return any(
            states[home] and state.lag_ms_by_dc.get(home, 0) < CUT_OFF_LAG_MS for home in state.awaited_homes
        )

    def may_retire(state: NodeState) -> bool:
        # While a home is out of reach its old copies may be the only ones. Only residency outranks that.
        return state.retired_epoch < epoch and (is_copied_everywhere or state.retired_epoch < policy_epoch)

    steps = (
        Step("stage", [dc for dc, state in up.items() if state.staged_epoch < epoch]),
        Step("copy", [dc for dc, state in up.items() if state.copied_epoch < epoch and is_copying(state)]),
        Step("activate", [dc for dc, state in up.items() if state.active_epoch < epoch]),
        Step("retire", [dc for dc, state in up.items() if may_retire(state)]),
        Step("purge", [dc for dc, state in up.items() if state.must_purge]),
    )
    return next((step for step in steps if step.dcs), None)


def _obstacle(epoch: int, states: NodeStates) -> str:
    """Why a roll-out that has no next step is unfinished, or ""."""
    if down := [dc for dc, state in states.items() if state is None]:
        return f"waiting for {', '.join(down)} to come up"
    for dc, state in states.items():
        if state and state.copied_epoch < epoch:
            return f"waiting for {dc} to reach {', '.join(state.awaited_homes)}"
    return ""


class Rollout:
    def __init__(self, catalog: Catalog, fleet: Fleet) -> None:
        self._catalog, self._fleet = catalog, fleet
        self._wake = threading.Event()
        self._progress = threading.Condition()
        self._served_epoch, self._served = -1, Served([], "")
        self._failures: dict[str, str] = {}  # of the last step
        self._step: Step | None = None
        self._pause_s = _FIRST_POLL_S

    def advance(self) -> None:
        """Take one step, then wait until another may be due."""
        self._wake.clear()
        state, states = self._catalog.state, self._fleet.poll()
        epoch = state.plan.epoch
        step = next_step(epoch, state.policy_epoch, states)
        self._failures = self._take(step, state.plan) if step else {}
        if step is None and any(states.values()):
            down = [dc for dc, node in states.items() if node is None]
            with self._progress:
                self._served_epoch, self._served = epoch, Served(down, self._unfinished(epoch, states))
                self._progress.notify_all()
        # A small roll-out is over in moments, and a long one is not pestered.
        self._pause_s = min(self._pause_s * 2, _BUSY_POLL_S) if step == self._step else _FIRST_POLL_S
        self._step = step
        self._wake.wait(self._pause_s if step and not self._failures else _IDLE_POLL_S)

    def wake(self) -> None:
        self._wake.set()

    def await_epoch(self, epoch: int, budget: Budget) -> Served:
        """Wait until `epoch` or a later one serves in every DC that is up."""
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
                self._progress.wait(min(_BUSY_POLL_S, budget.remaining_s()))
            return self._served

    def describe(self) -> str:
        """What the roll-out is waiting for, or "" if it is done."""
        state, states = self._catalog.state, self._fleet.states
        if (latest := self._fleet.latest_epoch()) > state.plan.epoch:
            return (
                f"nodes are at epoch {latest}, which this coordinator has no record of; "
                "run `geolayer configure` with the policy, if there is one, then `geolayer rebalance`"
            )
        if step := next_step(state.plan.epoch, state.policy_epoch, states):
            causes = "".join(f" ({dc}: {cause})" for dc, cause in self._failures.items())
            return f"waiting for {', '.join(step.dcs)} to {step.action}{causes}"
        return self._unfinished(state.plan.epoch, states)

    def _unfinished(self, epoch: int, states: NodeStates) -> str:
        causes = "".join(f" ({dc}: {cause})" for dc, cause in self._fleet.refusals.items())
        return _obstacle(epoch, states) + causes

    def _take(self, step: Step, plan: Plan) -> dict[str, str]:
        """Returns why it failed, for the DCs where it did."""
        if step.action == "copy":
            return {}
        if step.action == "stage":
            return self._fleet.call_each(STAGE, plan, step.dcs, _STEP_S_MAX).failures
        if step.action == "purge":
            return self._fleet.call_each(PURGE, Empty(), step.dcs, _STEP_S_MAX).failures
        method = ACTIVATE if step.action == "activate" else RETIRE
        return self._fleet.call_each(method, Epoch(plan.epoch), step.dcs, _STEP_S_MAX).failures
