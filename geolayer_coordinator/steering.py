"""Everything that changes the plan: rebalancing, tuning and configuration, one at a time."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

from msgspec.structs import replace

from geolayer.cluster.control import Plan
from geolayer.cluster.layers import LayeredGraph
from geolayer.errors import InvalidInput
from geolayer.plumbing.budget import Budget
from geolayer_coordinator import tuner
from geolayer_coordinator.api import (
    Assessment,
    Cause,
    Choice,
    Configured,
    ConfigureRequest,
    LogSummary,
    RebalanceRequest,
    Report,
)
from geolayer_coordinator.catalog import Catalog, State, checked_settings
from geolayer_coordinator.collector import Collector
from geolayer_coordinator.configuring import policy_warnings, reconfigured
from geolayer_coordinator.fleet import Fleet
from geolayer_coordinator.model import Model
from geolayer_coordinator.planner.planning import Placement
from geolayer_coordinator.planner.scoring import build_layers
from geolayer_coordinator.planner.settings import STRATEGIES
from geolayer_coordinator.report import report_on
from geolayer_coordinator.rollout import Rollout
from geolayer_coordinator.survey import Survey

_log = logging.getLogger(__name__)

_FIXED_STRATEGIES: Final = ("home", "full")  # no log can change what they copy


class Steering:
    def __init__(self, catalog: Catalog, fleet: Fleet, collector: Collector, rollout: Rollout) -> None:
        self._catalog, self._fleet, self._collector, self._rollout = catalog, fleet, collector, rollout
        self._lock = threading.Lock()
        self._checked_s = time.monotonic()
        self._checked_log: LogSummary | None = None
        self._paused_model: Model | None = None  # while the log is paused, so is the list of items
        self.tuner_outcome = "no check yet"
        assessments = (record.assessment for record in reversed(catalog.state.plans))
        self.assessment: Assessment | None = next(filter(None, assessments), None)

    def rebalance(self, request: RebalanceRequest, budget: Budget) -> Report:
        if request.strategy not in STRATEGIES:
            raise InvalidInput(
                f"there is no strategy {request.strategy!r}. Choose from: {', '.join(STRATEGIES)}."
            )
        choice = Choice(request.strategy, request.settings)
        with self._turn(budget):
            self._recover_policy()
            started_s = time.monotonic()
            survey = self._survey(choice)
            gathered_s = time.monotonic()
            state = survey.state
            # Moving costs hold a plan near the last one, unless that was made for other ends.
            incremental = choice == state.choice and bool(state.plan.copies_by_dc) and not state.outdated_by
            placement = survey.plan(choice.strategy, incremental, request.validate)
            planned_s = time.monotonic()
            report = report_on(
                survey, placement, request.dry_run, gathered_s - started_s, planned_s - gathered_s
            )
            report = replace(
                report, notes=report.notes + policy_warnings(state.plan.policy, self._fleet.states)
            )
            if request.dry_run:
                self.assessment = survey.assess(survey.current)
                return report
            budget.check()  # a caller who has given up must not find the placement changed
            self._adopt(survey, placement, choice, "rebalance", "asked for")
            return replace(report, epoch=self._catalog.state.plan.epoch)

    def restage(self, budget: Budget) -> int:
        """Loading bypasses replication, so rules reach the new data only under a new epoch."""
        with self._turn(budget):
            self._paused_model = None
            if self._fleet.latest_epoch() > self._catalog.state.plan.epoch:
                # A catalog from an old copy would put its old policy back in force.
                raise InvalidInput(f"{self._rollout.describe()}.")
            if self._catalog.state.plan.copies_by_dc:
                self._reissue(self._catalog.state, "load", "data was loaded")
            return self._catalog.state.plan.epoch

    def configure(self, request: ConfigureRequest, budget: Budget) -> Configured:
        if request != ConfigureRequest():
            with self._turn(budget):
                self._recover_policy()
                self._configure(request)
        self._collector.collect()
        state = self._catalog.state
        log = self._collector.history.summary()
        policy = state.plan.policy
        warnings = policy_warnings(policy, self._fleet.states)
        return Configured(state.plan.epoch, state.configuration, state.choice, policy, log, warnings)

    def tune_if_due(self) -> None:
        with self._lock:
            state = self._catalog.state
            every_s = state.configuration.tune_every_s
            if state.planned_without and not self._rollout.describe():
                self._finish_rebalance()
            elif every_s and time.monotonic() >= self._checked_s + every_s:
                try:
                    self.tuner_outcome = self._tune()
                except Exception as error:
                    self.tuner_outcome = f"failed: {error}"
                    raise
                finally:
                    self._checked_s = time.monotonic()

    def _recover_policy(self) -> None:
        """A catalog that was lost, or is an old copy, must not lift the rules that the nodes follow."""
        nodes = (state for state in self._fleet.poll().values() if state)
        newest = max(nodes, key=lambda state: state.staged_epoch, default=None)
        if newest and newest.staged_epoch > self._catalog.state.plan.epoch:
            self._catalog.update(lambda state: replace(state, plan=replace(state.plan, policy=newest.policy)))

    def _finish_rebalance(self) -> None:
        """Plan for the DCs that were down. This was asked for, so it happens with tuning off too."""
        reason = f"{', '.join(self._catalog.state.planned_without)} came back"
        self._catalog.update(lambda state: replace(state, planned_without=(), outdated_by=reason))
        choice = self._catalog.state.choice
        survey = self._survey(choice)
        self._adopt(survey, survey.plan(choice.strategy), choice, "tuner", reason)

    def _tune(self) -> str:
        if waiting := self._rollout.describe():
            return f"skipped, {waiting}"
        log, state = self._collector.history.summary(), self._catalog.state
        if not (log.reads + log.writes) or (log == self._checked_log and not state.outdated_by):
            return "no new requests"
        survey = self._survey(state.choice)
        if survey.down:
            return f"skipped, {', '.join(survey.down)} went down"
        self._checked_log, self.assessment = log, survey.assess(survey.current)
        if tuner.is_fixed(survey):
            return f"{state.choice.strategy} needs no tuning"
        verdict = tuner.judge(survey)
        if verdict.action != "keep":
            placement = survey.plan(state.choice.strategy, incremental=verdict.action == "evict")
            if placement.changed:
                self._adopt(survey, placement, state.choice, "tuner", verdict.reason)
                return f"planned again: {verdict.reason}"
        self._follow_ties(survey)
        return verdict.reason if verdict.action == "keep" else "no copy is cold enough to go"

    def _follow_ties(self, survey: Survey) -> None:
        """Inserts and deletes can tie DCs together or part them, which changes the layers."""
        layers, state = build_layers(survey.problem, survey.settings), survey.state
        stored = state.plan.layers
        if stored and LayeredGraph.from_bytes(stored).widening_masks != layers.widening_masks:
            changed = replace(state.plan, layers=layers.to_bytes())
            self._reissue(state, "tuner", "edges changed the layered graph", changed)

    def _survey(self, choice: Choice) -> Survey:
        state, topology = self._catalog.state, self._catalog.topology
        settings = checked_settings(state.settings_for(choice), topology)
        self._collector.collect()
        sample = self._collector.history.sample()
        if self._paused_model:
            return Survey(state, settings, self._paused_model, sample, [])
        parts, down = self._fleet.inventories(state.plan.policy)
        model = Model.build(topology, parts)
        if not (down or state.configuration.collecting):
            self._paused_model = model
        return Survey(state, settings, model, sample, down)

    def _adopt(self, survey: Survey, placement: Placement, choice: Choice, cause: Cause, reason: str) -> None:
        copies_by_dc = survey.copies_for(placement)
        is_empty = not any(copies.rules or copies.vertices_by_facet for copies in copies_by_dc)
        new = replace(
            survey.state.plan,
            epoch=self._next_epoch(),
            copies_by_dc=[] if is_empty else [copies.to_bytes() for copies in copies_by_dc],
            routing=placement.routing,
            layers=placement.layers.to_bytes(),
        )
        state = replace(
            survey.state,
            choice=choice,
            planned_clock_s=survey.sample.clock_s,
            outdated_by="",
            planned_without=() if choice.strategy in _FIXED_STRATEGIES else tuple(survey.down),
        )
        assessment = survey.assess(placement.score)
        self._commit(state.with_plan(new, cause, reason, survey.moves(placement.holders), assessment))
        self.assessment, self._checked_s = assessment, time.monotonic()

    def _configure(self, request: ConfigureRequest) -> None:
        state, new, reason = reconfigured(self._catalog.state, request, self._catalog.topology)
        if new == state.plan:
            self._catalog.update(lambda _: state)
        else:
            self._reissue(state, "configure", reason, new)
        self._collector.history.half_life_s = state.configuration.half_life_s
        self._collector.switch(state.configuration.collecting, request.clear_log)
        self._paused_model = None
        if request.tune_every_s is not None:
            self._checked_s = time.monotonic()

    def _reissue(self, state: State, cause: Cause, reason: str, changed: Plan | None = None) -> None:
        """The same copies under a new epoch."""
        self._commit(state.with_plan(replace(changed or state.plan, epoch=self._next_epoch()), cause, reason))

    def _commit(self, state: State) -> None:
        self._catalog.update(lambda _: state)
        record = state.plans[-1]
        fields = {
            "epoch": record.epoch,
            "strategy": record.strategy,
            "cause": record.cause,
            "reason": record.reason,
        }
        _log.info("new plan", extra=fields)
        self._rollout.wake()

    def _next_epoch(self) -> int:
        return max(self._catalog.state.plan.epoch, self._fleet.latest_epoch()) + 1

    @contextmanager
    def _turn(self, budget: Budget) -> Iterator[None]:
        while not self._lock.acquire(timeout=0.1):
            budget.check()
        try:
            yield
        finally:
            self._lock.release()
