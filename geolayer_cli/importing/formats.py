"""Finds the format of some files or folders, and opens them as a graph."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Final

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.source import GraphSource
from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import open_text
from geolayer_cli.importing import FORMATS
from geolayer_cli.importing.edge_lists import (
    bare_name,
    graphalytics_files,
    read_adjacency,
    read_graphalytics,
    read_snap,
)
from geolayer_cli.importing.graphml import read_graphml
from geolayer_cli.importing.headers import is_graph_header
from geolayer_cli.importing.mapping import MAPPING_FILE
from geolayer_cli.importing.number_lines import COMMENT_MARKS, separator_of
from geolayer_cli.importing.options import ReadOptions
from geolayer_cli.importing.parquet import is_parquet
from geolayer_cli.importing.snb import read_snb, snb_files
from geolayer_cli.importing.tables import DELIMITERS, encoding_of
from geolayer_cli.importing.tabular import read_tables

_HEAD_CHARACTERS: Final = 1 << 16
_FORMAT_BY_SUFFIX: Final = {
    ".toml": "csv",
    ".graphml": "graphml",
    ".v": "graphalytics",
    ".e": "graphalytics",
    ".graph-txt": "adjacency",
}
_SUFFIXES_IN_FOLDERS: Final = (
    *(".csv", ".tsv", ".parquet", ".graphml", ".v", ".e", ".graph-txt", ".txt", ".edges", ".adj"),
)
_NUMBERS: Final = re.compile(r'"?[-+]?\d+(\.0)?"?([\s,;|]+"?[-+]?[\d.][-+\d.eE]*"?)*[\s,;|]*')


def read_graph(paths: Sequence[Path], topology: Topology, options: ReadOptions | None = None) -> GraphSource:
    """Checks the files' headers now. Their rows are read when the source is."""
    options = options or ReadOptions()
    wanted = "csv" if options.format == "parquet" else options.format
    if wanted not in (None, *FORMATS):
        raise InvalidInput(f"there is no format {wanted!r}. Choose from: {', '.join(FORMATS)}.")
    if not paths:
        raise InvalidInput("name a file or a folder to load.")
    paths = [file for path in paths for file in _existing(path)]
    if wanted == "snb" or (wanted is None and all(snb_files([path]) for path in paths)):
        return read_snb(paths, options, topology)
    listed = (
        file for path in paths for file in (_files_in(path, wanted, options) if path.is_dir() else [path])
    )
    files = list({file.resolve(): file for file in listed}.values())
    match wanted or _common_format(files, options):
        case "snap":
            return read_snap(files, options.text)
        case "graphalytics":
            return read_graphalytics(files, options.text)
        case "adjacency":
            return read_adjacency(files, options.text)
        case "graphml":
            return read_graphml(files, options.text)
    return read_tables(files, options)


def _existing(path: Path) -> list[Path]:
    if path.is_file() or path.is_dir():
        return [path]
    if path.exists():
        raise InvalidInput(
            f"{path} is a pipe or a device, and a load reads its input twice. Save it to a file."
        )
    if not (pair := graphalytics_files([path])):
        raise InvalidInput(f"cannot read {path}: there is no such file or folder.")
    return pair


def _files_in(folder: Path, wanted: str | None, options: ReadOptions) -> list[Path]:
    if wanted in (None, "csv") and (folder / MAPPING_FILE).is_file():
        return [folder / MAPPING_FILE]
    files = []
    for file in sorted(folder.iterdir()):
        suffix = Path(bare_name(file)).suffix
        if file.is_file() and suffix in _SUFFIXES_IN_FOLDERS and not file.name.startswith((".", "~$")):
            # A table that cannot be recognised must be reported; a README.txt must not.
            found = _format_of(file, options, prose=suffix == ".txt")
            if found and (wanted in (None, found) or {wanted, found} == {"snap", "adjacency"}):
                files.append(file)
    if not files:
        raise InvalidInput(
            f"{folder} holds no {wanted or 'graph'} files. Name the files, or their own folder."
        )
    return files


def _common_format(files: list[Path], options: ReadOptions) -> str | None:
    examples = {_format_of(file, options): file for file in files}
    if len(examples) > 1:
        found = " and ".join(f"{file.name} is {name}" for name, file in examples.items())
        raise InvalidInput(f"a load has one format, but {found}. Name the files of one, or pass --format.")
    return next(iter(examples))


def _format_of(path: Path, options: ReadOptions, prose: bool = False) -> str | None:
    """With `prose`, the file may be no graph at all."""
    suffix = Path(bare_name(path)).suffix
    if suffix in _FORMAT_BY_SUFFIX:
        return _FORMAT_BY_SUFFIX[suffix]
    if is_parquet(path):
        return "csv"
    with open_text(path, encoding_of(path, options.text, Findings())) as file:
        head = file.read(_HEAD_CHARACTERS)
    whole = head.split("\n")[: -1 if len(head) == _HEAD_CHARACTERS and "\n" in head else None]
    lines = [line for line in map(str.strip, whole) if line and not line.startswith(COMMENT_MARKS)]
    if head.lstrip().startswith("<"):
        return "graphml"
    numeric = [line for line in lines if _NUMBERS.fullmatch(line)]
    above = lines[: lines.index(numeric[0])] if numeric else lines
    if prose:
        above = above[:1]
    if any(_is_header(line, prose or len(numeric) > 0) for line in above):
        return "csv"
    if 2 * len(numeric) > len(lines) and not (above and suffix in (".csv", ".tsv")):
        return _numeric_format([line.replace(separator_of(numeric[0]), " ").split() for line in numeric])
    return None if prose else "csv"


def _is_header(line: str, delimited: bool) -> bool:
    splits = ([cell.strip(' "') for cell in line.split(mark)] for mark in DELIMITERS)
    return any(is_graph_header(names) and (len(names) > 1 or not delimited) for names in splits)


def _numeric_format(rows: list[list[str]]) -> str:
    """Adjacency lists vary in length and start with a different vertex each. One odd row is a fault."""
    width, commonest = Counter(map(len, rows)).most_common(1)[0]
    starts_differ = len({row[0] for row in rows}) == len(rows)
    weighted = any(mark in row[-1] for row in rows for mark in ".,")
    if weighted or (width in (2, 3) and commonest >= 0.9 * len(rows)):
        return "snap"
    return "adjacency" if starts_differ or len(rows[0]) == 1 else "snap"
