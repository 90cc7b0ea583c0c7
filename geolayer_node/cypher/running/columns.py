"""Batches of rows, held by column.

A column is a numpy array (int64, float64 or bool without nulls, else objects) or one of the classes here.
Code must accept any value in an object array: the other forms only make common cases fast.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import OUT, Ids
from geolayer.values import Value
from geolayer_node.cypher.faults import type_fault
from geolayer_node.cypher.limits import BATCH_ROWS
from geolayer_node.cypher.semantics.model import CONTAINERS, EdgeRef, VertexRef, describe, weigh
from geolayer_node.model.graph import Edges

Mask: TypeAlias = NDArray[np.bool_]
NULL_ID: Final = -1
NO_IDS: Final[Ids] = np.empty(0, np.int64)
_DTYPES: Final[dict[type, type]] = {int: np.int64, float: np.float64, bool: np.bool_}
_SAMPLE: Final = 16


class Same:
    """One value in every row."""

    __slots__ = ("__weakref__", "value")

    def __init__(self, value: Value) -> None:
        self.value = value


class Vertices:
    """If `nullable`, NULL_ID stands for null."""

    __slots__ = ("ids", "nullable")

    def __init__(self, ids: Ids, nullable: bool = False) -> None:
        self.ids = ids
        self.nullable = nullable


class Expansion:
    """The edges that one call of `Graph.expand` found from `vertices`."""

    __slots__ = ("edges", "vertices")

    def __init__(self, vertices: Ids, edges: Edges) -> None:
        self.vertices = vertices
        self.edges = edges

    def refs(self, positions: Ids) -> list[EdgeRef]:
        edges, decode = self.edges, self.edges.properties
        facets = [(facet[1:], facet[0] == OUT) for facet in edges.facets]
        parts = (
            edges.ids[positions].tolist(),
            map(facets.__getitem__, edges.facet_codes[positions].tolist()),
            self.vertices[edges.origins[positions]].tolist(),
            edges.neighbours[positions].tolist(),
            positions.tolist(),
        )
        return [
            EdgeRef(edge, kind, near, far, decode, at)
            if leaves
            else EdgeRef(edge, kind, far, near, decode, at)
            for edge, (kind, leaves), near, far, at in zip(*parts, strict=True)
        ]


class EdgesAt:
    """Edges that are still in their expansion's arrays. Never null."""

    __slots__ = ("expansion", "positions")

    def __init__(self, expansion: Expansion, positions: Ids) -> None:
        self.expansion = expansion
        self.positions = positions

    @property
    def ids(self) -> Ids:
        return self.expansion.edges.ids[self.positions]


Column: TypeAlias = "NDArray[Any] | Same | Vertices | EdgesAt"
NULLS: Final = Same(None)


def objects(values: Sequence[Value]) -> NDArray[Any]:
    return np.fromiter(values, object, len(values))


def identities(column: NDArray[Any]) -> Ids:
    """`id` of each of an array's objects, which is what the array itself holds."""
    return np.frombuffer(column.tobytes(), np.intp)


def column_of(values: Sequence[Value]) -> Column:
    """The most compact form."""
    kinds = set(map(type, values))
    if VertexRef in kinds and kinds <= {VertexRef, type(None)}:
        nullable = len(kinds) > 1
        ids = [NULL_ID if value is None else value for value in values] if nullable else values
        return Vertices(np.array(ids, np.int64), nullable)
    dtype = _DTYPES.get(kinds.pop()) if len(kinds) == 1 else None
    return objects(values) if dtype is None else np.array(values, dtype)


def values_of(column: Column, size: int) -> list[Value]:
    if isinstance(column, np.ndarray):
        return column.tolist()  # type: ignore[no-any-return]
    if isinstance(column, Same):
        return [column.value] * size
    if isinstance(column, EdgesAt):
        return column.expansion.refs(column.positions)
    if column.nullable:
        return [None if vertex == NULL_ID else VertexRef(vertex) for vertex in column.ids.tolist()]
    return [VertexRef(vertex) for vertex in column.ids.tolist()]  # `map` would never yield the GIL


def as_vertices(column: Column, size: int) -> Vertices:
    if isinstance(column, Vertices):
        return column
    values = values_of(column, size)
    for value in values:
        if value is not None and type(value) is not VertexRef:
            raise type_fault(f"a pattern needs a vertex here, not {describe(value)}.")
    return Vertices(np.array([NULL_ID if value is None else value for value in values], np.int64), True)


def take(column: Column, rows: Ids | slice) -> Column:
    if isinstance(column, Vertices):
        return Vertices(column.ids[rows], column.nullable)
    if isinstance(column, np.ndarray):
        return Same(column[0]) if len(column) == 1 and column.dtype.hasobject else column[rows]
    return column if isinstance(column, Same) else EdgesAt(column.expansion, column.positions[rows])


def concatenate(parts: Sequence[tuple[Column, int]]) -> Column:
    """Each part comes with its size."""
    first = parts[0][0]
    if len(parts) == 1:
        return first
    columns: list[Any] = [column for column, _ in parts]
    kinds = set(map(type, columns))
    if kinds == {np.ndarray} and len({column.dtype for column in columns}) == 1:
        return np.concatenate(columns)
    if kinds == {Same} and all(column.value is columns[0].value for column in columns):
        return first
    if kinds == {EdgesAt} and all(column.expansion is columns[0].expansion for column in columns):
        return EdgesAt(columns[0].expansion, np.concatenate([column.positions for column in columns]))
    if all(type(column) is Vertices or column is NULLS for column in columns):
        ids = [c.ids if isinstance(c, Vertices) else np.full(size, NULL_ID) for c, size in parts]
        return Vertices(np.concatenate(ids), any(column is NULLS or column.nullable for column in columns))
    return column_of([value for column, size in parts for value in values_of(column, size)])


def scatter(parts: Sequence[tuple[Ids, Column]], size: int) -> Column:
    """A column from parts that each fill some rows, in ascending order. The other rows are null."""
    if len(parts) == 1 and len(parts[0][0]) == size:
        return parts[0][1]
    filled = sum(len(rows) for rows, _ in parts)
    if not filled:
        return NULLS
    places = np.full(size, filled)
    places[np.concatenate([rows for rows, _ in parts])] = np.arange(filled)
    padding = [(NULLS, 1)] if filled < size else []
    return take(concatenate([*((column, len(rows)) for rows, column in parts), *padding]), places)


def may_be_null(column: Column) -> bool:
    if isinstance(column, np.ndarray):
        return column.dtype.hasobject
    return (
        column.value is None if isinstance(column, Same) else isinstance(column, Vertices) and column.nullable
    )


def null_mask(column: Column, size: int) -> Mask:
    if isinstance(column, Vertices):
        return np.equal(column.ids, NULL_ID)
    if isinstance(column, np.ndarray) and column.dtype.hasobject:
        return np.equal(identities(column), id(None))
    return np.full(size, isinstance(column, Same) and column.value is None)


def size_in_bytes(column: Column) -> int:
    """An estimate, from a sample if it holds objects."""
    if isinstance(column, Same):
        return 0
    if isinstance(column, Vertices | EdgesAt):
        return column.ids.nbytes if isinstance(column, Vertices) else 5 * column.positions.nbytes
    if not column.dtype.hasobject or not len(column):
        return column.nbytes
    sample = column[:: 1 + len(column) // _SAMPLE].tolist()
    known: dict[int, tuple[int, int]] = {}
    mean = sum(weigh(value, known)[0] for value in sample) // len(sample)
    shared = mean > 256 or not CONTAINERS.isdisjoint(map(type, sample))
    return column.nbytes + mean * (len(np.unique(identities(column))) if shared else len(column))


class Batch:
    """Steps never pass on an empty one."""

    __slots__ = ("columns", "size")

    def __init__(self, size: int, columns: dict[str, Column]) -> None:
        self.size = size
        self.columns = columns

    def take(self, rows: Ids, slots: Iterable[str] | None = None) -> Batch:
        """Of `slots`, those that the batch lacks are left out."""
        columns = self.columns
        kept = columns if slots is None else slots
        return Batch(len(rows), {slot: take(columns[slot], rows) for slot in kept if slot in columns})

    def only(self, slots: Iterable[str]) -> Batch:
        return Batch(self.size, {slot: self.columns[slot] for slot in slots if slot in self.columns})

    def between(self, start: int, stop: int) -> Batch:
        stop = min(stop, self.size)
        if start == 0 and stop == self.size:
            return self
        rows = slice(start, stop)
        return Batch(stop - start, {slot: take(column, rows) for slot, column in self.columns.items()})

    def extended(self, columns: dict[str, Column]) -> Batch:
        return Batch(self.size, self.columns | columns)

    def size_in_bytes(self) -> int:
        return self.size + sum(map(size_in_bytes, self.columns.values()))


def merge_batches(batches: Sequence[Batch]) -> Batch:
    """A slot that a batch lacks is null in its rows."""
    if len(batches) == 1:
        return batches[0]
    slots = {slot for batch in batches for slot in batch.columns}
    columns = {
        s: concatenate([(batch.columns.get(s, NULLS), batch.size) for batch in batches]) for s in slots
    }
    return Batch(sum(batch.size for batch in batches), columns)


def in_batches(batch: Batch, rows: int = BATCH_ROWS) -> Iterator[Batch]:
    return (batch.between(start, start + rows) for start in range(0, batch.size, rows))
