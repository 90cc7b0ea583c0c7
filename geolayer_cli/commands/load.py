"""`geolayer load`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from geolayer.cluster.bulk.report import LoadReport
from geolayer_cli.importing import FORMATS
from geolayer_cli.importing.progress import stages
from geolayer_cli.output import json_option, messages, print_json, results
from geolayer_cli.target import Target, with_target

if TYPE_CHECKING:
    from geolayer_cli.importing.options import ReadOptions


def _pairs(_: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    pairs = [text.rpartition("=") for text in texts]
    if not all(name and value for name, _, value in pairs):
        raise click.BadParameter(f"write it as {option.metavar}.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _character(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    text = "\t" if text in ("tab", r"\t") else text
    if text is not None and (len(text) != 1 or not text.isascii() or text in '"\r\n\0'):
        raise click.BadParameter("give one ASCII character other than a quote, or the word tab.")
    return text


def _names(_: click.Context, __: click.Parameter, text: str | None) -> tuple[str, ...]:
    names = () if text is None else tuple(map(str.strip, text.split(",")))
    if not all(names):
        raise click.BadParameter("name each column, as in id,name,:IGNORE.")
    return names


@click.command()
@click.argument("paths", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--format", "format_name", type=click.Choice(FORMATS), help="[default: found from the files]")
@click.option("--undirected", is_flag=True, help="Store each edge in both directions.")
@click.option("--bipartite", is_flag=True, help="With only edges: sources and targets have separate ids.")
@click.option(
    "--homes",
    type=click.Choice(["auto", "partition", "hash"]),
    default="auto",
    help="auto takes the input's own homes or geography, and partitions the rest.",
)
@click.option("--home-by", metavar="PROPERTY", default="", help="Home each vertex by this property.")
@click.option(
    "--home", "dc_by_value", metavar="VALUE=DC", multiple=True, callback=_pairs, help="For --home-by."
)
@click.option("--skip-bad-rows", is_flag=True, help="Leave out and count bad rows, instead of stopping.")
@click.option(
    "--type", "types", metavar="COLUMN=TYPE", multiple=True, callback=_pairs, help="Such as zip=string."
)
@click.option("--null", "nulls", metavar="TEXT", multiple=True, help="A spelling of 'no value', such as n/a.")
@click.option("--columns", metavar="NAME,...", callback=_names, help="The header, for files that have none.")
@click.option("--quotes/--no-quotes", default=None, help="Whether quotes enclose cells, or are plain text.")
@click.option("--encoding", metavar="NAME", help="Of files that have no byte-order mark.")
@click.option("--delimiter", metavar="CHARACTER", callback=_character, help="Between cells.")
@click.option("--list-delimiter", metavar="CHARACTER", default=";", callback=_character, help="Inside lists.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read 01/02/2024.")
@click.option(
    "--verbatim", is_flag=True, help="Keep spaces, line ends, separate accents and a header's capitals."
)
@json_option
@with_target
def load(
    target: Target,
    paths: tuple[Path, ...],
    undirected: bool,
    homes: Any,
    home_by: str,
    dc_by_value: dict[str, str],
    skip_bad_rows: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Load a graph from files or folders: all of it, or nothing."""
    from geolayer.cluster.bulk.findings import Findings
    from geolayer.cluster.bulk.homes import HomeOptions
    from geolayer_cli.importing.formats import read_graph
    from geolayer_cli.importing.load import load_graph

    with stages() as on_progress:
        on_progress("Checking the files", 0, None)
        report = load_graph(
            target,
            read_graph(paths, target.topology, _read_options(**reading)),
            homes=HomeOptions(homes, home_by, dc_by_value),
            undirected=undirected,
            findings=Findings(skip_bad_rows, "--skip-bad-rows"),
            on_progress=on_progress,
        )
    for line in report.notes + report.skipped_examples:
        messages.print(line)
    if as_json:
        print_json(asdict(report))
    else:
        _print_report(report)


def _read_options(
    format_name: str | None,
    types: dict[str, str],
    nulls: tuple[str, ...],
    encoding: str | None,
    delimiter: str | None,
    list_delimiter: str,
    decimal: str | None,
    date_order: str | None,
    verbatim: bool,
    columns: tuple[str, ...],
    quotes: bool | None,
    bipartite: bool,
) -> ReadOptions:
    from geolayer_cli.importing.options import ReadOptions
    from geolayer_cli.importing.survey import Locale
    from geolayer_cli.importing.tables import TextOptions

    text = TextOptions(encoding, delimiter, nulls, verbatim, quotes, columns, encoding_option="--encoding")
    mark = decimal and {"point": ".", "comma": ","}[decimal]
    day_first = None if date_order is None else date_order == "dmy"
    return ReadOptions(format_name, text, Locale(mark, day_first, list_delimiter), types, bipartite)


def _print_report(report: LoadReport) -> None:
    results.print(
        f"Loaded {report.vertices:,} vertices and {report.edges:,} edges ({report.format}) "
        f"in {report.seconds:.1f} s."
    )
    for title, counts in (
        ("Labels", report.vertices_by_label),
        ("Edges", report.edges_by_type),
        ("Homes", report.vertices_by_dc),
        ("Skipped", report.skipped_by_cause),
    ):
        if counts:
            listed = ", ".join(f"{name} {count:,}" for name, count in counts.items())
            results.print(f"{title}: {listed}", soft_wrap=True)
