"""Names the formats that a load does not read, and says how to get from each to one that it does."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Final

from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import open_bytes, reading

_BY_NETWORKX: Final = "Read it with networkx.{}, and save it with networkx.write_graphml."
_AS_TABLES: Final = "Save its vertices and edges as CSV tables."
_UNPACK: Final = "Unpack it first; only gzip is read as it is."

# What a file starts with, the format's name, and the remedy.
_BINARY: Final = (
    (rb"PK\x03\x04", "a ZIP archive or a workbook", "Unpack it, or save each sheet as CSV."),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", "Save each sheet as CSV."),
    (rb"BZh[1-9]1AY&SY", "packed with bzip2", _UNPACK),
    (rb"\xfd7zXZ\x00", "packed with xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "packed with Zstandard", _UNPACK),
    (rb"(?s:.{257})ustar[ \x00]", "a tar archive", _UNPACK),
    (rb"SQLite format 3\x00", "an SQLite database", _AS_TABLES),
)
_TEXT: Final = (
    (
        r'\[?\s*\{\s*"type"\s*:\s*"(node|relationship)"',
        "APOC's JSON",
        "Export with apoc.export.csv.all or apoc.export.graphml.all instead.",
    ),
    (r'\[?\s*\{\s*"[^"\n]*"\s*:', "JSON", _AS_TABLES),
    (r"((Creator|Version) .*\n)*graph\s*\[", "GML", _BY_NETWORKX.format("read_gml")),
    (r"(<[?!][^>]*>\s*)*<gexf\b", "GEXF", _BY_NETWORKX.format("read_gexf")),
    (r"(?i:(\*network.*\n)?\*vertices\s+\d)", "a Pajek network", _BY_NETWORKX.format("read_pajek")),
    (r"(strict\s+)?(di)?graph\b[^\n{,;]*\s*\{", "Graphviz DOT", _BY_NETWORKX.format("nx_pydot.read_dot")),
    (r"(c( .*)?\n)*p [a-z]+ \d+ \d+", "a DIMACS graph", "Keep only the numbers of its edges' lines."),
    (r"(?i:@?prefix\s+\S*:\s*<)|<\w+:[^>\s]*>\s+<\w+:", "RDF", _AS_TABLES),
    (
        r":begin\b|(CREATE|MERGE)\s*\(|CREATE (\w+ )?(CONSTRAINT|INDEX)\b|UNWIND\s+[\[$]",
        "a Cypher script",
        "Run it with `geolayer shell < FILE`.",
    ),
    (
        r"[^\s,;|]+ [^\s,;|]+ \{('.*)?\}(\n|$)",
        "NetworkX's edge list with attributes",
        _BY_NETWORKX.format("read_edgelist"),
    ),
)


def refuse_foreign_bytes(path: Path) -> None:
    with reading(path), open_bytes(path) as file:
        head = file.read(512)
    for start, name, remedy in _BINARY:
        if re.match(start, head):
            raise _refusal(path, name, remedy)


def refuse_foreign_text(path: Path, head: str) -> None:
    """`head` has no comments or blank lines."""
    for start, name, remedy in _TEXT:
        if re.match(start, head):
            raise _refusal(path, name, remedy)


def _refusal(path: Path, name: str, remedy: str) -> InvalidInput:
    return InvalidInput(f"{path} is {name}, which a load does not read. {remedy}")
