"""The hash tables of `merge_search`. The run's writes keep them up to date."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Final, NamedTuple

import numpy as np
from msgspec.structs import replace

from geolayer.values import Properties, Value
from geolayer_node.cypher import steps
from geolayer_node.cypher.limits import PAIRS_MAX
from geolayer_node.cypher.planning.needs import Need
from geolayer_node.cypher.running.columns import (
    NULL_ID,
    Batch,
    Column,
    Vertices,
    as_vertices,
    objects,
)
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.expanding import expansion
from geolayer_node.cypher.semantics.comparison import group_key
from geolayer_node.cypher.semantics.model import EdgeRef
from geolayer_node.cypher.syntax import tree
from geolayer_node.model.graph import Hop, Lookahead, Pairs, Record

_ENTRY_BYTES: Final = 500

Key = tuple[Hashable, ...]


class Wanted(NamedTuple):
    """What the pattern asks of one vertex or edge."""

    labels: frozenset[str]
    values: dict[str, tree.Expression]  # by property

    def key_of(self, properties: Properties) -> Key:
        return tuple([group_key(properties.get(name)) for name in self.values])

    def key_of_record(self, record: Record | None) -> Key | None:
        """None if it can never match."""
        fits = record is not None and self.labels.issubset(record.labels)
        return self.key_of(record.properties) if record and fits else None

    @property
    def need(self) -> Need:
        return Need(frozenset(self.values) or frozenset(("",)))


class Table(ABC):
    """It is filled by *anchor*: the part of a key that the graph itself can look up."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.anchors: set[Hashable] = set()
        self._buckets: dict[Key, dict[Hashable, Any]] = defaultdict(dict)
        self._keys: dict[Hashable, Key] = {}

    def put(self, member: Hashable, key: Key | None, item: Any = None) -> None:
        """With no key, takes the member out."""
        if member in self._keys:
            if self._keys[member] == key:
                return
            del self._buckets[self._keys.pop(member)][member]
        if key is not None:
            self._keys[member] = key
            self._buckets[key][member] = item

    def get(self, key: Key) -> Iterable[Any]:
        return self._buckets[key].values() if key in self._buckets else ()

    def make_room(self, entries: int) -> bool:
        """False if they would take more than half of the memory that is left."""
        budget = self.run.budget
        if 2 * entries * _ENTRY_BYTES > budget.memory_bytes_max - budget.memory_bytes:
            return False
        budget.charge(entries * _ENTRY_BYTES)
        return True

    @abstractmethod
    def anchors_of(self, batch: Batch, values: list[list[Value]]) -> Sequence[Hashable]: ...

    @abstractmethod
    def load(self, rows: dict[Hashable, list[Value]]) -> bool:
        """Takes new anchors, each with one row's values. False if the table would be too large."""

    @abstractmethod
    def columns(self, items: list[Any]) -> dict[str, Column]: ...

    @abstractmethod
    def vertex_written(self, vertex: int, record: Record | None) -> None: ...

    @abstractmethod
    def edge_written(self, edge: EdgeRef, properties: Properties | None) -> None: ...


class VertexTable(Table):
    """With `indexed`, the first of the wanted values is the anchor. Otherwise the label is scanned once."""

    def __init__(
        self, run: Run, step: steps.Scan | steps.Seek, wanted: Wanted, ahead: Lookahead, *, indexed: bool
    ) -> None:
        super().__init__(run)
        self.step, self.wanted, self.indexed = step, wanted, indexed
        # After a scan, what follows concerns only the few vertices that match.
        self.ahead = ahead if indexed else Lookahead(tuple(wanted.values), ahead.labels, ahead.filters)

    def anchors_of(self, batch: Batch, values: list[list[Value]]) -> Sequence[Hashable]:
        return [group_key(row[0]) for row in values] if self.indexed else [None] * batch.size

    def load(self, rows: dict[Hashable, list[Value]]) -> bool:
        graph, label = self.run.graph, self.step.label
        if self.indexed:
            sought = [values[0] for values in rows.values()]
            vertices = np.concatenate(graph.seek(label, next(iter(self.wanted.values)), sought, self.ahead))
        else:
            vertices = graph.scan(label, self.ahead)
        if not self.make_room(len(vertices)):
            return False
        for vertex, record in zip(vertices.tolist(), graph.records(vertices, self.ahead), strict=True):
            self.run.budget.check()
            self.vertex_written(vertex, record)
        return True

    def columns(self, items: list[Any]) -> dict[str, Column]:
        return {self.step.slot: Vertices(np.array(items, np.int64))}

    def vertex_written(self, vertex: int, record: Record | None) -> None:
        key = self.wanted.key_of_record(record)
        self.put(vertex, key and (key[0] if self.indexed else None, *key), vertex)

    def edge_written(self, edge: EdgeRef, properties: Properties | None) -> None:
        pass


class EdgeTable(Table):
    """The anchor is the vertex that a link is followed from, and the one at its end if that is bound too."""

    def __init__(
        self, run: Run, step: steps.Expand, own: Wanted, far: Wanted, hop: Hop, aheads: list[Lookahead]
    ) -> None:
        super().__init__(run)
        self.link, self.into, self.own, self.far = step.link, step.into, own, far
        self.hop, (self.near_ahead, self.far_ahead) = replace(hop, limit=None), aheads
        self._tests_far_end = bool(far.labels or far.values)
        self._far_keys: dict[int, Key | None] = {}
        self._arriving: dict[int, dict[Hashable, tuple[Hashable, EdgeRef, Key]]] = defaultdict(dict)

    def anchors_of(self, batch: Batch, values: list[list[Value]]) -> Sequence[Hashable]:
        ends = [
            as_vertices(batch.columns[slot], batch.size).ids.tolist()
            for slot in (self.link.left, self.link.right)[: 1 + self.into]
        ]
        return list(zip(*ends, strict=True))

    def load(self, rows: dict[Any, list[Value]]) -> bool:
        ends = np.array([anchor for anchor in rows if NULL_ID not in anchor], np.int64)
        if not len(ends):
            return True
        pairs = Pairs(ends[:, 0], ends[:, 1]) if self.into and len(ends) <= PAIRS_MAX else None
        found = expansion(np.unique(ends[:, 0]), self.hop, self.near_ahead, self.run, pairs)
        both = zip(found.vertices[found.edges.origins].tolist(), found.edges.neighbours.tolist(), strict=True)
        kept = {n: pair for n, pair in enumerate(both) if pair[: 1 + self.into] in rows}
        if not self.make_room(len(kept)):
            return False
        edges = found.refs(np.array(list(kept), np.int64))
        properties = self.run.edge_properties(edges) if self.own.values else {}
        self._read_far_ends([far for _, far in kept.values()])
        for edge, (near, far) in zip(edges, kept.values(), strict=True):
            self.run.budget.check()
            self._put_edge(edge, near, far, properties.get(edge.id, {}))
        return True

    def _read_far_ends(self, vertices: list[int]) -> None:
        if self._tests_far_end and (new := list(set(vertices).difference(self._far_keys))):
            records = self.run.graph.records(np.array(new, np.int64), self.far_ahead)
            self._far_keys.update(zip(new, map(self.far.key_of_record, records), strict=True))

    def _put_edge(self, edge: EdgeRef, near: int, far: int, properties: Properties | None) -> None:
        member = near, edge.id
        if properties is None:
            self._arriving[far].pop(member, None)
            self.put(member, None)
            return
        anchor, own = (near, far)[: 1 + self.into], self.own.key_of(properties)
        far_key = self._far_keys[far] if self._tests_far_end else ()
        if self._tests_far_end:
            self._arriving[far][member] = anchor, edge, own
        self.put(member, None if far_key is None else (anchor, *own, *far_key), (edge, far))

    def columns(self, items: list[Any]) -> dict[str, Column]:
        edges, ends = zip(*items, strict=True)
        return {self.link.slot: objects(edges), self.link.right: Vertices(np.array(ends, np.int64))}

    def vertex_written(self, vertex: int, record: Record | None) -> None:
        if vertex in self._far_keys and (key := self.far.key_of_record(record)) != self._far_keys[vertex]:
            self._far_keys[vertex] = key
            for member, (anchor, edge, own) in self._arriving[vertex].items():
                self.put(member, None if key is None else (anchor, *own, *key), (edge, vertex))

    def edge_written(self, edge: EdgeRef, properties: Properties | None) -> None:
        if self.link.types and edge.type not in self.link.types:
            return
        for direction, near, far in (("out", edge.source, edge.target), ("in", edge.target, edge.source)):
            if self.link.direction in (direction, "both") and (near, far)[: 1 + self.into] in self.anchors:
                self._read_far_ends([far])
                self._put_edge(edge, near, far, properties)


class NeighbourTable(EdgeTable):
    """Gives only the far ends, each once."""

    def get(self, key: Key) -> Iterable[Any]:
        return dict.fromkeys(far for _, far in super().get(key))

    def columns(self, items: list[Any]) -> dict[str, Column]:
        return {self.link.right: Vertices(np.array(items, np.int64))}
