"""The writes that a batch can hold."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeAlias

from geolayer.errors import InvalidInput
from geolayer.plumbing.wire import write_properties, write_value
from geolayer.proto import graph_pb2 as pb
from geolayer.values import Value, Vertex


@dataclass(frozen=True)
class Key:
    """Names a vertex by a unique key, as in `Key("Account", "id", 7)`."""

    label: str
    property: str
    value: Value


VertexRef: TypeAlias = Key | Vertex | int


@dataclass(frozen=True)
class Put:
    """Sets properties (None removes one) and adds labels. A key that finds nothing creates the vertex.

    With no vertex, it creates one. The batch fails unless `if_exists` and `if_properties` hold.
    """

    vertex: VertexRef | None
    properties: Mapping[str, Value] = field(default_factory=dict)
    _: KW_ONLY
    labels: Sequence[str] = ()
    if_exists: bool | None = None
    if_properties: Mapping[str, Value] = field(default_factory=dict)


@dataclass(frozen=True)
class PutEdge:
    """Creates an edge between vertices that exist, or that the same batch puts by key."""

    source: VertexRef
    type: str
    target: VertexRef
    properties: Mapping[str, Value] = field(default_factory=dict)


@dataclass(frozen=True)
class Delete:
    """Deletes a vertex if it exists. One that has edges needs `detach`, which deletes them too."""

    vertex: VertexRef
    _: KW_ONLY
    detach: bool = False
    if_exists: bool | None = None
    if_properties: Mapping[str, Value] = field(default_factory=dict)


@dataclass(frozen=True)
class DeleteEdge:
    """Deletes the edges of a type from one vertex to another, or only the one with `id`."""

    source: VertexRef
    type: str
    target: VertexRef
    id: int | None = None


Operation: TypeAlias = Put | PutEdge | Delete | DeleteEdge


def put_request(operations: Iterable[Operation]) -> pb.PutRequest:
    request = pb.PutRequest()
    for each in operations:
        match each:
            case Put():
                labels = [each.labels] if isinstance(each.labels, str) else each.labels
                vertex = None if each.vertex is None else reference(each.vertex)
                put = request.vertices.add(vertex=vertex, labels=labels, condition=_condition(each))
                write_properties(put.properties, each.properties)
            case PutEdge():
                edge = request.edges.add(
                    source=reference(each.source), type=each.type, target=reference(each.target)
                )
                write_properties(edge.properties, each.properties)
            case Delete():
                request.delete_vertices.add(
                    vertex=reference(each.vertex), detach=each.detach, condition=_condition(each)
                )
            case DeleteEdge():
                request.delete_edges.add(
                    source=reference(each.source), type=each.type, target=reference(each.target), id=each.id
                )
            case _:
                raise InvalidInput(f"{each!r:.60} is not a Put, PutEdge, Delete or DeleteEdge.")
    return request


def reference(vertex: VertexRef) -> pb.VertexRef:
    if isinstance(vertex, Key):
        message = pb.VertexRef(key=pb.VertexRef.Key(label=vertex.label, property=vertex.property))
        write_value(message.key.value, vertex.value)
        return message
    try:
        return pb.VertexRef(id=vertex.id if isinstance(vertex, Vertex) else vertex.__index__())
    except (AttributeError, ValueError):
        raise InvalidInput(
            f"{vertex!r:.60} does not name a vertex. Pass a Key, a Vertex or its id."
        ) from None


def _condition(operation: Put | Delete) -> pb.Condition:
    condition = pb.Condition(exists=operation.if_exists)
    write_properties(condition.properties, operation.if_properties)
    return condition
