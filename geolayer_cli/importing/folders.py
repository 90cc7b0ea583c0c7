"""The files that a folder stands for, and a word on the others."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Final

from geolayer.cluster.bulk.findings import EXAMPLES_MAX
from geolayer.errors import InvalidInput
from geolayer_cli.importing.edge_lists import bare_name
from geolayer_cli.importing.header_files import header_files
from geolayer_cli.importing.mapping import MAPPING_FILE
from geolayer_cli.importing.recognition import format_of
from geolayer_cli.importing.tables import TextOptions

_GRAPH_SUFFIXES: Final = (
    *(".csv", ".tsv", ".parquet", ".graphml", ".v", ".e", ".graph-txt", ".txt", ".edges", ".adj", ".mtx"),
)
_NO_DATA: Final = re.compile(r"(readme|licen[cs]e|notice|source)(\.txt)?|_success|.*\.(md|properties)")


def files_in(folder: Path, wanted: str | None, options: TextOptions) -> list[Path]:
    if wanted in (None, "csv") and (folder / MAPPING_FILE).is_file():
        return [folder / MAPPING_FILE]
    candidates = [
        file
        for file in _visible(folder.iterdir())
        if file.is_file() and Path(bare_name(file)).suffix in _GRAPH_SUFFIXES
    ]
    headed = header_files(candidates, options)
    files = []
    for file in candidates:
        # A table that cannot be recognised must be reported; a README.txt must not.
        prose = bare_name(file).endswith(".txt")
        found = "csv" if file in headed else format_of(file, options, prose)
        if options.columns and found in ("snap", "adjacency"):
            found = "csv"
        if found and (wanted in (None, found) or {wanted, found} == {"snap", "adjacency"}):
            files.append(file)
    if not files:
        raise InvalidInput(
            f"{folder} holds no {wanted or 'graph'} files. Name the files, or their own folder."
        )
    return files


def left_out(folder: Path, present: Iterable[Path], used: Iterable[Path]) -> list[str]:
    """A note that names those of `present` which may hold data, and were not read."""
    read = {each for file in used for each in (file.resolve(), *file.resolve().parents)}
    names = [
        str(path.relative_to(folder)) + "/" * path.is_dir()
        for path in _visible(present)
        if path.resolve() not in read and not _NO_DATA.fullmatch(bare_name(path))
    ]
    if not names:
        return []
    more = f" and {len(names) - EXAMPLES_MAX:,} more" if len(names) > EXAMPLES_MAX else ""
    listed = ", ".join(names[:EXAMPLES_MAX]) + more
    return [f"{folder}: left out {listed}. To load a file whatever it is called, name it in the command."]


def _visible(paths: Iterable[Path]) -> list[Path]:
    return sorted(path for path in paths if not path.name.startswith((".", "~$")))
