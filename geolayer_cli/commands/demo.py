"""`geolayer demo`."""

from __future__ import annotations

from pathlib import Path

import click

from geolayer.cluster.topology import DEFAULT_TOPOLOGY, load_topology
from geolayer_cli.output import json_option, print_json


@click.command()
@click.option(
    "--data", type=click.Path(path_type=Path), help="A graph to use, in place of a made-up payment network."
)
@click.option("--topology", default=DEFAULT_TOPOLOGY, show_default=True, metavar="NAME|FILE")
@click.option(
    "--seconds", type=click.IntRange(1, 3600), default=20, show_default=True, help="Of each workload."
)
@json_option
def demo(data: Path | None, topology: str, seconds: int, as_json: bool) -> None:
    """Watch a cluster on this machine learn where to put its copies."""
    # Here, so that --help does not wait for them.
    from geolayer_cli.demo.results import as_document, show
    from geolayer_cli.demo.run import run_demo

    outcome = run_demo(load_topology(topology), data, seconds)
    if as_json:
        print_json(as_document(outcome))
    else:
        show(outcome)
