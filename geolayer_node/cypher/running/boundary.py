"""Values on their way in and out: parameters are checked, and references in results get their content."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Final

import numpy as np

from geolayer.errors import LimitExceeded
from geolayer.values import Edge, Path, Properties, Value, Vertex
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.limits import NESTING_MAX
from geolayer_node.cypher.running.columns import Batch, values_of
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.semantics.model import (
    CONTAINERS,
    INTEGER_MAX,
    INTEGER_MIN,
    STORABLE,
    EdgeRef,
    NoneType,
    PathRef,
    VertexRef,
)
from geolayer_node.model.graph import WHOLE_RECORD

_PLAIN: Final = STORABLE | {NoneType}


def checked_parameters(used: dict[str, int], given: Mapping[str, Value]) -> dict[str, Value]:
    """`used` tells where the statement first mentions each."""
    parameters = {}
    for name, at in used.items():
        if name not in given:
            raise Fault("ParameterMissing", "MissingParameter", f"no value was given for ${name}.", at)
        try:
            parameters[name] = _imported(given[name], 0)
        except ValueError as error:
            raise Fault("TypeError", "InvalidArgumentType", f"${name} holds {error}.", at) from None
    return parameters


def _imported(value: Value, depth: int) -> Value:
    kind = type(value)
    if kind is int and not INTEGER_MIN <= value <= INTEGER_MAX:
        raise ValueError("an integer that does not fit in 64 bits")
    if kind in _PLAIN:
        return value
    if depth >= NESTING_MAX:
        raise LimitExceeded(f"a parameter nests more than {NESTING_MAX} levels deep. Flatten it.")
    if kind is list or kind is tuple:
        return [_imported(item, depth + 1) for item in value]
    if kind is dict and all(type(key) is str for key in value):
        return {key: _imported(item, depth + 1) for key, item in value.items()}
    if kind in (Vertex, Edge, Path):
        raise ValueError("a vertex, edge or path. Pass a key or an id, and match it")
    raise ValueError(f"a {kind.__name__}, which is not a Cypher value")


def result_rows(batch: Batch, slots: Sequence[str], run: Run) -> list[list[Value]]:
    columns = [values_of(batch.columns[slot], batch.size) for slot in slots]
    referring = [n for n, values in enumerate(columns) if not _PLAIN.issuperset(map(type, values))]
    if referring:
        exporter = _Exporter(run)
        exporter.fetch([columns[n] for n in referring])
        for n in referring:
            columns[n] = exporter.export(columns[n])
    return list(map(list, zip(*columns, strict=True)))


def references_in(values: list[Value], run: Run) -> tuple[set[int], list[EdgeRef]]:
    """The vertices and edges at any depth."""
    vertices: set[int] = set()
    edges: list[EdgeRef] = []
    visited: set[int] = set()
    pending: list[Value] = [values]
    while pending:
        run.budget.check()
        for value in pending.pop():
            kind = type(value)
            if kind is VertexRef:
                vertices.add(int(value))
            elif kind is EdgeRef:
                edges.append(value)
            elif kind is PathRef:
                pending += value.vertices, value.edges
            elif kind in CONTAINERS and id(value) not in visited:
                visited.add(id(value))
                pending.append(value if kind is list else value.values())
    return vertices, edges


class _Exporter:
    """Lists and maps that rows share are visited once."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.vertices: dict[int, Vertex] = {}
        self.edges: dict[int, Properties] = {}
        self.exported: dict[int, Value] = dict(run.stand_ins)

    def fetch(self, values: list[Value]) -> None:
        """Reads every vertex inside `values` with one call."""
        wanted, edges = references_in(values, self.run)
        self.edges = self.run.edge_properties(e for e in edges if e.id not in self.run.deleted_edges)
        records = self.run.graph.records(np.array(list(wanted), np.int64), WHOLE_RECORD) if wanted else []
        for vertex, record in zip(wanted, records, strict=True):
            self.vertices[vertex] = (
                Vertex(vertex, tuple(record.labels), record.properties) if record else Vertex(vertex, (), {})
            )

    def export(self, value: Value) -> Value:
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind is VertexRef:
            return self.vertices[value]
        if kind is EdgeRef:
            properties = self.edges.get(value.id, {})
            return Edge(value.id, value.type, int(value.source), int(value.target), properties)
        if kind is PathRef:
            return Path(tuple(map(self.export, value.vertices)), tuple(map(self.export, value.edges)))
        if id(value) not in self.exported:
            self.run.budget.check()
            items = list(map(self.export, value if kind is list else value.values()))
            self.exported[id(value)] = value, items if kind is list else dict(zip(value, items, strict=True))
        return self.exported[id(value)][1]
