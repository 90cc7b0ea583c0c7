"""CREATE, SET, REMOVE and DELETE.

Each takes in all its rows before it writes, and writes everything before it passes a row on. So a clause
sees all the writes of earlier clauses, and none of later ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Final

import numpy as np

from geolayer.cluster.items import Ids
from geolayer.errors import ConstraintViolation
from geolayer.values import Properties, Value
from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault, type_fault
from geolayer_node.cypher.planning.needs import NOTHING
from geolayer_node.cypher.running import elements
from geolayer_node.cypher.running.columns import (
    NULL_ID,
    Batch,
    Column,
    Vertices,
    as_vertices,
    in_batches,
    objects,
    values_of,
)
from geolayer_node.cypher.running.context import Operator, Run, coalesced, deleted
from geolayer_node.cypher.running.expanding import expansion
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.semantics.model import EdgeRef, PathRef, VertexRef, check_storable, describe, weigh
from geolayer_node.cypher.syntax import tree
from geolayer_node.model.graph import WHOLE_RECORD, Hop, Record

Write = Callable[[Batch, Run], Batch]
_NULL: Final = tree.Constant(None)
_ALL_EDGES: Final = Hop((), "both")
_WRITE_BYTES: Final = 300  # that the transaction keeps for one element, besides its properties


def eager(write: Write, keep: frozenset[str]) -> Operator:
    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in coalesced(batches, run, math.inf):
            yield from in_batches(write(batch, run).only(keep))

    return operator


def _storable(properties: Value, run: Run, at: int) -> Properties:
    """Without its nulls. It counts against the budget, because the transaction keeps it."""
    try:
        if type(properties) is not dict:
            raise type_fault(f"properties must be a map, not {describe(properties)}.")
        kept = {key: value for key, value in properties.items() if value is not None}
        for key, value in kept.items():
            check_storable(key, value)
    except Fault as fault:
        fault.place(at)
        raise
    run.budget.check()
    run.budget.charge(_WRITE_BYTES + weigh(kept, {})[0])
    return kept


def _ends(column: Column, size: int, run: Run, at: int) -> list[int]:
    vertices: list[int] = as_vertices(column, size).ids.tolist()
    if NULL_ID in vertices:
        raise Fault(
            "SemanticError", "MissingVertex", "an edge cannot be created at a vertex that is null.", at
        )
    if not run.deleted_vertices.isdisjoint(vertices):
        raise deleted("vertex")
    return vertices


def _edge_type(edge: steps.NewEdge, names: list[str] | None) -> str:
    if names is not None and len(names) != 1:
        message = f"an edge to create needs exactly one type, and was given {len(names)}."
        raise Fault("SemanticError", "NoSingleRelationshipType", message, edge.properties.at)
    return edge.type if names is None else names[0]


def _create_edges(
    edge: steps.NewEdge, names: list[Value], properties: list[Properties], batch: Batch, run: Run
) -> Column:
    sources, targets = (
        _ends(batch.columns[end], batch.size, run, edge.properties.at) for end in (edge.source, edge.target)
    )
    created = []

    def decode(rows: Ids) -> list[Properties]:
        return [properties[row] for row in rows.tolist()]

    for row, (source, target) in enumerate(zip(sources, targets, strict=True)):
        run.budget.check()
        edge_type = _edge_type(edge, names[row])
        new = run.writable.create_edge(source, edge_type, target, properties[row])
        created.append(EdgeRef(new, edge_type, source, target, decode, row))
        for watcher in run.watchers:
            watcher.edge_written(created[-1], properties[row])
    run.writable.counters.relationships_created += len(created)
    return objects(created)


def _create_vertices(
    vertex: steps.NewVertex, names: list[Value], properties: list[Properties], run: Run
) -> Column:
    created, counters = [], run.writable.counters
    for more, each in zip(names, properties, strict=True):
        run.budget.check()
        labels = tuple(dict.fromkeys((*vertex.labels, *more))) if more else vertex.labels
        created.append(run.writable.create_vertex(labels, each))
        counters.labels_added += len(labels)
        for watcher in run.watchers:
            watcher.vertex_written(created[-1], Record(labels, each))
    counters.nodes_created += len(created)
    return Vertices(np.array(created, np.int64))


def _check_mergeable(properties: Properties, at: int) -> None:
    for key, value in properties.items():
        if value is None or value != value:
            message = f"MERGE could never find what it would create, because `{key}` is null or NaN."
            raise Fault("SemanticError", "MergeReadOwnWrites", message, at)


def create(step: steps.Create, compiler: Compiler, *, merging: bool = False) -> Write:
    compiled = [
        (element, compiler.compile(element.properties), compiler.compile(element.dynamic or _NULL))
        for element in step.elements
    ]
    paths = {slot: compiler.compile(path) for slot, path in step.paths.items()}

    def write(batch: Batch, run: Run) -> Batch:
        batch = batch.extended({})
        for element, evaluate, dynamic in compiled:
            given, at = values_of(evaluate(batch, run), batch.size), element.properties.at
            for each in given if merging else ():
                _check_mergeable(each, at)
            properties = [_storable(each, run, at) for each in given]
            run.writable.counters.properties_set += sum(map(len, properties))
            names = values_of(dynamic(batch, run), batch.size)
            if isinstance(element, steps.NewVertex):
                batch.columns[element.slot] = _create_vertices(element, names, properties, run)
            else:
                batch.columns[element.slot] = _create_edges(element, names, properties, batch, run)
        return batch.extended({slot: path(batch, run) for slot, path in paths.items()})

    return write


def _changed_properties(change: tree.Change, old: Properties, value: Value, run: Run) -> Properties:
    if change.kind == "property":
        value = {change.names[0]: value}
    elif type(value) in (VertexRef, EdgeRef):
        value = values_of(elements.read_properties(objects([value]), 1, run, WHOLE_RECORD), 1)[0]
    given = _storable(value, run, change.at)
    kept = {} if change.kind == "replace" else {k: v for k, v in old.items() if k not in value or k in given}
    run.writable.counters.properties_set += len(given) + len(old.keys() - kept.keys() - given.keys())
    return kept | given


def _change_vertex(change: tree.Change, vertex: int, value: Value, run: Run) -> None:
    record = elements.records(np.array([vertex], np.int64), run, WHOLE_RECORD)[0]
    labels, properties = record.labels, record.properties
    if change.kind == "add labels":
        labels = tuple(dict.fromkeys((*labels, *change.names, *(value or ()))))
        run.writable.counters.labels_added += len(labels) - len(record.labels)
    elif change.kind == "remove labels":
        labels = tuple(label for label in labels if label not in (*change.names, *(value or ())))
        run.writable.counters.labels_removed += len(record.labels) - len(labels)
    else:
        properties = _changed_properties(change, properties, value, run)
    run.writable.update_vertex(vertex, labels, properties)
    for watcher in run.watchers:
        watcher.vertex_written(vertex, Record(labels, properties))


def _apply(change: tree.Change, target: Value, value: Value, run: Run) -> None:
    run.budget.check()
    if type(target) is VertexRef:
        _change_vertex(change, int(target), value, run)
    elif type(target) is EdgeRef and not change.kind.endswith("labels"):
        properties = _changed_properties(change, run.edge_properties([target])[target.id], value, run)
        run.writable.update_edge(target.id, target.source, target.type, target.target, properties)
        run.changed_edges[target.id] = properties
        for watcher in run.watchers:
            watcher.edge_written(target, properties)
    elif target is not None:
        raise Fault(
            "TypeError", "InvalidArgumentType", f"SET and REMOVE cannot change {describe(target)}.", change.at
        )


def prefetcher(compiler: Compiler, slots: Iterable[str]) -> Callable[[Batch, Run], None]:
    """Fetches at once the records that going row by row would fetch one at a time."""
    read = [slot for slot in slots if compiler.needs.get(slot, NOTHING).keys != frozenset()]

    def prefetch(batch: Batch, run: Run) -> None:
        columns = [values_of(batch.columns[slot], batch.size) for slot in read if slot in batch.columns]
        vertices = {value for values in columns for value in values if type(value) is VertexRef}
        if len(vertices) > 1:
            run.graph.records(np.array(list(vertices), np.int64), WHOLE_RECORD)

    return prefetch


def update(step: steps.Update, compiler: Compiler) -> Write:
    """Row by row and item by item, so that two rows that add to one balance both count."""
    changes = [
        (change, compiler.compile(change.target), compiler.compile(change.value)) for change in step.changes
    ]
    prefetch = prefetcher(compiler, slots_read(step))

    def write(batch: Batch, run: Run) -> Batch:
        prefetch(batch, run)
        for row in in_batches(batch, 1) if changes else ():
            for change, target, value in changes:
                _apply(change, values_of(target(row, run), 1)[0], values_of(value(row, run), 1)[0], run)
        return batch

    return write


def slots_read(step: steps.Step) -> set[str]:
    return set().union(*map(tree.free_slots, steps.expressions_of(step)))


def _gather(values: Iterable[Value], vertices: set[int], edges: list[EdgeRef], at: int) -> None:
    for value in values:
        if type(value) is VertexRef:
            vertices.add(int(value))
        elif type(value) is EdgeRef:
            edges.append(value)
        elif type(value) is PathRef:
            _gather([*value.vertices, *value.edges], vertices, edges, at)
        elif type(value) is list:
            _gather(value, vertices, edges, at)
        elif value is not None:
            raise Fault("TypeError", "InvalidArgumentType", f"DELETE cannot take {describe(value)}.", at)


def _delete_edges(edges: Iterable[EdgeRef], run: Run) -> None:
    for edge in edges:
        if edge.id not in run.deleted_edges:
            run.budget.check()
            run.budget.charge(_WRITE_BYTES)
            run.writable.delete_edge(edge.id, edge.source, edge.type, edge.target)
            run.deleted_edges.add(edge.id)
            run.writable.counters.relationships_deleted += 1
            for watcher in run.watchers:
                watcher.edge_written(edge, None)


def delete(step: steps.Delete, compiler: Compiler) -> Write:
    targets = [(compiler.compile(target), target.at) for target in step.targets]

    def write(batch: Batch, run: Run) -> Batch:
        vertices: set[int] = set()
        edges: list[EdgeRef] = []
        for target, at in targets:
            _gather(values_of(target(batch, run), batch.size), vertices, edges, at)
        _delete_edges(edges, run)
        if doomed := sorted(vertices - run.deleted_vertices):
            found = expansion(np.array(doomed, np.int64), _ALL_EDGES, WHOLE_RECORD, run)
            run.budget.check_room(_WRITE_BYTES * len(found.edges.ids))
            if step.detach:
                _delete_edges(found.refs(np.arange(len(found.edges.ids))), run)
            else:
                run.edges_left_dangling.update(found.edges.ids.tolist())
        for vertex in doomed:
            run.budget.check()
            run.writable.delete_vertex(vertex)
            for watcher in run.watchers:
                watcher.vertex_written(vertex, None)
        run.writable.counters.nodes_deleted += len(doomed)
        run.deleted_vertices.update(doomed)
        return batch

    return write


def check_nothing_dangles(run: Run) -> None:
    if not run.edges_left_dangling <= run.deleted_edges:
        raise ConstraintViolation(
            "a vertex cannot be deleted while it has edges. Delete them too, or use DETACH DELETE."
        )
