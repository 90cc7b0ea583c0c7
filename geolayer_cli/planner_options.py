"""The options that steer the planner, shared by the commands that plan."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any, Final

import click

from geolayer_coordinator.planner.settings import ROUTING_MODES, Settings

_SIZE: Final = re.compile(r"(?:([^=]+)=)?\s*(\d{1,18}(?:\.\d+)?)\s*([kmgt]?)b?", re.IGNORECASE)
_BYTES_BY_UNIT: Final = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def _byte_caps(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
    caps = {}
    for text in texts:
        if not (match := _SIZE.fullmatch(text.strip())):
            raise click.BadParameter(f"{text!r} is not a size such as 500MB or london=2GB.")
        caps[(match[1] or "*").strip()] = int(float(match[2]) * _BYTES_BY_UNIT[match[3].lower()])
    return caps or None


def _thresholds(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    try:
        return None if text is None else tuple(float(part) for part in text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of milliseconds such as 50,100,200.") from None


_OPTIONS: Final = (
    click.option(
        "--latency-price",
        type=float,
        help="Micro-dollars that `auto` pays to make one read 1 ms faster. 0 asks for the cheapest plan.",
    ),
    click.option("--mean-ms-max", type=float, help="Bound on the mean latency of reads."),
    click.option("--copies-max", type=float, help="Cap on copies by bytes, the home included."),
    click.option(
        "--bytes-max",
        "bytes_max_by_dc",
        multiple=True,
        metavar="[DC=]SIZE",
        callback=_byte_caps,
        help="Cap on what one DC, or each, stores. May be repeated.",
    ),
    click.option(
        "--predict/--no-predict",
        default=None,
        help="Plan for requests to come (the default), or fit the logged ones exactly.",
    ),
    click.option("--window-days", type=float, help="The time that the bill covers.  [default: 30]"),
    click.option("--lambda-spread", type=float, help="Penalty for each extra DC in a read.  [default: 0.5]"),
    click.option("--lambda-skew", type=float, help="Penalty on a read's straggler.  [default: 0.5]"),
    click.option("--fetch-ms", type=float, help="Time of a fetch beyond its link's.  [default: 7]"),
    click.option("--fetch-item-ms", type=float, help="And for each item in it.  [default: 0.04]"),
    click.option("--routing", type=click.Choice(ROUTING_MODES), help="By default the strategy's own."),
    click.option("--thresholds-ms", metavar="MS,...", callback=_thresholds, help="Bounds between layers."),
    click.option("--precache-quantile", type=float, help="`paper` pre-caches above it.  [default: 0.55]"),
    click.option("--solver-seconds", type=float, help="Time limit of `optimal`.  [default: 120]"),
    click.option("--seed", type=int, help="For the strategies and routing that draw at random."),
)


def planner_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options, and passes those that were typed as `changes`, a dict of `Settings` fields."""

    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        typed = {name: values.pop(name) for name in Settings.__struct_fields__}
        command(changes={name: value for name, value in typed.items() if value is not None}, **values)

    decorated: Callable[..., None] = gathered
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
