"""Graphs of bare integers: SNAP's edge lists, Graphalytics' .v and .e files, and adjacency lists."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Final

import numpy as np
from numpy.typing import NDArray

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
from geolayer_cli.importing.survey import integer_mask
from geolayer_cli.importing.tables import TextOptions, encoding_of

WEIGHT_KEY: Final = "weight"
ONE_SPACE: Final = ("", "")
SIDES: Final = ("Source", "Target")
KONECT_TITLE: Final = re.compile(r"\s*%\s*(sym|asym|bip)\b", re.IGNORECASE)
_BIPARTITE_TITLE: Final = re.compile(r"\s*%\s*bip\b", re.IGNORECASE)
_UNDIRECTED_TITLE: Final = re.compile(r"\s*(%\s*sym|#\s*undirected)\b", re.IGNORECASE)  # KONECT's, SNAP's
_UNDIRECTED: Final = re.compile(r"^\s*graph\..*\.directed\s*=\s*false\s*$", re.MULTILINE | re.IGNORECASE)


def bare_name(path: Path) -> str:
    """In lower case, and without .gz."""
    return path.name.lower().removesuffix(".gz")


def undirected_note(path: Path) -> str:
    return f"{path} is undirected. Each edge is stored once, or with --undirected once each way."


def read_snap(paths: Sequence[Path], options: TextOptions, bipartite: bool = False) -> GraphSource:
    titles = {path: _title(path, options) for path in paths}
    two_sided = [path for path, title in titles.items() if _BIPARTITE_TITLE.match(title)]
    spaces = SIDES if bipartite or two_sided else ONE_SPACE
    notes = [undirected_note(path) for path, title in titles.items() if _UNDIRECTED_TITLE.match(title)]
    notes += [f"{path} is bipartite: its sides are labelled {' and '.join(SIDES)}." for path in two_sided]

    def edges(findings: Findings) -> Iterator[EdgeBatch]:
        for path in paths:
            batches = edge_batches(number_lines(path, options, findings), spaces, findings)
            yield from _watching_for_counts(batches, findings)

    def names(space: str, findings: Findings) -> Iterator[Names]:
        for path in paths:
            blocks = number_lines(path, options, findings)
            for batch in edge_batches(blocks, spaces, findings, with_weights=False):
                yield from batch.names_in(space)

    def vertices(findings: Findings) -> Iterator[VertexBatch]:
        for space in dict.fromkeys(spaces):  # the pass over the edges counts the bad rows
            yield from vertices_named_by(str(paths[0]), space, names(space, findings.uncounted()))

    return GraphSource("snap", vertices, edges, notes=tuple(notes))


def _title(path: Path, options: TextOptions) -> str:
    with open_text(path, encoding_of(path, options, Findings())) as file:
        return file.read(200)


def _watching_for_counts(batches: Iterable[EdgeBatch], findings: Findings) -> Iterator[EdgeBatch]:
    """Some lists start with their numbers of vertices and edges, which look like an edge."""
    first, count, highest = None, 0, 0
    for batch in batches:
        if len(batch.sources):
            start = 0 if first else 1
            first, count = first or batch, count + len(batch.sources) - start
            highest = max(batch.sources.max(initial=highest), batch.targets[start:].max(initial=highest))
        yield batch
    if first and (first.sources[0], first.targets[0]) == (highest, count):
        findings.note(
            f"{first.origin.row_place(0)} was read as an edge. If it counts vertices and edges, "
            "put # before it."
        )


def edge_batches(
    blocks: Iterable[NumberLines],
    spaces: tuple[str, str],
    findings: Findings,
    width: int = 0,
    with_weights: bool = True,
) -> Iterator[EdgeBatch]:
    """With no `width`, the first lines decide whether there are weights."""
    hint = " Name further columns with --columns, or pass --format adjacency for lists of neighbours."
    hint = "" if width else hint
    for block in blocks:
        if not width and len(block.counts):
            width = 3 if (block.counts == 3).sum() > (block.counts == 2).sum() else 2
        expected = "3 values (two ids and a weight)" if width == 3 else "2 values (two ids)"
        block.reject_lengths(block.counts != width, expected, findings, hint)
        rows = np.flatnonzero(block.kept)
        columns = [
            block.numbers(kind, findings, block.starts[rows] + column)
            for column, kind in enumerate(("int", "int", "float")[: width or 2])
        ]
        sources, targets, *weights = (column[block.kept[rows]] for column in columns)
        properties = None
        if weights and with_weights:
            properties = [{WEIGHT_KEY: weight} for weight in _exact_weights(block, weights[0], findings)]
        origin = Origin(str(block.path), block.lines[block.kept], ("column 1", "column 2"))
        yield EdgeBatch(origin, spaces, sources, targets, properties)


def _exact_weights(block: NumberLines, weights: NDArray[np.float64], findings: Findings) -> list[float]:
    """A whole number that a float would round, such as a time in nanoseconds, stays an integer."""
    exact: list[float] = weights.tolist()
    large = np.flatnonzero(np.abs(weights) >= 1 << 53)
    words = block.words.take(block.starts[block.kept][large] + 2)
    whole = integer_mask(words)
    for row, word in zip(large[whole].tolist(), words.filter(whole).to_pylist(), strict=True):
        exact[row] = int(word)
    if whole.any():
        findings.note(f"{block.path}: weights that are too long for a float were kept as integers.")
    return exact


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


def read_adjacency(paths: Sequence[Path], options: TextOptions, guess_note: str | None = None) -> GraphSource:
    counts = {path: stated_count(path, options) for path in paths}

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

    def vertices(findings: Findings) -> Iterator[VertexBatch]:
        return vertices_named_by(str(paths[0]), "", names(findings.uncounted()))

    notes = (guess_note,) if guess_note and None in counts.values() else ()
    return GraphSource("adjacency", vertices, edges, notes=notes)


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
    return heads[block.kept], EdgeBatch(origin, ONE_SPACE, sources, numbers[wanted])


def stated_count(path: Path, options: TextOptions) -> int | None:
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
