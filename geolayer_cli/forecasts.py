"""Shows placements side by side, as the coordinator's cost model sees them."""

from __future__ import annotations

from collections.abc import Mapping

from rich.table import Table

from geolayer_coordinator.api import Forecast

_ROWS = (
    ("mean WAN time of reads", "{0.mean_ms:,.1f} ms"),
    ("p99", "{0.p99_ms:,.0f} ms"),
    ("local reads", "{0.local_share:.1%}"),
    ("SLOs met", "{0.slo_met:.1%}"),
    ("copies", "{0.copies_by_bytes:.2f}"),
    ("storage", "${0.storage_usd:,.4f}"),
    ("reads", "${0.read_usd:,.2f}"),
    ("writes", "${0.write_usd:,.2f}"),
    ("association", "${0.association_usd:,.2f}"),
)


def forecast_table(forecasts: Mapping[str, Forecast], window_days: float) -> Table:
    table = Table("", box=None, pad_edge=False)
    for name in forecasts:
        table.add_column(name, justify="right")
    for title, template in _ROWS:
        table.add_row(title, *map(template.format, forecasts.values()))
    bills = (f"${forecast.total_usd:,.2f}" for forecast in forecasts.values())
    table.add_row(f"bill for {window_days:g} days", *bills, style="bold")
    return table
