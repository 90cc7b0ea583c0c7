"""Get, Put and Delete: vertices and edges by id or unique key, without a query."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Final

import numpy as np

from geolayer.cluster.items import OUT
from geolayer.errors import ConditionFailed, InvalidInput, LimitExceeded
from geolayer.plumbing.wire import read_properties, read_value
from geolayer.proto import graph_pb2 as pb
from geolayer.values import Edge, Path, Properties, Value, Vertex
from geolayer_node.model.graph import WHOLE_RECORD, Graph, Hop, WritableGraph
from geolayer_node.model.key_hash import canonical

OPERATIONS_MAX: Final = 100_000


def find(graph: Graph, references: Sequence[pb.VertexRef]) -> list[Vertex | None]:
    """All references of one key are looked up together, so that they share a WAN round."""
    ids = np.full(len(references), -1, np.int64)
    positions_by_key = defaultdict(list)
    for position, reference in enumerate(references):
        if reference.HasField("key"):
            positions_by_key[reference.key.label, reference.key.property].append(position)
        elif reference.HasField("id"):
            ids[position] = reference.id
    for (label, key), positions in positions_by_key.items():
        if (label, key) not in graph.schema().unique_keys:
            raise InvalidInput(
                f"{key} is not a unique key of {label}. Make it one: "
                f"CREATE CONSTRAINT FOR (n:{label}) REQUIRE n.{key} IS UNIQUE"
            )
        values = [read_value(references[position].key.value) for position in positions]
        for position, found in zip(positions, graph.seek(label, key, values, WHOLE_RECORD), strict=True):
            ids[position] = found[0] if len(found) else -1
    pairs = zip(ids.tolist(), graph.records(ids), strict=True)
    return [Vertex(vertex, record.labels, record.properties) if record else None for vertex, record in pairs]


def apply(graph: WritableGraph, request: pb.PutRequest) -> pb.WriteReply:
    references = [each.vertex for each in request.vertices] + [
        each.vertex for each in request.delete_vertices
    ]
    references += [end for each in request.edges for end in (each.source, each.target)]
    references += [end for each in request.delete_edges for end in (each.source, each.target)]
    check_count(len(references))
    find(graph, references)  # fetched together now, they are at hand one by one below
    reply = pb.WriteReply()
    reply.vertex_ids.extend([_put_vertex(graph, each) for each in request.vertices])
    reply.edge_ids.extend([_put_edge(graph, each) for each in request.edges])
    _delete_edges(graph, request.delete_edges)
    for vertex in request.delete_vertices:
        _delete_vertex(graph, vertex)
    return reply


def check_count(references: int) -> None:
    if references > OPERATIONS_MAX:
        raise LimitExceeded(
            f"one call may name {OPERATIONS_MAX:,} vertices, and this names {references:,}. Split it."
        )


def _put_vertex(graph: WritableGraph, put: pb.PutVertex) -> int:
    (vertex,) = find(graph, [put.vertex])
    _check(put.condition, put.vertex, vertex)
    changes = read_properties(put.properties)
    if vertex is not None:
        graph.update_vertex(vertex.id, [*vertex.labels, *put.labels], _storable(vertex.properties | changes))
        return vertex.id
    if put.vertex.HasField("id"):
        raise ConditionFailed(f"{_describe(put.vertex)} does not exist. Leave out the id to create a vertex.")
    if not put.vertex.HasField("key"):
        return graph.create_vertex(put.labels, _storable(changes))
    key = put.vertex.key
    if (value := read_value(key.value)) is None:
        raise InvalidInput(f"the key {key.property} of a new {key.label} cannot be null.")
    return graph.create_vertex([key.label, *put.labels], _storable({key.property: value} | changes))


def _put_edge(graph: WritableGraph, put: pb.PutEdge) -> int:
    source, target = find(graph, [put.source, put.target])
    if source is None or target is None:
        missing = _describe(put.target if source else put.source)
        raise ConditionFailed(f"{missing} does not exist, so it cannot have an edge. Put it first.")
    return graph.create_edge(source.id, put.type, target.id, _storable(read_properties(put.properties)))


def _delete_edges(graph: WritableGraph, deletes: Sequence[pb.DeleteEdge]) -> None:
    """Each list is read once, however many of its edges go."""
    doomed: dict[tuple[int, str], set[tuple[int, int | None]]] = defaultdict(set)
    for delete in deletes:
        source, target = find(graph, [delete.source, delete.target])
        if source and target:
            doomed[source.id, delete.type].add((target.id, delete.id if delete.HasField("id") else None))
    for (vertex, edge_type), ends in doomed.items():
        edges = graph.expand(np.array([vertex]), Hop((edge_type,), "out"))
        for other, edge in zip(edges.neighbours.tolist(), edges.ids.tolist(), strict=True):
            if (other, None) in ends or (other, edge) in ends:
                graph.delete_edge(edge, vertex, edge_type, other)


def _delete_vertex(graph: WritableGraph, delete: pb.DeleteVertex) -> None:
    (vertex,) = find(graph, [delete.vertex])
    _check(delete.condition, delete.vertex, vertex)
    if vertex is None:
        return
    if delete.detach:
        edges = graph.expand(np.array([vertex.id]), Hop((), "both"))
        for edge, other, code in zip(
            edges.ids.tolist(), edges.neighbours.tolist(), edges.facet_codes, strict=True
        ):
            facet = edges.facets[code]
            source, target = (vertex.id, other) if facet[0] == OUT else (other, vertex.id)
            graph.delete_edge(edge, source, facet[1:], target)
    graph.delete_vertex(vertex.id)


def _check(condition: pb.Condition, reference: pb.VertexRef, vertex: Vertex | None) -> None:
    if vertex is None:
        if condition.exists or condition.properties:
            raise ConditionFailed(f"{_describe(reference)} does not exist.")
        return
    if condition.HasField("exists") and not condition.exists:
        raise ConditionFailed(f"{_describe(reference)} already exists.")
    for key, expected in read_properties(condition.properties).items():
        actual = vertex.properties.get(key)
        if not _is_storable(expected) or canonical(actual) != canonical(expected):
            raise ConditionFailed(
                f"{_describe(reference)} has {key} = {actual!r:.200}, not {expected!r:.200}."
            )


def _storable(properties: Properties) -> Properties:
    for key, value in properties.items():
        if not _is_storable(value):
            raise InvalidInput(
                f"the property {key} must be a number, string, boolean or time, or a list of those."
            )
    return {key: value for key, value in properties.items() if value is not None}


def _is_storable(value: Value) -> bool:
    if isinstance(value, list):
        return all(each is not None and not isinstance(each, list) and _is_storable(each) for each in value)
    return not isinstance(value, dict | Vertex | Edge | Path)


def _describe(reference: pb.VertexRef) -> str:
    if reference.HasField("key"):
        key = reference.key
        return f"the {key.label} with {key.property} = {read_value(key.value)!r:.200}"
    return f"vertex {reference.id}"
