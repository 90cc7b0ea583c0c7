"""Graphs of bare integers: SNAP's edge lists, Graphalytics' .v and .e files, and adjacency lists."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Final

import numpy as np

from geolayer.cluster.bulk.findings import Findings, place
from geolayer.cluster.bulk.source import (
    BATCH_ROWS,
    ID_KEY,
    EdgeBatch,
    GraphSource,
    Names,
    Origin,
    VertexBatch,
    vertices_named_by,
)
from geolayer.cluster.items import Ids
from geolayer.errors import InvalidInput
from geolayer.plumbing.textfile import open_text, read_text
from geolayer_cli.importing.number_lines import NumberLines, number_lines
from geolayer_cli.importing.tables import TextOptions, encoding_of

WEIGHT_KEY: Final = "weight"
_SPACES: Final = ("", "")
_UNDIRECTED: Final = re.compile(r"^\s*graph\..*\.directed\s*=\s*false\s*$", re.MULTILINE | re.IGNORECASE)


def bare_name(path: Path) -> str:
    """In lower case, and without .gz."""
    return path.name.lower().removesuffix(".gz")


def read_snap(paths: Sequence[Path], options: TextOptions) -> GraphSource:
    def edges(findings: Findings) -> Iterator[EdgeBatch]:
        for path in paths:
            yield from _edge_batches(path, options, findings)

    def names(findings: Findings) -> Iterator[Names]:
        for path in paths:
            for batch in _edge_batches(path, options, findings, with_weights=False):
                yield np.concatenate([batch.sources, batch.targets])

    return GraphSource("snap", _implied_vertices(paths, names), edges)


def _implied_vertices(
    paths: Sequence[Path], names: Callable[[Findings], Iterator[Names]]
) -> Callable[[Findings], Iterator[VertexBatch]]:
    """The pass over the edges counts the bad rows, so this one only stops at them."""
    return lambda findings: vertices_named_by(str(paths[0]), "", names(findings.uncounted()))


def _edge_batches(
    path: Path, options: TextOptions, findings: Findings, with_weights: bool = True
) -> Iterator[EdgeBatch]:
    width = 0
    for block in number_lines(path, options, findings):
        if not width and len(block.counts):
            width = 3 if (block.counts == 3).sum() > (block.counts == 2).sum() else 2
        expected = "3 values (two ids and a weight)" if width == 3 else "2 values (two ids)"
        hint = " For more columns give the file a header; for lists of neighbours pass --format adjacency."
        block.reject_lengths(block.counts != width, expected, findings, hint)
        rows = np.flatnonzero(block.kept)
        columns = [
            block.numbers(kind, findings, block.starts[rows] + column)
            for column, kind in enumerate(("int", "int", "float")[: width or 2])
        ]
        sources, targets, *weights = (column[block.kept[rows]] for column in columns)
        properties = None
        if weights and with_weights:
            properties = [{WEIGHT_KEY: weight} for weight in weights[0].tolist()]
        origin = Origin(str(path), block.lines[block.kept], ("column 1", "column 2"))
        yield EdgeBatch(origin, _SPACES, sources, targets, properties)


def graphalytics_files(paths: Sequence[Path]) -> list[Path]:
    """The .v and .e files of graphs that are named by either one, or by what comes before the dot."""
    stems = (re.sub(r"\.[ve](\.gz)?$", "", str(path), flags=re.IGNORECASE) for path in paths)
    suffixes = (".v", ".e", ".v.gz", ".e.gz", ".V", ".E")
    found = (file for stem in stems for suffix in suffixes if (file := Path(stem + suffix)).is_file())
    return list({(file.stat().st_dev, file.stat().st_ino): file for file in found}.values())


def read_graphalytics(paths: Sequence[Path], options: TextOptions) -> GraphSource:
    files = graphalytics_files(paths)
    if not files:  # its validation graphs also come as adjacency lists
        return read_adjacency(paths, options)
    vertex_files = [path for path in files if bare_name(path).endswith(".v")]
    edge_files = [path for path in files if path not in vertex_files]
    if not edge_files:
        raise InvalidInput(f"{files[0]} has no .e file beside it. Put the two in one folder.")
    listed = read_snap(edge_files, options)

    def vertices(findings: Findings) -> Iterator[VertexBatch]:
        for path in vertex_files:
            for block in number_lines(path, options, findings):
                block.reject_lengths(block.counts != 1, "1 value (a vertex's id)", findings)
                rows = np.flatnonzero(block.kept)
                names = block.numbers("int", findings, block.starts[rows])[block.kept[rows]]
                origin = Origin(str(path), block.lines[block.kept], ("column 1", ""))
                yield VertexBatch(origin, "", names, [{ID_KEY: name} for name in names.tolist()])

    description = Path(re.sub(r"\.[eE](\.gz)?$", ".properties", str(edge_files[0])))
    undirected = description.is_file() and bool(_UNDIRECTED.search(read_text(description)))
    return GraphSource(
        "graphalytics", vertices if vertex_files else listed.vertices, listed.edges, undirected=undirected
    )


def read_adjacency(paths: Sequence[Path], options: TextOptions) -> GraphSource:
    counts = {path: _stated_count(path, options) for path in paths}

    def lists(findings: Findings) -> Iterator[tuple[Ids, EdgeBatch]]:
        for path, count in counts.items():
            for block in number_lines(path, options, findings):
                yield _lists(block, count, findings)

    def names(findings: Findings) -> Iterator[Names]:
        for count in filter(None, counts.values()):
            for start in range(0, count, BATCH_ROWS):
                yield np.arange(start, min(count, start + BATCH_ROWS))
        if None in counts.values():
            for heads, batch in lists(findings):
                yield np.concatenate([heads, batch.targets])

    def edges(findings: Findings) -> Iterator[EdgeBatch]:
        return (batch for _, batch in lists(findings))

    return GraphSource("adjacency", _implied_vertices(paths, names), edges)


def _lists(block: NumberLines, count: int | None, findings: Findings) -> tuple[Ids, EdgeBatch]:
    """The vertices that have a line, and their edges."""
    numbers = block.numbers("int", findings)
    if count is None:
        heads, wanted = numbers[block.starts], np.repeat(block.kept, block.counts)
        wanted[block.starts] = False
    else:
        block.kept &= block.lines > 1
        heads, wanted = block.lines - 2, np.repeat(block.kept, block.counts)
    origin = Origin(str(block.path), np.repeat(block.lines, block.counts)[wanted])
    sources = np.repeat(heads, block.counts)[wanted]
    return heads[block.kept], EdgeBatch(origin, _SPACES, sources, numbers[wanted])


def _stated_count(path: Path, options: TextOptions) -> int | None:
    """In WebGraph's layout, line 1 is the number of vertices, and line i + 2 has the successors of i."""
    named = bare_name(path).endswith(".graph-txt")
    with open_text(path, encoding_of(path, options, Findings())) as file:
        first = file.readline(100).strip()
        if not (first.isascii() and first.isdigit()):
            if named:
                raise InvalidInput(f"{place(path, 1)}: it should hold the number of vertices.")
            return None
        count, lines, last_filled = int(first), 0, 0
        for lines, line in enumerate(file, 1):
            last_filled = last_filled if line.isspace() else lines
    fits = last_filled <= count <= lines
    if named and not fits:
        raise InvalidInput(f"{path} states {count:,} vertices, but has lines for {lines:,}. Is it whole?")
    if named or not fits:
        return count if fits else None
    unreported = Findings(skip_bad_rows=True)
    blocks = number_lines(path, options, unreported)
    beyond = sum(int((block.numbers("int", unreported) >= count).sum()) for block in blocks)
    return count if beyond == 1 else None  # the count itself is the one
