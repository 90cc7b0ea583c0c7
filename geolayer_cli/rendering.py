"""Query results as a table, CSV or JSON."""

from __future__ import annotations

import base64
import csv
import dataclasses
import datetime as dt
import json
import math
import sys
from typing import Any, Final

from rich import box
from rich.table import Table
from rich.text import Text

from geolayer import Duration, Edge, Path, Result, Vertex
from geolayer.values import Value, datetime_to_text
from geolayer_cli.output import messages, print_json, results
from geolayer_cli.printable import on_one_line, printable

FORMATS: Final = ("table", "csv", "json")
_FORMULA_MARKS: Final = ("=", "+", "-", "@", "\t", "\r")


def print_result(result: Result, output_format: str, *, defuse: bool = False) -> None:
    """With `defuse`, CSV has an apostrophe before any text that a spreadsheet would run as a formula."""
    if output_format == "json":
        stats = dataclasses.asdict(result.stats)
        print_json(
            {
                "columns": result.columns,
                "rows": jsonable(result.rows),
                "bookmark": result.bookmark,
                "stats": stats,
            }
        )
    elif output_format == "csv":
        _print_csv(result, defuse)
    else:
        _print_table(result)


def jsonable(value: Value) -> Any:
    match value:
        case Vertex() | Edge() | Path():
            return {each.name: jsonable(getattr(value, each.name)) for each in dataclasses.fields(value)}
        case dict():
            return {key: jsonable(inner) for key, inner in value.items()}
        case list() | tuple():
            return [jsonable(inner) for inner in value]
        case bytes():
            return base64.b64encode(value).decode()
        case dt.datetime():
            return datetime_to_text(value)
        case dt.date() | dt.time() | Duration():
            return str(value)
        case float() if not math.isfinite(value):
            return json.dumps(value)  # "NaN", "Infinity": JSON has no such numbers
    return value


def cypher_text(value: Value) -> str:
    match value:
        case Vertex(labels=labels, properties=properties):
            return f"({_described(labels, properties)})"
        case Edge(type=edge_type, properties=properties):
            return f"[{_described((edge_type,), properties)}]"
        case Path(vertices, edges):
            steps = (
                ("-{}->{}" if edge.source == before.id else "<-{}-{}").format(
                    cypher_text(edge), cypher_text(after)
                )
                for before, edge, after in zip(vertices, edges, vertices[1:], strict=False)
            )
            return cypher_text(vertices[0]) + "".join(steps)
        case dict():
            return "{" + ", ".join(f"{key}: {cypher_text(inner)}" for key, inner in value.items()) + "}"
        case list():
            return "[" + ", ".join(map(cypher_text, value)) + "]"
        case None | bool() | int() | float() | str():
            return json.dumps(value, ensure_ascii=False)
    return str(jsonable(value))


def _described(labels: tuple[str, ...], properties: dict[str, Value]) -> str:
    named = "".join(f":{label}" for label in labels)
    return f"{named} {cypher_text(properties)}".lstrip() if properties else named


def _print_csv(result: Result, defuse: bool) -> None:
    """A file or a pipe gets exact values."""
    writer, to_terminal = csv.writer(sys.stdout, lineterminator="\n"), sys.stdout.isatty()
    for row in (result.columns, *result.rows):
        cells = map(_csv_cell, map(_defused, row) if defuse else row)
        writer.writerow(map(printable, cells) if to_terminal else cells)


def _defused(value: Value) -> Value:
    is_formula = isinstance(value, str) and value.lstrip(" \n").startswith(_FORMULA_MARKS)
    return "'" + value if is_formula else value


def _csv_cell(value: Value) -> str:
    plain = jsonable(value)
    return "" if plain is None else plain if isinstance(plain, str) else json.dumps(plain, ensure_ascii=False)


def _safe(text: str) -> Text:
    return Text(on_one_line(text))


def _print_table(result: Result) -> None:
    stats = result.stats
    if result.columns and (result.rows or not stats.plan):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for name in result.columns:
            table.add_column(_safe(name), overflow="fold")
        for row in result.rows:
            table.add_row(*(_safe(value if isinstance(value, str) else cypher_text(value)) for value in row))
        results.print(table)
    for line in stats.plan:
        results.print(_safe(line), soft_wrap=True)
    for number, each in enumerate(stats.rounds, 1):
        results.print(f"round {number}, straggler {each['straggler']}")
        for part in each["parts"]:
            results.print("  {dc}: {items:,} items, {bytes:,} bytes, {elapsed_ms:.0f} ms".format(**part))
    messages.print(
        f"{_counted(len(result.rows), 'row')} in {stats.elapsed_ms:.1f} ms, "
        f"{_counted(stats.wan_rounds, 'WAN round')} ({', '.join(stats.dcs)})",
        style="dim",
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
