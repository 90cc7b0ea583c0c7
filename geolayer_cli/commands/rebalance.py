"""`geolayer rebalance`."""

from __future__ import annotations

import time
from typing import Any, Final

import click
import msgspec

from geolayer_cli import steering
from geolayer_cli.forecasts import forecast_table
from geolayer_cli.output import json_option, messages, print_json, results
from geolayer_cli.planner_options import planner_options
from geolayer_cli.rollout_progress import showing_rollout
from geolayer_cli.target import Target, with_target
from geolayer_coordinator.api import RebalanceRequest, Report, Served
from geolayer_coordinator.planner.settings import STRATEGIES

_UNMET_SLOS_SHOWN: Final = 5


@click.command()
@with_target
@click.option("--strategy", type=click.Choice(STRATEGIES), default="auto", show_default=True)
@click.option("--dry-run", is_flag=True, help="Show what would move and what it would gain; change nothing.")
@click.option(
    "--validate/--no-validate",
    default=True,
    help="Also plan from most of the log and try that on the rest, to say what to expect.",
)
@planner_options
@click.option(
    "--timeout",
    "timeout_s",
    type=click.IntRange(1, 1_000_000),
    default=int(steering.TIMEOUT_S),
    show_default=True,
    help="Seconds for planning, and again for the roll-out.",
)
@json_option
def rebalance(
    target: Target,
    strategy: str,
    dry_run: bool,
    validate: bool,
    changes: dict[str, Any],
    timeout_s: int,
    as_json: bool,
) -> None:
    """Plan the copies from the access logs, and return when the new placement serves.

    The tuner keeps to this strategy and these settings until the next rebalance.
    """
    with messages.status("Gathering the logs and planning"):
        report = steering.plan_placement(
            target, RebalanceRequest(strategy, changes, dry_run, validate), timeout_s
        )
    served, started_s = Served([], ""), time.monotonic()
    if not dry_run:
        with showing_rollout(target, report):
            served = steering.await_epoch(target, report.epoch, timeout_s)
    rollout_s = time.monotonic() - started_s
    if as_json:
        print_json(msgspec.to_builtins(report) | msgspec.to_builtins(served) | {"rollout_s": rollout_s})
        return
    _show(report)
    if dry_run:
        click.echo(f"Planned in {report.planning_s:.1f} s. Nothing was changed.")
    else:
        click.echo(
            f"Epoch {report.epoch} serves: planned in {report.planning_s:.1f} s, "
            f"rolled out in {rollout_s:.1f} s."
        )
    if served.unfinished:
        click.echo(f"The rest of the roll-out is {served.unfinished}.")


def _show(report: Report) -> None:
    click.echo(
        f"{report.items:,} items; {report.log.reads:,} reads and {report.log.writes:,} writes logged.\n"
    )
    forecasts = {"in force": report.current, f"new: {report.strategy}": report.predicted}
    if report.held_out:
        forecasts["on unseen reads"] = report.held_out
    results.print(forecast_table(forecasts | {"home": report.home, "full": report.full}, report.window_days))
    moves = report.moves
    click.echo(
        f"\nCopies to make: {moves.copies_added:,} ({moves.bytes_added / 1e6:,.2f} MB, "
        f"${report.moving_usd:,.2f}). "
        f"To drop: {moves.copies_dropped:,} ({moves.bytes_dropped / 1e6:,.2f} MB)."
    )
    if report.unmet_slo_count:
        click.echo(f"{report.unmet_slo_count:,} distinct reads miss their SLO, among them:")
    for unmet in report.unmet_slos[:_UNMET_SLOS_SHOWN]:
        click.echo(f"  at {unmet.origin}, {unmet.latency_ms:.0f} ms for {unmet.slo_ms:g} ms: {unmet.reason}")
    for note in report.notes:
        click.echo(note)
