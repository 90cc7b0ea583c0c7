"""A sparse matrix in Matrix Market's coordinate format. Each entry is an edge from its row to its column."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Final

import numpy as np

from geolayer.cluster.bulk.findings import Findings, place, shown
from geolayer.cluster.bulk.source import EdgeBatch, GraphSource, VertexBatch, vertices_named_by
from geolayer.errors import InvalidInput, LimitExceeded
from geolayer.plumbing.textfile import open_text
from geolayer_cli.importing.edge_lists import ONE_SPACE, edge_batches
from geolayer_cli.importing.number_lines import NumberLines, number_lines
from geolayer_cli.importing.options import ReadOptions
from geolayer_cli.importing.tables import TextOptions, encoding_of

BANNER: Final = re.compile(r"\s*%+ ?MatrixMarket\b(.*)", re.IGNORECASE)
_READABLE: Final = re.compile("matrix coordinate (real|double|integer|pattern) (general|symmetric)")
_SIDES: Final = ("Row", "Column")
_SIDE_MAX: Final = 50_000_000  # one line makes this many vertices, however short the file is


def banner_of(path: Path, options: TextOptions) -> str | None:
    with open_text(path, encoding_of(path, options, Findings())) as file:
        banner = BANNER.match(file.read(1024))
    return " ".join(banner[1].lower().split()) if banner else None


def read_matrix_market(paths: Sequence[Path], options: ReadOptions) -> GraphSource:
    if len(paths) > 1:
        raise InvalidInput(f"{paths[0]} and {paths[1]} each number their own vertices. Load one matrix.")
    [path] = paths
    field, symmetry = _kind(path, options.text)
    size_line, rows, columns, entries = _size(path, options.text)
    symmetric, two_sided = symmetry == "symmetric", rows != columns or options.bipartite
    if symmetric and two_sided:
        raise InvalidInput(f"{path}: a symmetric matrix has the same vertices as rows and as columns.")
    spaces = _SIDES if two_sided else ONE_SPACE

    def vertices(findings: Findings) -> Iterator[VertexBatch]:
        for space, count in dict(zip(spaces, (rows, columns), strict=True)).items():
            yield from vertices_named_by(str(path), space, [np.arange(1, count + 1)])

    def blocks(findings: Findings) -> Iterator[NumberLines]:
        found = 0
        for block in number_lines(path, options.text, findings):
            block.kept &= block.lines > size_line
            found += int(block.kept.sum())
            yield block
        if found != entries:
            raise InvalidInput(
                f"{place(path, size_line)}: it states {entries:,} entries, and {found:,} follow. "
                "Is the file whole?"
            )

    def edges(findings: Findings) -> Iterator[EdgeBatch]:
        return edge_batches(blocks(findings), spaces, findings, width=2 if field == "pattern" else 3)

    notes = [f"{path} is symmetric, so each edge is stored once each way."] * symmetric
    notes += [f"{path}: its rows and columns are separate vertices, labelled Row and Column."] * two_sided
    return GraphSource("mtx", vertices, edges, undirected=symmetric, notes=tuple(notes))


def _kind(path: Path, options: TextOptions) -> tuple[str, str]:
    if (banner := banner_of(path, options)) is None:
        raise InvalidInput(
            f"{path} does not start with %%MatrixMarket. If it is a plain list of edges, pass --format snap."
        )
    if not (kind := _READABLE.fullmatch(banner)):
        raise InvalidInput(
            f"{path} is Matrix Market's {shown(banner)}. Save it as a coordinate matrix that is real, "
            "integer or pattern, and general or symmetric."
        )
    return kind[1], kind[2]


def _size(path: Path, options: TextOptions) -> tuple[int, int, int, int]:
    """The line that states it, and the numbers of rows, columns and entries."""
    first = next((each for each in number_lines(path, options, Findings()) if len(each.counts)), None)
    words = first.words[: first.counts[0]].to_pylist() if first else []
    line = int(first.lines[0]) if first else 0
    if not re.fullmatch(r"([0-9]{1,19} ){3}", "".join(word + " " for word in words)):
        raise InvalidInput(
            f"{place(path, line)}: Matrix Market's numbers of rows, columns and entries should come first."
        )
    rows, columns, entries = map(int, words)
    if max(rows, columns) > _SIDE_MAX:
        raise LimitExceeded(f"{place(path, line)}: a matrix has at most {_SIDE_MAX:,} rows and columns.")
    return line, rows, columns, entries
