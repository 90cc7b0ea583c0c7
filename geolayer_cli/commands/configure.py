"""`geolayer configure`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click
import msgspec

from geolayer.cluster.policy import load_policy
from geolayer.cluster.topology import load_topology
from geolayer_cli import steering
from geolayer_cli.output import json_option, messages, print_json
from geolayer_cli.planner_options import planner_options
from geolayer_cli.target import Target, with_target
from geolayer_coordinator.api import Configured, ConfigureRequest, Served


@click.command()
@with_target
@click.option(
    "--tune-every", type=float, metavar="SECONDS", help="Between the tuner's checks; 0 turns it off."
)
@click.option("--half-life", type=float, metavar="SECONDS", help="How fast the access log forgets.")
@click.option(
    "--resume-log/--pause-log", "collecting", default=None, help="While paused, the log stays as it is."
)
@click.option("--clear-log", is_flag=True, help="Forget all requests so far.")
@click.option(
    "--policy", type=click.Path(path_type=Path), help="Residency and home rules; replaces the old ones."
)
@click.option(
    "--topology", metavar="NAME|FILE", help="The same DCs, with their links and prices as they now are."
)
@click.option("--reset", multiple=True, metavar="SETTING", help="Return a planner setting to its default.")
@planner_options
@json_option
def configure(
    target: Target,
    tune_every: float | None,
    half_life: float | None,
    collecting: bool | None,
    clear_log: bool,
    policy: Path | None,
    topology: str | None,
    reset: tuple[str, ...],
    changes: dict[str, Any],
    as_json: bool,
) -> None:
    """Show or change the planner's settings, the tuning, the policy and the links."""
    request = ConfigureRequest(
        settings=changes,
        reset=[_setting_name(option) for option in reset],
        tune_every_s=tune_every,
        half_life_s=half_life,
        collecting=collecting,
        clear_log=clear_log,
        policy=None if policy is None else load_policy(policy, target.topology),
        topology_toml=None if topology is None else load_topology(topology).to_toml(),
    )
    with messages.status("Configuring"):
        configured = steering.configure(target, request)
    for warning in configured.warnings:
        messages.print(f"Warning: {warning}")
    if policy is not None:
        _say_what_is_left(steering.await_epoch(target, configured.epoch))
    if as_json:
        print_json(msgspec.to_builtins(configured))
    else:
        _show(configured)


def _say_what_is_left(served: Served) -> None:
    if served.down:
        messages.print(f"Down, and so still under the old policy, with its copies: {', '.join(served.down)}.")
    if served.unfinished:
        messages.print(
            f"The change is not finished: {served.unfinished}. "
            "Until then, barred copies of an absent home's vertices stay where they are."
        )


def _setting_name(option: str) -> str:
    name = option.lstrip("-").replace("-", "_")
    return "bytes_max_by_dc" if name == "bytes_max" else name


def _show(configured: Configured) -> None:
    configuration, choice, log = configured.configuration, configured.choice, configured.log
    every_s = configuration.tune_every_s
    click.echo(f"Settings: {_listed(configuration.settings) or 'the defaults'}")
    click.echo(
        f"Strategy: {choice.strategy}" + (f", with {_listed(choice.settings)}" if choice.settings else "")
    )
    click.echo(f"Tuning: {f'every {every_s:g} s' if every_s else 'off'}")
    click.echo(
        f"Log: {log.reads:,} reads and {log.writes:,} writes, half-life {configuration.half_life_s:g} s"
        + ("" if configuration.collecting else ", paused")
    )
    for rule in configured.policy.residency:
        stored_in = ", ".join(rule.stored_in or rule.homed_in)
        click.echo(
            f"Residency: {rule.label} homed in {', '.join(rule.homed_in)} is stored only in {stored_in}"
        )
    for home in configured.policy.home:
        ways = [f"by its {home.property}" if home.dc_by_value else "", f"in {home.dc}" if home.dc else ""]
        click.echo(
            f"Home: a new {home.label} is homed {', or else '.join(filter(None, ways)) or 'where it is made'}"
        )


def _listed(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {json.dumps(value)}" for name, value in settings.items())
