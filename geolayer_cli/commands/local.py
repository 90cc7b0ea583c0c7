"""`geolayer up` and `geolayer down`."""

from __future__ import annotations

import shlex
from pathlib import Path

import click
from rich.table import Table

from geolayer.cluster.topology import DEFAULT_TOPOLOGY
from geolayer.errors import InvalidInput
from geolayer_cli.local_cluster import COORDINATOR, LocalCluster
from geolayer_cli.output import json_option, messages, print_json, results
from geolayer_cli.target import SECURITY_FOLDER

_folder_option = click.option(
    "--dir",
    "folder",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder that the cluster lives in.",
)


@click.command()
@_folder_option
@click.option("--topology", metavar="NAME|FILE", help=f"For a new cluster.  [default: {DEFAULT_TOPOLOGY}]")
@click.option("--wan/--no-wan", default=None, help="Emulate the links.  [default: as last time, or on]")
@click.option(
    "--secure", is_flag=True, help="Make certificates and tokens in DIR/security, and require them."
)
@click.option(
    "--import-folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Let LOAD CSV read the files in it.  [default: as last time, or none]",
)
@click.option("--no-import-folder", is_flag=True, help="Switch LOAD CSV off again.")
@json_option
def up(
    folder: Path,
    topology: str | None,
    wan: bool | None,
    secure: bool,
    import_folder: Path | None,
    no_import_folder: bool,
    as_json: bool,
) -> None:
    """Start a cluster on this machine, or whatever part of it is down."""
    if import_folder and no_import_folder:
        raise click.UsageError("give either --import-folder or --no-import-folder.")
    cluster = LocalCluster(
        folder, topology, wan=wan, secure=secure, import_folder="" if no_import_folder else import_folder
    )
    with messages.status("Starting"):
        started = cluster.start()
    target, settings = cluster.target, cluster.settings
    nodes = [
        {
            "dc": dc.name,
            "address": dc.address,
            "bolt_address": dc.bolt_address or None,
            "pid": cluster.pid(dc.name),
            "up": True,
        }
        for dc in target.topology.dcs
    ]
    coordinator = {"address": target.coordinator_address, "pid": cluster.pid(COORDINATOR), "up": True}
    if not all(target.bolt_addresses):
        messages.print("Nodes that were running have no Bolt port. They get one after `geolayer down`.")
    if as_json:
        print_json({"coordinator": coordinator, "nodes": nodes, "dashboard": settings.dashboard_address})
        return
    table = Table("process", "address", "Bolt", "pid", "", box=None, pad_edge=False)
    for name, process in (*zip(target.topology.names, nodes, strict=True), (COORDINATOR, coordinator)):
        state = "started" if name in started else "was running"
        cells = (str(process.get(field) or "") for field in ("address", "bolt_address", "pid"))
        table.add_row(name.lstrip("_"), *cells, state)
    results.print(table)
    click.echo(f"Links: {'emulated by the relay' if settings.wan else 'not emulated'}")
    if settings.secure:
        click.echo(f"Certificates and tokens: {folder / SECURITY_FOLDER}")
    if settings.import_folder:
        click.echo(f"LOAD CSV reads from: {settings.import_folder}")
    click.echo(f"Dashboard: {'https' if settings.secure else 'http'}://{settings.dashboard_address}")
    click.echo(f"Stop it with: geolayer down --dir {shlex.quote(str(folder))}")


@click.command()
@_folder_option
@json_option
def down(folder: Path, as_json: bool) -> None:
    """Stop a cluster on this machine, keeping its data."""
    cluster = LocalCluster(folder)
    running = cluster.running()
    if not (running or cluster.exists()):
        raise InvalidInput(f"there is no cluster in {folder}. Name the folder that `geolayer up` was given.")
    for name in cluster.stop():
        messages.print(
            f"{name} did not stop when asked, and was killed. Its log is {cluster.log_file(name)}."
        )
    if as_json:
        print_json({"stopped": running})
    else:
        click.echo(f"Stopped. The data stays in {folder}." if running else "It was not running.")
