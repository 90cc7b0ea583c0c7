"""`geolayer trace`."""

from __future__ import annotations

import shlex
from pathlib import Path

import click

from geolayer_cli import steering
from geolayer_cli.output import json_option, messages, print_json
from geolayer_cli.target import TOPOLOGY_FILE, Target, with_target


@click.command()
@with_target
@click.option(
    "--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="A new or empty folder."
)
@json_option
def trace(target: Target, out: Path, as_json: bool) -> None:
    """Export the items, their links and the access log, as `geolayer plan` reads them."""
    from geolayer_cli.planning_files import write_problem  # here, so that --help does not wait for pyarrow

    if out.exists() and any(out.iterdir()):
        raise click.BadParameter(f"{out} is not empty. Choose another folder.", param_hint="--out")
    with messages.status("Gathering the items and the log"):
        fetched = steering.fetch_trace(target)
        problem = fetched.problem
        out.mkdir(parents=True, exist_ok=True)
        write_problem(out, problem, fetched.table.names())
        (out / TOPOLOGY_FILE).write_text(problem.topology.to_toml(), "utf-8")
    counts = {name: len(getattr(problem, name)) for name in ("items", "links", "reads", "writes")}
    if as_json:
        print_json(counts | {"window_days": fetched.window_days, "files": sorted(map(str, out.iterdir()))})
        return
    click.echo(
        "Wrote {items:,} items, {links:,} links, {reads:,} distinct reads and {writes:,} writes.".format(
            **counts
        )
    )
    files = {"topology": TOPOLOGY_FILE, "items": "items.csv", "links": "links.csv", "trace": "trace.jsonl"}
    options = " ".join(f"--{option} {shlex.quote(str(out / name))}" for option, name in files.items())
    click.echo(
        f"Plan from them with: geolayer plan {options} "
        f"--window-days {fetched.window_days:g} --out placement.csv"
    )
