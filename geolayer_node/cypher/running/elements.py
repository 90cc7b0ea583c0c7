"""Reads the properties and labels of whole columns of vertices and edges, with one call to the graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np

from geolayer.cluster.items import Ids
from geolayer.values import Value
from geolayer_node.cypher.faults import type_fault
from geolayer_node.cypher.running.columns import (
    NULL_ID,
    NULLS,
    Column,
    EdgesAt,
    Same,
    Vertices,
    column_of,
    objects,
    scatter,
    take,
    values_of,
)
from geolayer_node.cypher.running.context import Run, deleted
from geolayer_node.cypher.semantics import temporal
from geolayer_node.cypher.semantics.model import TEMPORALS, EdgeRef, VertexRef, describe
from geolayer_node.model.graph import Lookahead, Record


def _by_kind(
    subject: Column,
    size: int,
    of_vertices: Callable[[Ids], Column],
    of_other: Callable[[Value], Value],
    run: Run | None = None,
) -> Column:
    """Null stays null. With a `run`, `of_other` is given an edge's properties in place of the edge."""
    if isinstance(subject, Vertices):
        if not subject.nullable:
            return of_vertices(subject.ids)
        rows = (subject.ids != NULL_ID).nonzero()[0]
        return scatter([(rows, of_vertices(subject.ids[rows]))], size) if len(rows) else NULLS
    if isinstance(subject, Same):
        return Same(values_of(_by_kind(column_of([subject.value]), 1, of_vertices, of_other, run), 1)[0])
    values = values_of(subject, size)
    if run is not None and EdgeRef in map(type, values):
        properties = run.edge_properties(value for value in values if type(value) is EdgeRef)
        values = [properties[value.id] if type(value) is EdgeRef else value for value in values]
    results = [None if value is None or type(value) is VertexRef else of_other(value) for value in values]
    if VertexRef in map(type, values):
        places = [row for row, value in enumerate(values) if type(value) is VertexRef]
        found = of_vertices(np.array([values[row] for row in places], np.int64))
        for row, value in zip(places, values_of(found, len(places)), strict=True):
            results[row] = value
    return column_of(results)


def _check_alive(vertices: Ids, run: Run) -> None:
    if run.deleted_vertices and not run.deleted_vertices.isdisjoint(vertices.tolist()):
        raise deleted("vertex")


def records(vertices: Ids, run: Run, ahead: Lookahead) -> list[Record]:
    _check_alive(vertices, run)
    return [record or Record((), {}) for record in run.graph.records(vertices, ahead)]


def _is_as_stored(subject: Column, run: Run) -> TypeGuard[EdgesAt]:
    """Whether these are edges that still lie in their expansion, of which none can have changed."""
    return isinstance(subject, EdgesAt) and not run.changed_edges and not run.deleted_edges


def read_property(subject: Column, key: str, size: int, run: Run, ahead: Lookahead) -> Column:
    def of_vertices(vertices: Ids) -> Column:
        _check_alive(vertices, run)
        return run.graph.column(vertices, key, ahead)

    def of_other(value: Value) -> Value:
        if type(value) is dict:
            return value.get(key)
        if type(value) in TEMPORALS:
            return temporal.component(value, key)
        raise type_fault(f"{describe(value)} has no properties, so `{key}` cannot be read.")

    if _is_as_stored(subject, run):
        edges = subject.expansion.edges
        if edges.column is not None:
            return edges.column(subject.positions, key)
        return column_of([properties.get(key) for properties in edges.properties(subject.positions)])
    return _by_kind(subject, size, of_vertices, of_other, run)


def read_properties(subject: Column, size: int, run: Run, ahead: Lookahead) -> Column:
    def of_other(value: Value) -> Value:
        if type(value) is not dict:
            raise type_fault(f"{describe(value)} has no properties.", "InvalidArgumentValue")
        return value

    if _is_as_stored(subject, run):
        return objects(subject.expansion.edges.properties(subject.positions))
    return _by_kind(
        subject, size, lambda ids: objects([r.properties for r in records(ids, run, ahead)]), of_other, run
    )


def _no_labels(value: Value) -> Any:
    raise type_fault(f"{describe(value)} has no labels.", "InvalidArgumentValue")


def read_labels(subject: Column, size: int, run: Run, ahead: Lookahead) -> Column:
    return _by_kind(
        subject, size, lambda ids: objects([list(r.labels) for r in records(ids, run, ahead)]), _no_labels
    )


def has_label(subject: Column, label: str, size: int, run: Run, ahead: Lookahead) -> Column:
    def of_other(value: Value) -> Any:
        return value.type == label if type(value) is EdgeRef else _no_labels(value)

    return _by_kind(subject, size, lambda vertices: run.graph.has_label(vertices, label, ahead), of_other)


def as_maps(subject: Column, size: int, run: Run, ahead: Lookahead) -> Column:
    """Vertices and edges become their properties, for `subject[key]`. Other values stay."""
    values = values_of(subject, 1 if isinstance(subject, Same) else size)
    rows = np.array(
        [row for row, value in enumerate(values) if type(value) in (VertexRef, EdgeRef)], np.int64
    )
    if not len(rows):
        return subject
    if len(rows) == len(values):
        return read_properties(subject, size, run, ahead)
    maps = values_of(read_properties(take(subject, rows), len(rows), run, ahead), len(rows))
    for row, properties in zip(rows.tolist(), maps, strict=True):
        values[row] = properties
    return objects(values)
