"""`geolayer certs`."""

from __future__ import annotations

from pathlib import Path

import click

from geolayer.cluster.topology import load_topology
from geolayer.plumbing.security import CA_FILE, ROLES, TOKEN_HASHES_FILE
from geolayer_cli.certificates import DEFAULT_DAYS, make_security_folder


@click.command()
@click.option("--topology", required=True, metavar="NAME|FILE", help="Its addresses go in the certificates.")
@click.option("--out", required=True, type=click.Path(path_type=Path), help="A new or empty folder.")
@click.option("--host", "hosts", multiple=True, help="One more name or IP address for every certificate.")
@click.option(
    "--days", type=click.IntRange(1, 36_500), default=DEFAULT_DAYS, show_default=True, help="Lifetime."
)
def certs(topology: str, out: Path, hosts: tuple[str, ...], days: int) -> None:
    """Make a cluster's certificates and access tokens."""
    make_security_folder(out, load_topology(topology), hosts, days)
    click.echo(
        f"Wrote {out}, valid for {days} days.\n"
        f"  Each server needs {CA_FILE}, {TOKEN_HASHES_FILE} and its own .pem and .key, "
        "in the folder that --security names.\n"
        f"  Each client needs {CA_FILE} and one of {', '.join(f'{role}.token' for role in ROLES)}."
    )
