"""`geolayer analyze`: run a whole-graph algorithm on the live store."""

from __future__ import annotations

import csv
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import click
import msgspec
from rich.table import Table

from geolayer.cluster.analysis import (
    ALGORITHMS,
    LAYOUTS,
    Analysis,
    Job,
    Progress,
    Summary,
    job_of,
    run_analysis,
)
from geolayer.cluster.control import AWAIT_VISIBLE, Timestamp
from geolayer.errors import Error
from geolayer.plumbing.bookmarks import bookmark_ts
from geolayer.plumbing.rpc import Remote
from geolayer_cli.drafts import draft_of
from geolayer_cli.output import json_option, messages, print_json, progress_bars, results
from geolayer_cli.target import Target, with_target

_VISIBLE_WAIT_S: Final = 60.0


@click.command()
@click.argument("algorithm", type=click.Choice(ALGORITHMS, case_sensitive=False))
@click.option(
    "--out", type=click.Path(path_type=Path, dir_okay=False), help="A CSV file, or one named *.parquet."
)
@click.option("--write", metavar="PROPERTY", default="", help="Store the values in this vertex property.")
@click.option("--explain", is_flag=True, help="Read the graph and show the choice of sites, but do not run.")
@click.option("--layout", type=click.Choice(LAYOUTS, case_sensitive=False), default="auto", show_default=True)
@click.option("--source", metavar="ID", help="Where sssp and bfs start: a key, or Label:key.")
@click.option("--iterations", type=int, help="For pagerank (default 15), hits (20) and lpa (10).")
@click.option("--damping", type=float, default=0.85, show_default=True, help="For pagerank.")
@click.option("--label", "labels", multiple=True, help="Only vertices with this label. Repeat for more.")
@click.option("--edge-type", "edge_types", multiple=True, help="Only edges of this type. Repeat for more.")
@click.option("--undirected", is_flag=True, help="Follow every edge in both directions.")
@click.option("--key", default="id", show_default=True, help="The property that names a vertex.")
@click.option("--weight", default="weight", show_default=True, help="The edge property that sssp adds up.")
@click.option(
    "--at", metavar="DC", help="The DC that drives the job and gets the result [default: the first]."
)
@json_option
@with_target
def analyze(target: Target, out: Path | None, at: str | None, as_json: bool, **options: Any) -> None:
    """Run ALGORITHM on the whole graph, or on the part chosen by labels and edge types."""
    job = job_of(**options)
    if not job.explain and bool(out) == bool(job.write):
        raise click.UsageError("say where the result goes, with either --out FILE or --write PROPERTY.")
    if out == Path(""):
        raise click.UsageError("--out names no file. Give it one, such as result.csv.")
    for option in job.ignored_options():
        messages.print(f"note: {job.algorithm} does not use --{option}.")
    with target.node(target.topology.names[0] if at is None else at) as node:
        if out is None or job.explain:
            analysis = _run(node, job)
        else:
            with draft_of(out) as draft:
                analysis = _run(node, job)
                (_write_parquet if out.suffix.lower() == ".parquet" else _write_csv)(draft, analysis)
    if analysis.summary.bookmark:
        _await_visible(target, analysis.summary.bookmark)
    if not analysis.summary.vertices:
        messages.print("note: no vertex was selected. Labels are case-sensitive.")
    elif not analysis.summary.edges:
        messages.print("note: no edge joins the selected vertices. Edge types are case-sensitive.")
    if as_json:
        print_json(msgspec.to_builtins(msgspec.structs.asdict(analysis.summary)))
    else:
        (_show_choice if job.explain else _show_summary)(analysis.summary)


def _run(node: Remote, job: Job) -> Analysis:
    with progress_bars() as bars:
        tasks = {"reading": bars.add_task("reading", total=None)}

        def finish_all() -> None:
            for task in tasks.values():
                bars.update(task, completed=1, total=1)

        def show(progress: Progress) -> None:
            if progress.phase not in tasks:
                finish_all()
                tasks[progress.phase] = bars.add_task(progress.phase, total=None)
            bars.update(tasks[progress.phase], completed=progress.done, total=progress.total or None)

        analysis = run_analysis(node, job, show)
        finish_all()
        return analysis


def _await_visible(target: Target, bookmark: str) -> None:
    """So that the next command, which has no bookmark, sees the write. It is committed either way."""
    for dc in target.topology.names:
        with suppress(Error), target.node(dc) as node:
            node.call(AWAIT_VISIBLE, Timestamp(bookmark_ts(bookmark)), _VISIBLE_WAIT_S)


def _write_csv(path: Path, analysis: Analysis) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(analysis.columns)
        writer.writerows(zip(*analysis.values.values(), strict=True))


def _write_parquet(path: Path, analysis: Analysis) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = dict(analysis.values)
    for name, cells in columns.items():
        if str in set(map(type, cells)):  # a column has one type, and keys may mix integers with strings
            columns[name] = [None if cell is None else str(cell) for cell in cells]
    pq.write_table(pa.table(columns), path)


def _show_summary(summary: Summary) -> None:
    results.print(
        f"{summary.algorithm} on {summary.vertices:,} vertices and {summary.edges:,} edges: "
        f"{summary.seconds:.2f} s ({summary.read_seconds:.2f} s to read), {summary.wan_bytes / 1e6:.2f} MB "
        "over the WAN.\n"
        f"Ran at {', '.join(summary.sites) or 'no site'} in {summary.supersteps} supersteps; "
        f"{summary.migrated_share:.0%} of the edges migrated, {summary.reused_share:.0%} came from copies.",
        soft_wrap=True,
    )
    if summary.bookmark:
        results.print(
            f"Written in {summary.write_seconds:.2f} s. Bookmark: {summary.bookmark}", soft_wrap=True
        )


def _show_choice(summary: Summary) -> None:
    title = f"Predicted for {summary.algorithm} on {summary.vertices:,} vertices and {summary.edges:,} edges"
    table = Table("", "sites", "seconds", "WAN MB", "migrated", title=title, caption="Reading comes on top.")
    for forecast in (summary.forecast, *summary.alternatives):
        table.add_row(
            "chosen" if forecast is summary.forecast else "",
            ", ".join(forecast.sites),
            f"{forecast.seconds:.2f}",
            f"{forecast.wan_bytes / 1e6:.2f}",
            f"{forecast.migrated_share:.0%}",
        )
    results.print(table)
