"""Tells a file's format from its name and its first lines."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import Final

from geolayer.cluster.bulk.findings import Findings
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import open_text
from geolayer_cli.importing.edge_lists import KONECT_TITLE, bare_name, stated_count
from geolayer_cli.importing.foreign import refuse_foreign_bytes, refuse_foreign_text
from geolayer_cli.importing.headers import is_graph_header
from geolayer_cli.importing.matrix_market import BANNER
from geolayer_cli.importing.number_lines import COMMENT_MARKS, separator_of
from geolayer_cli.importing.parquet import is_parquet
from geolayer_cli.importing.tables import DELIMITERS, TextOptions, encoding_of

_HEAD_CHARACTERS: Final = 1 << 16
_FORMAT_BY_SUFFIX: Final = {
    ".toml": "csv",
    ".graphml": "graphml",
    ".v": "graphalytics",
    ".e": "graphalytics",
    ".graph-txt": "adjacency",
    ".adj": "adjacency",
    ".adjlist": "adjacency",
    ".mtx": "mtx",
}
_NUMBERS: Final = re.compile(r'"?[-+]?\d+(\.0)?"?([\s,;|]+"?[-+]?[\d.][-+\d.eE]*"?)*[\s,;|]*')


def common_format(files: list[Path], options: TextOptions) -> str | None:
    examples = {format_of(file, options): file for file in files}
    if len(examples) > 1:
        found = " and ".join(f"{file.name} is {name}" for name, file in examples.items())
        raise InvalidInput(f"a load has one format, but {found}. Name the files of one, or pass --format.")
    return next(iter(examples))


def format_of(path: Path, options: TextOptions, prose: bool = False) -> str | None:
    """With `prose`, the file may be no graph at all. Otherwise a format that is not read is refused."""
    suffix = Path(bare_name(path)).suffix
    if suffix in _FORMAT_BY_SUFFIX:
        return _FORMAT_BY_SUFFIX[suffix]
    if is_parquet(path):
        return "csv"
    refuse_foreign_bytes(path)
    with open_text(path, encoding_of(path, options, Findings())) as file:
        head = file.read(_HEAD_CHARACTERS)
    if BANNER.match(head):
        return "mtx"
    whole = head.split("\n")[: -1 if len(head) == _HEAD_CHARACTERS and "\n" in head else None]
    lines = [line.strip(" ") for line in whole if line.strip() and not line.strip().startswith(COMMENT_MARKS)]
    if not prose:
        refuse_foreign_text(path, "\n".join(lines))
    if head.lstrip().startswith("<"):
        return "graphml"
    numeric = [line for line in lines if _NUMBERS.fullmatch(line.strip())]
    above = lines[: lines.index(numeric[0])] if numeric else lines
    if prose:
        above = above[:1]
    if any(_is_header(line.strip(), prose or len(numeric) > 0) for line in above):
        return "csv"
    if 2 * len(numeric) > len(lines) and not (above and suffix in (".csv", ".tsv")):
        listed = not KONECT_TITLE.match(head) and _are_neighbour_lists(path, numeric, options)
        return "adjacency" if listed else "snap"
    return None if prose else "csv"


def _is_header(line: str, delimited: bool) -> bool:
    splits = ([cell.strip(' "') for cell in line.split(mark)] for mark in DELIMITERS)
    return any(is_graph_header(names) and (len(names) > 1 or not delimited) for names in splits)


def _are_neighbour_lists(path: Path, lines: list[str], options: TextOptions) -> bool:
    """Any table of integers can be read as such lists, so it takes evidence. Edge lists are checked later."""
    separator = separator_of(lines[0])
    rows = [line.replace(separator, " ").split() for line in lines]
    width, commonest = Counter(map(len, rows)).most_common(1)[0]
    is_even = commonest >= 0.9 * len(rows)
    if any(mark in row[-1] for row in rows for mark in ".,") or (is_even and width in (2, 3)):
        return False
    if len(rows[0]) == 1 and stated_count(path, options) is not None:
        return True
    starts = {row[0] for row in rows}
    if len(starts) < len(rows) or max(map(len, rows)) <= 2:
        return False
    if all(starts.issuperset(row) for row in rows):  # each neighbour has a line of its own
        return True
    marks = {line.count(separator.strip() or "\t") for line in lines}
    has_empty_cells = len(marks) == 1 and marks != {0} and max(marks) + 1 >= max(map(len, rows))
    return not (is_even or has_empty_cells)
