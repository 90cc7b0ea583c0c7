"""A graph on its way in, as batches. Every format is read into this."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Final, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.bulk.findings import Findings, place
from geolayer.cluster.bulk.messages import SchemaNames
from geolayer.values import Properties

DEFAULT_LABEL: Final = "Vertex"
DEFAULT_EDGE_TYPE: Final = "EDGE"
ID_KEY: Final = "id"
BATCH_ROWS: Final = 1 << 16

# The input's own names for vertices: int64, or any hashable objects. Each id space has its own.
Names: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Origin:
    """Where the rows of a batch came from, for messages."""

    source: str
    lines: NDArray[np.int64] | None = None
    columns: tuple[str, str] = ("", "")  # of a vertex's id and home, or of an edge's two ends
    unit: str = "line"

    def place(self, row: int, column: int = 0) -> str:
        return ", ".join(filter(None, (self.row_place(row), self.columns[column])))

    def row_place(self, row: int) -> str:
        return place(self.source, 0 if self.lines is None else int(self.lines[row]), unit=self.unit)


@dataclass(frozen=True)
class VertexBatch:
    origin: Origin
    space: str
    names: Names
    properties: list[Properties]
    label_sets: Sequence[tuple[str, ...]] = ((DEFAULT_LABEL,),)
    label_codes: NDArray[np.integer[Any]] | None = None  # positions in `label_sets`; None: all the first
    homes: Sequence[str | None] | None = None  # names of DCs
    key: str = ID_KEY  # the property that holds the name, and becomes a unique key; "" if none does


@dataclass(frozen=True)
class EdgeBatch:
    origin: Origin
    spaces: tuple[str, str]
    sources: Names
    targets: Names
    properties: list[Properties] | None = None
    types: Sequence[str] = (DEFAULT_EDGE_TYPE,)
    type_codes: NDArray[np.integer[Any]] | None = None  # positions in `types`; None: all the first
    source_follows_target: bool = False  # the source is homed with the target, its owner

    def names_in(self, space: str) -> list[Names]:
        ends = zip(self.spaces, (self.sources, self.targets), strict=True)
        return [names for own, names in ends if own == space]


@dataclass(frozen=True)
class GraphSource:
    """Each function starts a new pass over the input, and reports its bad rows to the findings."""

    format: str
    vertices: Callable[[Findings], Iterable[VertexBatch]]
    edges: Callable[[Findings], Iterable[EdgeBatch]]
    unique_keys: tuple[tuple[str, str], ...] = ()  # (label, property), besides the batches' keys
    indexes: tuple[tuple[str, str], ...] = ()
    homeless: Literal["partition", "hash"] = "partition"  # for the vertices that nothing else homes
    undirected: bool = False
    notes: tuple[str, ...] = ()
    schema_names: SchemaNames = ()


def as_names(values: Sequence[Any]) -> Names:
    return np.fromiter(values, object, len(values))


def coded(values: Iterable[Any]) -> tuple[list[Any], NDArray[np.int32]]:
    """The distinct values, and the position of each value among them."""
    positions: dict[Any, int] = {}
    codes = np.array([positions.setdefault(value, len(positions)) for value in values], np.int32)
    return list(positions), codes


def sorted_distinct(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """Several times faster than `np.unique`, which hashes."""
    ordered = np.sort(numbers)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


def vertices_named_by(source: str, space: str, batches: Iterable[Names]) -> Iterator[VertexBatch]:
    """The vertices of a graph that lists none: one for each distinct name. A space's name is a label."""
    labels = tuple(dict.fromkeys((space or DEFAULT_LABEL, DEFAULT_LABEL)))
    runs: list[NDArray[np.int64]] = [np.empty(0, np.int64)]
    others: dict[Any, None] = {}
    for names in batches:
        if names.dtype == object:
            others.update(dict.fromkeys(names.tolist()))
            continue
        runs.append(sorted_distinct(names))
        if sum(map(len, runs)) > 2 * len(runs[0]):  # merging only on doubling keeps the work linear
            runs = [sorted_distinct(np.concatenate(runs))]
    for distinct in sorted_distinct(np.concatenate(runs)), as_names(list(others)):
        for start in range(0, len(distinct), BATCH_ROWS):
            names = distinct[start : start + BATCH_ROWS]
            properties = [{ID_KEY: name} for name in names.tolist()]
            yield VertexBatch(Origin(source), space, names, properties, (labels,))
