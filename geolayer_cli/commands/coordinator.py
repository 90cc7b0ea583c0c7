"""`geolayer coordinator`."""

from __future__ import annotations

import threading
from pathlib import Path

import click

from geolayer.cluster.topology import load_topology
from geolayer.plumbing.logs import configure_logging
from geolayer_cli.signals import await_set, set_on_signals


@click.command()
@click.option("--topology", required=True, metavar="FILE", help="The cluster's topology, with its addresses.")
@click.option(
    "--data", required=True, type=click.Path(file_okay=False, path_type=Path), help="Its own folder."
)
@click.option("--listen", default="", metavar="HOST:PORT", help="By default the topology's address for it.")
@click.option(
    "--dashboard-listen", default="", metavar="HOST:PORT", help="By default a free port on that host."
)
@click.option("--security", type=click.Path(file_okay=False, path_type=Path), help="From `geolayer certs`.")
@click.option("--allow-insecure", is_flag=True, help="Listen beyond loopback without TLS and tokens.")
def coordinator(
    topology: str, data: Path, listen: str, dashboard_listen: str, security: Path | None, allow_insecure: bool
) -> None:
    """Run the coordinator, which plans the copies and serves the dashboard."""
    from geolayer_coordinator.coordinator import Coordinator  # here, so that --help does not wait for scipy

    configure_logging()
    stopping = threading.Event()
    set_on_signals(stopping)
    with Coordinator(
        load_topology(topology),
        data,
        listen=listen,
        dashboard_listen=dashboard_listen,
        security_folder=security,
        allow_insecure=allow_insecure,
    ):
        await_set(stopping)
