"""The state of one execution, and the types that compiled steps and expressions have."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, cast

from geolayer.budget import Budget
from geolayer.values import Properties, Value
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.running.columns import Batch, Column, merge_batches
from geolayer_node.cypher.semantics.model import EdgeRef, weigh
from geolayer_node.graph import Graph, WritableGraph


class Run:
    def __init__(self, graph: Graph, parameters: dict[str, Value], budget: Budget, *, writes: bool) -> None:
        self.graph = graph
        self.parameters = parameters
        self.budget = budget
        self.writes = writes
        self.now = dt.datetime.now(dt.UTC)
        self.outer_row: dict[str, Column] = {}  # while a nested plan runs for a single row
        # The graph finds an edge only from a vertex, so rows that already hold one learn of changes here.
        self.changed_edges: dict[int, Properties] = {}
        self.deleted_edges: set[int] = set()
        self.deleted_vertices: set[int] = set()
        self.edges_left_dangling: set[int] = set()

    @property
    def writable(self) -> WritableGraph:
        return cast(WritableGraph, self.graph)

    def edge_properties(self, edge: EdgeRef) -> Properties:
        if edge.id in self.deleted_edges:
            raise deleted("edge")
        changed = self.changed_edges.get(edge.id)
        return edge.decode(edge.position) if changed is None else changed

    def check_built(self, values: Iterable[Value]) -> None:
        """Lists and maps share their parts, so a small one can stand for more than could ever be read."""
        known: dict[int, tuple[int, int]] = {}
        self.budget.check_room(max((weigh(value, known)[0] for value in values), default=0))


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
