"""What `rebalance` says about a new placement."""

from __future__ import annotations

from typing import Final

from geolayer_coordinator.api import Report, UnmetSlo
from geolayer_coordinator.planner.costs import Costs
from geolayer_coordinator.planner.planning import Placement
from geolayer_coordinator.survey import USD_PER_MICRO_DOLLAR, Survey, forecast_of

UNMET_SLOS_LISTED: Final = 100


def report_on(
    survey: Survey, placement: Placement, dry_run: bool, gathering_s: float, planning_s: float
) -> Report:
    assessment, notes = survey.assess(placement.score), list(placement.notes)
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
        held_out=forecast_of(placement.held_out) if placement.held_out else None,
        current=forecast_of(survey.current),
        home=assessment.home,
        full=assessment.full,
        window_days=assessment.window_days,
        moves=survey.moves(placement.holders),
        moves_by_dc=survey.moves_by_dc(placement.holders),
        moving_usd=Costs(survey.problem, survey.settings).moving(placement.holders) * USD_PER_MICRO_DOLLAR,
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
