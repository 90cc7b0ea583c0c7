"""The demo's outcome, as JSON and as tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import click
import msgspec
from rich.table import Table

from geolayer_cli.demo.driver import Latency, Timing
from geolayer_cli.demo.run import Outcome
from geolayer_cli.forecasts import forecast_table
from geolayer_cli.output import results


def as_document(outcome: Outcome) -> dict[str, Any]:
    planned, billed = outcome.planned, outcome.billed
    return {
        "before": _phase(outcome.before, outcome.dcs),
        "after": _phase(outcome.after, outcome.dcs),
        "graph": {
            "format": outcome.loaded.format,
            "vertices": outcome.loaded.vertices,
            "edges": outcome.loaded.edges,
        },
        "strategy": planned.strategy,
        "planning_s": planned.planning_s,
        "copies_by_bytes": billed.current.copies_by_bytes,
        "bill": msgspec.to_builtins({"placement": billed.current, "home": billed.home, "full": billed.full}),
    }


def show(outcome: Outcome) -> None:
    click.echo("\nLatency at the client, in ms\n")
    results.print(_latency_table(outcome))
    click.echo("\nThe cost model, on the log of the fresh statements at their rate\n")
    billed = outcome.billed
    forecasts = {"home": billed.home, outcome.planned.strategy: billed.current, "full": billed.full}
    results.print(forecast_table(forecasts, billed.window_days))
    before, after = Latency.of(outcome.before), Latency.of(outcome.after)
    click.echo(
        f"\nMean latency went from {before.mean_ms:,.0f} ms to {after.mean_ms:,.0f} ms with "
        f"{billed.current.copies_by_bytes:.1f} copies, for ${billed.current.total_usd:,.0f} a month "
        f"(no copies: ${billed.home.total_usd:,.0f}; copies everywhere: ${billed.full.total_usd:,.0f})."
    )
    if conflicts := sum(timing.stats is None for timing in outcome.before + outcome.after):
        click.echo(f"Writes that gave up in a conflict, whose time is included: {conflicts}.")
    click.echo("The cluster is stopped and removed. `geolayer up --dir DIR` starts one to keep.")


def _phase(timings: list[Timing], dcs: Sequence[str]) -> dict[str, Any]:
    kinds = {name: asdict(Latency.of(some)) for name, some in _by_kind(timings).items()}
    by_dc = {dc: asdict(Latency.of(some)) for dc, some in _by_dc(timings, dcs).items()}
    conflicts = sum(timing.stats is None for timing in timings)
    return asdict(Latency.of(timings)) | kinds | {"by_dc": by_dc, "conflicts": conflicts}


def _by_kind(timings: list[Timing]) -> dict[str, list[Timing]]:
    return {
        "reads": [timing for timing in timings if not timing.statement.is_write],
        "writes": [timing for timing in timings if timing.statement.is_write],
    }


def _by_dc(timings: list[Timing], dcs: Sequence[str]) -> dict[str, list[Timing]]:
    return {dc: [timing for timing in timings if timing.dc == dc] for dc in dcs}


def _latency_table(outcome: Outcome) -> Table:
    table = Table("", box=None, pad_edge=False)
    for title in ("mean before", "mean after", "times faster", "p99 before", "p99 after"):
        table.add_column(title, justify="right")
    first, second = (
        [*_by_dc(timings, outcome.dcs).items(), *_by_kind(timings).items(), ("all", timings)]
        for timings in (outcome.before, outcome.after)
    )
    for (name, earlier), (_, later) in zip(first, second, strict=True):
        before, after = Latency.of(earlier), Latency.of(later)
        speed_up = f"{before.mean_ms / after.mean_ms:.1f}" if earlier and later else ""
        means, tails = (
            (f"{before.mean_ms:,.1f}", f"{after.mean_ms:,.1f}"),
            (f"{before.p99_ms:,.0f}", f"{after.p99_ms:,.0f}"),
        )
        table.add_row(name, *means, speed_up, *tails, style="bold" if earlier is outcome.before else "")
    return table
