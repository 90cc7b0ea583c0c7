"""Everything that changes the plan: rebalancing, tuning and configuration, one at a time."""

from __future__ import annotations

import dataclasses
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

from msgspec.structs import replace

from geolayer.budget import Budget
from geolayer.control import Plan
from geolayer.errors import InvalidInput
from geolayer.layers import LayeredGraph
from geolayer.topology import parse_topology
from geolayer_coordinator import tuner
from geolayer_coordinator.api import (
    Assessment,
    Cause,
    Choice,
    Configuration,
    Configured,
    ConfigureRequest,
    RebalanceRequest,
    Report,
    SettingChanges,
    UnmetSlo,
)
from geolayer_coordinator.catalog import Catalog, State, checked_settings, with_links_of
from geolayer_coordinator.collector import Collector
from geolayer_coordinator.fleet import Fleet
from geolayer_coordinator.model import Model
from geolayer_coordinator.planner.planning import Placement, plan
from geolayer_coordinator.planner.scoring import build_layers
from geolayer_coordinator.planner.settings import STRATEGIES, Settings
from geolayer_coordinator.rollout import Rollout
from geolayer_coordinator.survey import USD_PER_MICRO_DOLLAR, Survey, forecast_of

_log = logging.getLogger(__name__)

UNMET_SLOS_LISTED: Final = 100
_FIXED_STRATEGIES: Final = ("home", "full")  # no log can change what they copy
_INTERVAL_S_MAX: Final = 1e9


class Steering:
    def __init__(self, catalog: Catalog, fleet: Fleet, collector: Collector, rollout: Rollout) -> None:
        self._catalog, self._fleet, self._collector, self._rollout = catalog, fleet, collector, rollout
        self._lock = threading.Lock()
        self._checked_s = time.monotonic()
        self._checked_log: object = None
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
            started_s = time.monotonic()
            survey = self._survey(choice)
            gathered_s = time.monotonic()
            placement = self._plan(survey, choice)
            planned_s = time.monotonic()
            report = _report(
                survey, placement, request.dry_run, gathered_s - started_s, planned_s - gathered_s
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
            if any(self._catalog.state.plan.copies_by_dc):
                self._reissue(self._catalog.state, "load", "data was loaded")
            return self._catalog.state.plan.epoch

    def configure(self, request: ConfigureRequest, budget: Budget) -> Configured:
        if request != ConfigureRequest():
            with self._turn(budget):
                self._configure(request)
        self._collector.collect()
        state = self._catalog.state
        log = self._collector.history.summary()
        return Configured(state.plan.epoch, state.configuration, state.choice, state.plan.policy, log)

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

    def _finish_rebalance(self) -> None:
        """Plan for the DCs that were down. This was asked for, so it happens with tuning off too."""
        reason = f"{', '.join(self._catalog.state.planned_without)} came back"
        choice = self._catalog.update(
            lambda state: replace(state, planned_without=(), outdated_by=reason)
        ).choice
        survey = self._survey(choice)
        self._adopt(survey, self._plan(survey, choice), choice, "tuner", reason)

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
        if state.choice.strategy in _FIXED_STRATEGIES and not state.outdated_by:
            return f"{state.choice.strategy} needs no tuning"
        verdict = tuner.judge(survey)
        if verdict.replan and ((placement := self._plan(survey, state.choice)).changed or state.outdated_by):
            self._adopt(survey, placement, state.choice, "tuner", verdict.reason)
            return f"planned again: {verdict.reason}"
        self._follow_ties(survey)
        return "the placement still fits" if verdict.replan else verdict.reason

    def _follow_ties(self, survey: Survey) -> None:
        """Inserts and deletes can tie DCs together or part them, which changes the layers."""
        layers, state = build_layers(survey.problem, survey.settings), survey.state
        if (
            state.plan.layers
            and LayeredGraph.from_bytes(state.plan.layers).widening_masks != layers.widening_masks
        ):
            changed = replace(state.plan, layers=layers.to_bytes())
            self._reissue(state, "tuner", "edges changed the layered graph", changed)

    def _survey(self, choice: Choice) -> Survey:
        state, topology = self._catalog.state, self._catalog.topology
        settings = checked_settings(state.settings_for(choice), topology)
        self._collector.collect()
        sample = self._collector.history.sample()
        parts, down = self._fleet.inventories(state.plan.policy)
        return Survey(state, settings, Model.build(topology, parts), sample, down)

    def _plan(self, survey: Survey, choice: Choice) -> Placement:
        """Moving costs hold a plan near the last one, unless that was made for other ends."""
        state = survey.state
        incremental = choice == state.choice and any(state.plan.copies_by_dc) and not state.outdated_by
        problem = survey.problem if incremental else dataclasses.replace(survey.problem, current=None)
        return plan(problem, choice.strategy, survey.settings)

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
        old, topology = self._catalog.state, self._catalog.topology
        configuration = _configuration(old.configuration, request)
        # What is configured now outranks what an earlier rebalance was given.
        choice = replace(
            old.choice, settings=_without(old.choice.settings, [*request.settings, *request.reset])
        )
        state, new, changes = replace(old, configuration=configuration, choice=choice), old.plan, []
        settings = checked_settings(state.settings_for(choice), topology)
        if request.topology_toml is not None:
            changed = with_links_of(topology, parse_topology(request.topology_toml))
            if changed != topology:
                layers = LayeredGraph.build(changed, None, settings.thresholds_ms)
                new = replace(new, topology_toml=changed.to_toml(), layers=layers.to_bytes())
                changes.append("the links")
        if request.policy is not None and request.policy != new.policy:
            request.policy.check(topology)
            new = replace(new, policy=request.policy)
            changes.append("the policy")
        if state.settings_for(choice) != old.settings_for(old.choice):
            changes.append("the settings")
        reason = f"{' and '.join(changes)} changed" if changes else ""
        state = replace(state, outdated_by=reason or old.outdated_by)
        if request.clear_log:
            state = replace(state, planned_clock_s=0.0)
        if new == old.plan:
            self._catalog.update(lambda _: state)
        else:
            self._reissue(state, "configure", reason, new)
        self._collector.history.half_life_s = configuration.half_life_s
        self._collector.switch(configuration.collecting, request.clear_log)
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


def _configuration(old: Configuration, request: ConfigureRequest) -> Configuration:
    if unknown := set(request.reset) - set(Settings.__struct_fields__):
        raise InvalidInput(
            f"there is no setting {min(unknown)!r}. Choose from: {', '.join(Settings.__struct_fields__)}."
        )
    new = Configuration(
        _without(old.settings, request.reset) | request.settings,
        old.tune_every_s if request.tune_every_s is None else request.tune_every_s,
        old.half_life_s if request.half_life_s is None else request.half_life_s,
        old.collecting if request.collecting is None else request.collecting,
    )
    if not 0 <= new.tune_every_s <= _INTERVAL_S_MAX:
        raise InvalidInput(f"the tuning interval is {new.tune_every_s:g} s. Give seconds, or 0 for never.")
    if not 1 <= new.half_life_s <= _INTERVAL_S_MAX:
        raise InvalidInput(
            f"the half-life is {new.half_life_s:g} s, but must be from 1 to {_INTERVAL_S_MAX:g}."
        )
    return new


def _without(settings: SettingChanges, names: list[str]) -> SettingChanges:
    return {name: value for name, value in settings.items() if name not in names}


def _report(
    survey: Survey, placement: Placement, dry_run: bool, gathering_s: float, planning_s: float
) -> Report:
    planned = survey.score(placement.holders, placement.routing)  # unlike the planner's, always with moving
    assessment, notes = survey.assess(planned), list(placement.notes)
    if not len(survey.problem.reads):
        notes.append("The log has no reads, so the figures cover none. Run the workload, then rebalance.")
    if survey.down:
        notes.append(f"Items homed in {', '.join(survey.down)} are left out, and planned for on its return.")
    return Report(
        strategy=placement.strategy,
        routing=placement.routing,
        epoch=survey.state.plan.epoch,
        dry_run=dry_run,
        predicted=assessment.placement,
        current=forecast_of(survey.current),
        home=assessment.home,
        full=assessment.full,
        window_days=assessment.window_days,
        moves=survey.moves(placement.holders),
        moves_by_dc=survey.moves_by_dc(placement.holders),
        moving_usd=planned.moving * USD_PER_MICRO_DOLLAR,
        unmet_slo_count=len(placement.unmet),
        unmet_slos=[
            UnmetSlo(each.origin, each.slo_ms, each.latency_ms, each.cause, each.reason)
            for each in placement.unmet[:UNMET_SLOS_LISTED]
        ],
        notes=notes,
        items=len(survey.model.items),
        log=survey.log_summary(),
        gathering_s=gathering_s,
        planning_s=planning_s,
    )
