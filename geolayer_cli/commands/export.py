"""`geolayer export`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

import click

from geolayer_cli.importing.progress import stages
from geolayer_cli.output import json_option, print_json, results
from geolayer_cli.target import Target, with_target


@click.command()
@click.option("--out", type=click.Path(path_type=Path), required=True, help="A new or empty folder.")
@json_option
@with_target
def export(target: Target, out: Path, as_json: bool) -> None:
    """Write the whole graph as CSV files that `load` reads back."""
    from geolayer_cli.exporting.export import export_graph

    with stages() as on_progress:
        report = export_graph(target, out, on_progress)
    if as_json:
        print_json(asdict(report))
    else:
        results.print(f"Wrote {report.vertices:,} vertices and {report.edges:,} edges to {out}.")
