"""`geolayer wan check`, `cut`, `heal` and `set`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import msgspec
from rich.table import Column, Table

from geolayer.errors import Error, InvalidInput
from geolayer_cli.link_check import Finding, call_any_node, check_links, expected_links, measured_topology
from geolayer_cli.output import json_option, messages, print_json, progress_bars, results
from geolayer_cli.target import Target, with_target
from geolayer_wan.links import CHANGE_LINKS, LinkChange
from geolayer_wan.probes import BULK_S_MAX


@click.group()
def wan() -> None:
    """Measure the links between DCs, or change emulated ones."""


@wan.command()
@with_target
@click.option(
    "--seconds",
    type=click.FloatRange(0, BULK_S_MAX),
    default=4.0,
    show_default=True,
    help="How long to load each link for its bandwidth; 0 measures round trips only.",
)
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="Write the results as a topology."
)
@json_option
def check(target: Target, seconds: float, out: Path | None, as_json: bool) -> None:
    """Measure each link, and fail if one is not as the topology says."""
    if out and not out.absolute().parent.is_dir():
        raise InvalidInput(f"cannot write {out}: there is no folder {out.parent}.")
    links = expected_links(target).states
    with progress_bars() as progress:
        task = progress.add_task("Measuring links", total=len(links))
        findings = check_links(target, links, seconds, lambda: progress.advance(task))
    if as_json:
        print_json({"links": [_finding_json(finding) for finding in findings]})
    else:
        results.print(_findings_table(findings))
    for failure in dict.fromkeys(finding.failure for finding in findings if finding.failure):
        messages.print(failure)
    if out:
        out.write_text(measured_topology(target.topology, findings).to_toml(), "utf-8")
        messages.print(f"Wrote {out}.")
    elif wrong := sum(finding.verdict not in ("ok", "cut") for finding in findings):
        raise Error(
            f"{wrong} of {len(findings)} links are not as expected. A busy machine can cause that: "
            "check again when it is idle. On real hosts, --out writes a topology that fits."
        )


@wan.command()
@with_target
@click.argument("dcs", nargs=-1, required=True, metavar="DC [DC]")
@json_option
def cut(target: Target, dcs: tuple[str, ...], as_json: bool) -> None:
    """Cut the link between two DCs, or all links of one."""
    _change(target, LinkChange(dcs, cut=True), as_json)


@wan.command()
@with_target
@click.argument("dcs", nargs=-1, metavar="[DC [DC]]")
@json_option
def heal(target: Target, dcs: tuple[str, ...], as_json: bool) -> None:
    """Heal the link between two DCs, all links of one, or every link."""
    _change(target, LinkChange(dcs, cut=False), as_json)


@wan.command("set")
@with_target
@click.argument("dcs", nargs=-1, required=True, metavar="DC [DC]")
@click.option("--rtt-ms", type=float, help="The round trip.")
@click.option("--mbps", type=float, help="Megabits a second, each way.")
@click.option("--jitter-ms", type=float, help="The most that a one-way delay varies by.")
@click.option("--loss-percent", type=float, help="The share of packets lost, each way.")
@json_option
def set_(target: Target, dcs: tuple[str, ...], as_json: bool, **settings: Any) -> None:
    """Change the link between two DCs, or all links of one."""
    if all(value is None for value in settings.values()):
        raise click.UsageError("give at least one of --rtt-ms, --mbps, --jitter-ms and --loss-percent.")
    _change(target, LinkChange(dcs, **settings), as_json)


def _change(target: Target, change: LinkChange, as_json: bool) -> None:
    links = [link for link in call_any_node(target, CHANGE_LINKS, change).states if change.applies_to(link)]
    if as_json:
        print_json({"links": msgspec.to_builtins(links)})
        return
    table = _table("RTT ms", "Mbps", "jitter ms", "loss %")
    for link in links:
        figures = (f"{value:g}" for value in (link.rtt_ms, link.mbps, link.jitter_ms, link.loss_percent))
        table.add_row(*link.between, *figures, "cut" if link.cut else "up")
    results.print(table)


def _table(*figures: str) -> Table:
    columns = (Column(title, justify="right") for title in figures)
    return Table("between", "and", *columns, "", box=None, pad_edge=False)


def _findings_table(findings: Sequence[Finding]) -> Table:
    table = _table("RTT ms", "expected", "Mbps", "expected")
    for finding in findings:
        link, measured = finding.link, finding.measured
        rtt = f"{measured.rtt_ms:.1f}" if measured else "-"
        mbps = f"{measured.mbps:.1f}" if measured and measured.mbps else "-"
        table.add_row(*link.between, rtt, f"{link.rtt_ms:g}", mbps, f"{link.mbps:g}", finding.verdict)
    return table


def _finding_json(finding: Finding) -> dict[str, Any]:
    return {
        "between": finding.link.between,
        "rtt_ms": finding.measured.rtt_ms if finding.measured else None,
        "mbps": finding.measured.mbps if finding.measured else None,
        "expected_rtt_ms": finding.link.rtt_ms,
        "expected_mbps": finding.link.mbps,
        "verdict": finding.verdict,
    }
