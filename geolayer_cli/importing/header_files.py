"""Headers in files of their own, as neo4j-admin takes them: people_header.csv for people.csv."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Final

from geolayer.errors import InvalidInput
from geolayer_cli.importing.headers import stem_of
from geolayer_cli.importing.tables import TextOptions, TextTable

_HEADER_WORD: Final = re.compile(r"[-_.]headers?$|^headers?[-_.]", re.IGNORECASE)


def header_files(paths: Sequence[Path], options: TextOptions) -> dict[Path, Path]:
    """For each file of rows whose header is among `paths`, the header's file."""
    found: dict[Path, Path] = {}
    for header in (path for path in paths if _HEADER_WORD.search(stem_of(path))):
        stem = _HEADER_WORD.sub("", stem_of(header))
        parts = [path for path in paths if path.parent == header.parent and stem_of(path) == stem]
        if parts and _is_one_row(header, options):
            found |= dict.fromkeys(parts, header)
    return found


def with_header(header: Path, options: TextOptions) -> TextOptions:
    return replace(options, columns=tuple(_open(header, options).header))


def _is_one_row(path: Path, options: TextOptions) -> bool:
    """order_header.csv may be a table in its own right."""
    try:
        return next(_open(path, options).batches(), None) is None
    except InvalidInput:
        return False


def _open(path: Path, options: TextOptions) -> TextTable:
    return TextTable(path, any, "the columns' names", replace(options, columns=()))
