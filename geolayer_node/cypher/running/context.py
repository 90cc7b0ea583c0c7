"""The state of one execution, and the types that compiled steps and expressions have."""

from __future__ import annotations

import datetime as dt
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Final, Protocol, TypeAlias, cast

import numpy as np

from geolayer.cluster.items import Ids
from geolayer.plumbing.budget import Budget
from geolayer.values import Edge, Properties, Value, Vertex
from geolayer_node.cypher.facilities import NO_FACILITIES, Facilities
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.running.columns import Batch, Column, Same, merge_batches
from geolayer_node.cypher.semantics.model import EdgeRef, weigh
from geolayer_node.model.graph import Graph, Record, WritableGraph

_LARGE_BYTES: Final = 1 << 20


class Watcher(Protocol):
    """Told of each write, after it is made."""

    def vertex_written(self, vertex: int, record: Record | None) -> None: ...

    def edge_written(self, edge: EdgeRef, properties: Properties | None) -> None: ...


class Run:
    def __init__(
        self,
        graph: Graph,
        parameters: dict[str, Value],
        budget: Budget,
        *,
        writes: bool,
        facilities: Facilities = NO_FACILITIES,
    ) -> None:
        self.graph = graph
        self.parameters = parameters
        self.budget = budget
        self.writes = writes
        self.facilities = facilities
        self.now = dt.datetime.now(dt.UTC)
        self.outer_row: dict[str, Column] = {}  # while a nested plan runs for a single row
        # The graph finds an edge only from a vertex, so rows that already hold one learn of changes here.
        self.changed_edges: dict[int, Properties] = {}
        self.deleted_edges: set[int] = set()
        self.deleted_vertices: set[int] = set()
        self.edges_left_dangling: set[int] = set()
        self.watchers: list[Watcher] = []
        self.kept: dict[object, Any] = {}  # what a step keeps from one of its runs to the next
        # Maps that are returned as vertices and edges which the graph does not hold, by their identity.
        self.stand_ins: dict[int, tuple[Properties, Vertex | Edge]] = {}

    @property
    def writable(self) -> WritableGraph:
        return cast(WritableGraph, self.graph)

    def edge_properties(self, edges: Iterable[EdgeRef]) -> dict[int, Properties]:
        """By id. Edges from one expansion are decoded together."""
        found: dict[int, Properties] = {}
        positions: dict[Callable[[Ids], list[Properties]], dict[int, int]] = defaultdict(dict)
        for edge in edges:
            if edge.id in self.deleted_edges:
                raise deleted("edge")
            if edge.id in self.changed_edges:
                found[edge.id] = self.changed_edges[edge.id]
            else:
                positions[edge.decode][edge.id] = edge.position
        for decode, by_id in positions.items():
            found.update(zip(by_id, decode(np.array(list(by_id.values()), np.int64)), strict=True))
        return found

    def hold(self, column: Column, size_bytes: int) -> Column:
        """Counts a large column of objects against the budget for as long as anything refers to it."""
        if size_bytes > _LARGE_BYTES and isinstance(column, Same | np.ndarray):
            self.budget.charge(size_bytes)
            weakref.finalize(column, self.budget.charge, -size_bytes).atexit = False
        return column

    def check_built(self, values: Iterable[Value]) -> int:
        """Lists and maps share their parts, so a small one can stand for more than could ever be read.

        Returns the weight in bytes of the heaviest of `values`.
        """
        known: dict[int, tuple[int, int]] = {}
        size_bytes = max((weigh(value, known)[0] for value in values), default=0)
        self.budget.check_room(size_bytes)
        return size_bytes


def deleted(element: str) -> Fault:
    return Fault(
        "EntityNotFound", "DeletedEntityAccess", f"this statement has deleted the {element} that it uses."
    )


Evaluator: TypeAlias = Callable[[Batch, Run], Column]
Operator: TypeAlias = Callable[[Iterable[Batch], Run], Iterator[Batch]]


class Buffer:
    """Batches that a step holds back, counted against the budget."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._batches: list[Batch] = []
        self._charged_bytes = 0
        self.rows = 0

    def add(self, batch: Batch) -> None:
        # Most statements hold one small batch, which exists already and is not worth weighing.
        size_bytes = batch.size_in_bytes() + 200 if self._batches or batch.size > 1000 else 0
        self._budget.charge(size_bytes)
        self._charged_bytes += size_bytes
        self._batches.append(batch)
        self.rows += batch.size

    def drain(self) -> Batch:
        if len(self._batches) > 1:
            self._budget.check_room(self._charged_bytes)  # the merged copy
        merged = merge_batches(self._batches)
        self._budget.charge(-self._charged_bytes)
        self._batches, self._charged_bytes, self.rows = [], 0, 0
        return merged


def coalesced(batches: Iterable[Batch], run: Run, rows: float) -> Iterator[Batch]:
    """Merges batches until they have `rows` rows."""
    buffer = Buffer(run.budget)
    for batch in batches:
        buffer.add(batch)
        if buffer.rows >= rows:
            yield buffer.drain()
    if buffer.rows:
        yield buffer.drain()
