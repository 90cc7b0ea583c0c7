"""`geolayer generate`."""

from __future__ import annotations

from pathlib import Path

import click

from geolayer.cluster.topology import DEFAULT_TOPOLOGY, load_topology
from geolayer.errors import InvalidInput
from geolayer_cli.output import json_option, print_json, results


@click.command()
@click.option("--out", type=click.Path(path_type=Path), required=True, help="The folder to write to.")
@click.option("--topology", default=DEFAULT_TOPOLOGY, show_default=True, help="Its DCs are the regions.")
@click.option("--accounts", type=click.IntRange(2, 100_000_000), default=20_000, show_default=True)
@click.option("--transfers", type=click.IntRange(0), help="[default: five for each account]")
@click.option(
    "--cross-border",
    type=click.FloatRange(0, 1),
    default=0.3,
    show_default=True,
    help="A share of transfers.",
)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@json_option
def generate(
    out: Path,
    topology: str,
    accounts: int,
    transfers: int | None,
    cross_border: float,
    seed: int,
    as_json: bool,
) -> None:
    """Write a made-up payment network as CSV."""
    from geolayer_cli.importing.accounts import ACCOUNTS_FILE, TRANSFERS_FILE, NetworkShape, write_network

    for name in (ACCOUNTS_FILE, TRANSFERS_FILE):
        if (out / name).exists():
            raise InvalidInput(f"{out / name} exists. Remove it, or choose another folder.")
    shape = NetworkShape(accounts, 5 * accounts if transfers is None else transfers, cross_border, seed)
    paths = write_network(out, load_topology(topology), shape)
    if as_json:
        print_json({"accounts": shape.accounts, "transfers": shape.transfers, "files": list(map(str, paths))})
    else:
        results.print(f"Wrote {shape.accounts:,} accounts and {shape.transfers:,} transfers to {out}.")
