"""`geolayer status`. It asks each node itself, so it works while the coordinator is down."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Final
from urllib.parse import urlsplit

import click
import msgspec
from rich.table import Table

from geolayer.cluster.control import NODE_STATE, NodeState
from geolayer.errors import DeadlineExceeded, Overloaded, Unavailable
from geolayer.plumbing.rpc import Empty
from geolayer_cli import steering
from geolayer_cli.output import json_option, print_json, results
from geolayer_cli.target import Target, with_target
from geolayer_coordinator.api import Overview

_ANSWER_S_MAX: Final = 5.0
_NO_ANSWER: Final = (Unavailable, DeadlineExceeded, Overloaded)
_ANY_HOST: Final = ("0.0.0.0", "::")
_SHAPING: Final = {
    "netem": "shaped by netem, in the kernel",
    "relay": "shaped by the user-space relay",
    "off": "not emulated",
}


@click.command()
@with_target
@json_option
def status(target: Target, as_json: bool) -> None:
    """Show which processes are up, and the plan in force."""
    with ThreadPoolExecutor(len(target.topology) + 1) as pool:
        asked = pool.submit(_overview, target)
        states = list(pool.map(lambda dc: _node_state(target, dc), target.topology.names))
    overview = asked.result()
    if as_json:
        print_json(_document(target, overview, states))
        return
    results.print(_table(target, overview, states))
    for state in states:
        if state and state.refusal:
            results.print(f"{state.dc}: {state.refusal}", soft_wrap=True)
    click.echo(f"Links: {', '.join(_SHAPING.get(wan, wan) for wan in _shapings(states)) or 'unknown'}")
    for line in (
        _plan_lines(target, overview) if overview else ["Queries and writes go on without the coordinator."]
    ):
        click.echo(line)


def _overview(target: Target) -> Overview | None:
    try:
        return steering.overview(target, _ANSWER_S_MAX)
    except _NO_ANSWER:
        return None


def _node_state(target: Target, dc: str) -> NodeState | None:
    try:
        with target.node(dc) as node:
            return node.call(NODE_STATE, Empty(), _ANSWER_S_MAX)
    except _NO_ANSWER:
        return None


def _shapings(states: list[NodeState | None]) -> list[str]:
    return sorted({state.wan for state in states if state})


def _dashboard_url(target: Target, overview: Overview) -> str:
    url = urlsplit(overview.dashboard)
    if url.hostname not in _ANY_HOST:
        return overview.dashboard
    return f"{url.scheme}://{target.coordinator_address.rpartition(':')[0]}:{url.port}"


def _nodes(
    target: Target, states: list[NodeState | None]
) -> Iterator[tuple[str, str, str, NodeState | None]]:
    return zip(target.topology.names, target.node_addresses, target.bolt_addresses, states, strict=True)


def _document(target: Target, overview: Overview | None, states: list[NodeState | None]) -> dict[str, Any]:
    nodes = [
        {"dc": dc, "address": address, "bolt_address": bolt or None, "pid": None, "up": bool(state)}
        | (msgspec.to_builtins(state) or {})
        for dc, address, bolt, state in _nodes(target, states)
    ]
    document: dict[str, Any] = {
        "coordinator": {
            "address": target.coordinator_address,
            "pid": overview and overview.pid,
            "up": bool(overview),
        },
        "nodes": nodes,
        "wan": "+".join(_shapings(states)) or None,
        "dashboard": overview and _dashboard_url(target, overview),
    }
    known = msgspec.to_builtins(overview) or {}
    return document | {name: value for name, value in known.items() if name not in {"pid", *document}}


def _table(target: Target, overview: Overview | None, states: list[NodeState | None]) -> Table:
    table = Table(box=None, pad_edge=False, collapse_padding=True)
    for title in ("process", "address", "Bolt", "state"):
        table.add_column(title, overflow="fold")  # an address is no use cut short
    for title in ("pid", "epoch", "vertices", "lag"):
        table.add_column(title, justify="right")
    for dc, address, bolt, state in _nodes(target, states):
        if state is None:
            table.add_row(dc, address, bolt, "down", style="red")
            continue
        lag = f"{max(state.lag_ms_by_dc.values()):,.0f} ms" if state.lag_ms_by_dc else ""
        vertices = f"{state.vertices_by_label.get('', 0):,}"
        word, style = ("refused", "red") if state.refusal else ("up", None)
        table.add_row(
            dc, address, bolt, word, str(state.pid), str(state.active_epoch), vertices, lag, style=style
        )
    if overview is None:
        table.add_row("coordinator", target.coordinator_address, "", "down", style="red")
    else:
        table.add_row(
            "coordinator", target.coordinator_address, "", "up", str(overview.pid), str(overview.epoch)
        )
    return table


def _plan_lines(target: Target, overview: Overview) -> list[str]:
    plan = f"epoch {overview.epoch}, {overview.choice.strategy}, {overview.routing} routing"
    lines = [f"Plan: {plan if overview.epoch else 'none yet, so no copies'}"]
    if overview.assessment:
        now, days = overview.assessment.placement, overview.assessment.window_days
        lines.append(
            f"Predicted: {now.mean_ms:,.1f} ms of WAN time a read, {now.copies_by_bytes:.2f} copies, "
            f"${now.total_usd:,.2f} for {days:g} days"
        )
    if overview.rollout:
        lines.append(f"Roll-out: {overview.rollout}")
    paused = "" if overview.configuration.collecting else " (paused)"
    return [
        *lines,
        f"Log: {overview.log.reads:,} reads and {overview.log.writes:,} writes{paused}",
        f"Tuner: {overview.tuner}",
        f"Dashboard: {_dashboard_url(target, overview)}",
    ]
