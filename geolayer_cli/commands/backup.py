"""`geolayer backup` and `geolayer restore`."""

from __future__ import annotations

import shutil
from pathlib import Path

import click

from geolayer.cluster.policy import Policy
from geolayer.errors import InvalidInput
from geolayer_cli.backups import (
    POLICY_FILE,
    Manifest,
    check_file,
    check_policy_file,
    read_manifest,
    restore_dc,
    take_backup,
)
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.output import json_option, messages, print_json
from geolayer_cli.steering import configure
from geolayer_cli.target import Target, with_target
from geolayer_coordinator.api import ConfigureRequest

_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command()
@with_target
@click.option("--out", required=True, type=_FOLDER, help="A new folder for the backup.")
@json_option
def backup(target: Target, out: Path, as_json: bool) -> None:
    """Save the whole graph as it is at one instant, while the cluster goes on serving."""
    with messages.status("Backing up"):
        manifest = take_backup(target, out)
    _report("Saved", manifest, list(manifest.files), out, as_json)


@click.command()
@click.argument("source", metavar="BACKUP", type=_FOLDER)
@click.option("--dir", "folder", type=_FOLDER, help="Start a new local cluster here.")
@click.option("--wan/--no-wan", default=True, help="With --dir: emulate the links.")
@click.option("--secure", is_flag=True, help="With --dir: make certificates and tokens, and require them.")
@click.option(
    "--dc", help="Restore only this DC's data folder, as on a real host. Every DC must be restored."
)
@click.option("--data", type=_FOLDER, help="With --dc: the node's new data folder.")
@json_option
def restore(
    source: Path,
    folder: Path | None,
    wan: bool,
    secure: bool,
    dc: str | None,
    data: Path | None,
    as_json: bool,
) -> None:
    """Make a new cluster from the backup in the folder BACKUP."""
    manifest = read_manifest(source)
    if folder and not (dc or data):
        with messages.status("Restoring"):
            _restore_cluster(
                source, manifest, LocalCluster(folder, manifest.topology, wan=wan, secure=secure)
            )
        _report("Restored and started", manifest, list(manifest.files), folder, as_json)
    elif dc and data and not folder:
        manifest.topology.index(dc)
        check_file(source, manifest, dc)
        if manifest.policy != Policy():
            check_policy_file(source, manifest)
        with messages.status("Restoring"):
            restore_dc(source, manifest, dc, data)
        if manifest.policy != Policy():
            messages.print(
                f"Once the cluster is up, run `geolayer configure --policy {source / POLICY_FILE}`."
            )
        _report("Restored", manifest, [dc], data, as_json)
    else:
        raise click.UsageError("give either --dir, or --dc and --data.")


def _restore_cluster(source: Path, manifest: Manifest, cluster: LocalCluster) -> None:
    if cluster.folder.exists() and any(cluster.folder.iterdir()):
        raise InvalidInput(
            f"{cluster.folder} is not empty. A restore makes a new cluster: choose a new folder."
        )
    for dc in manifest.topology.names:
        check_file(source, manifest, dc)
    try:
        for dc in manifest.topology.names:
            restore_dc(source, manifest, dc, cluster.data_folder(dc))
        cluster.start()
        if manifest.policy != Policy():
            configure(cluster.target, ConfigureRequest(policy=manifest.policy), timeout_s=120)
    except BaseException:
        cluster.stop()
        shutil.rmtree(cluster.folder, ignore_errors=True)
        raise


def _report(verb: str, manifest: Manifest, dcs: list[str], folder: Path, as_json: bool) -> None:
    vertices, edges = (sum(getattr(manifest.files[dc], name) for dc in dcs) for name in ("vertices", "edges"))
    taken = manifest.taken.isoformat(timespec="milliseconds")
    if as_json:
        print_json({"folder": str(folder), "taken": taken, "dcs": dcs, "vertices": vertices, "edges": edges})
    else:
        click.echo(f"{verb} {vertices:,} vertices and {edges:,} edges as of {taken} in {folder}.")
