"""`geolayer compose`."""

from __future__ import annotations

from pathlib import Path

import click

from geolayer.cluster.topology import DEFAULT_TOPOLOGY, load_topology
from geolayer_cli.containers.compose_file import (
    BOLT_OFFSET,
    DASHBOARD_OFFSET,
    DEFAULT_FIRST_PORT,
    compose_file,
)


@click.command(context_settings={"show_default": True})
@click.option("--topology", metavar="NAME|FILE", default=DEFAULT_TOPOLOGY)
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="In place of standard output.")
@click.option(
    "--port",
    type=click.IntRange(1, 65_535 - DASHBOARD_OFFSET),
    default=DEFAULT_FIRST_PORT,
    help=f"The coordinator's, on the host. The DCs' follow; the dashboard's is {DASHBOARD_OFFSET} higher.",
)
@click.option(
    "--bolt-port",
    type=click.IntRange(1, 65_535),
    help=f"The first DC's for Bolt, on the host; the others' follow.  [default: --port + {BOLT_OFFSET}]",
)
@click.option("--context", default=".", help="GeoLayer's source folder, as seen from the compose file.")
@click.option("--sample/--no-sample", default=True, help="Load the sample graph on the first start.")
def compose(
    topology: str, out: Path | None, port: int, bolt_port: int | None, context: str, sample: bool
) -> None:
    """Write a compose file that runs a topology in containers."""
    text = compose_file(load_topology(topology), port, context, sample, bolt_port)
    if out:
        out.write_text(text, "utf-8")
    else:
        click.echo(text, nl=False)
