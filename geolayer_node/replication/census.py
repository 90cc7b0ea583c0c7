"""Label counts and mean degrees for the query planner. Each home samples its own, and tells the others."""

from __future__ import annotations

import threading
from collections import Counter, defaultdict
from typing import Final, TypeVar

from geolayer.cluster.items import MEMBERS, RECORD, root_of
from geolayer.plumbing.packing import unpack
from geolayer_node.model.graph import Statistics
from geolayer_node.storage import keys, lists, records
from geolayer_node.storage.chunks import Chunk, integers, visible
from geolayer_node.storage.store import Store

T = TypeVar("T")

SAMPLE_VERTICES: Final = 256
SAMPLE_CHUNKS: Final = 16  # of a member list, which may have thousands
_DRIFT_SHARE: Final = 0.2  # new statistics make every cached plan stale, so small changes are ignored
_EDGE_DRIFT_BYTES_PER_VERTEX: Final = 64


class Census:
    """It reads single keys past the cache, so it needs no data lock and answers whoever holds that."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._by_shard: dict[int, Statistics] = {}
        self._refreshing = threading.Lock()  # held for one sample of each label
        self._combining = threading.Lock()
        self._counted_log_end = self._sampled_log_end = 0
        self.own = self.total = Statistics()

    def vertices_by_label(self) -> dict[str, int]:
        """Exact, for the vertices homed here."""
        root = root_of(self._store.shard)
        facets = [facet for facet in self._facets_by_vertex([root]).get(root, ()) if facet[0] == MEMBERS]
        return {facet[1:]: self._entries([root], facet) for facet in facets}

    def refresh(self, log_end: int) -> None:
        """Sample again if the counts have drifted, or if enough was written that the degrees may have."""
        with self._refreshing:
            if log_end != self._counted_log_end:
                self._recount(log_end)
                self._counted_log_end = log_end

    def hear(self, shard: int, statistics: Statistics) -> None:
        with self._combining:
            if self._by_shard.get(shard, Statistics()) != statistics:
                self._by_shard[shard] = statistics
                self.total = _combine(list(self._by_shard.values()))

    def _recount(self, log_end: int) -> None:
        counts, before = self.vertices_by_label(), self.own.vertices_by_label
        drifted = any(abs(n - before.get(label, 0)) > _DRIFT_SHARE * n for label, n in counts.items())
        written_bytes = log_end - self._sampled_log_end
        if drifted or written_bytes > _EDGE_DRIFT_BYTES_PER_VERTEX * max(counts.get("", 0), SAMPLE_VERTICES):
            self._sampled_log_end = log_end
            self.own = Statistics(counts, {label: self._mean_degrees(label) for label in counts})
            self.hear(self._store.shard, self.own)

    def _mean_degrees(self, label: str) -> dict[str, float]:
        sample, owners = self._sample(label), defaultdict(list)
        for vertex, facets in self._facets_by_vertex(sample).items():
            for facet in facets:
                owners[facet].append(vertex)
        return {facet: self._entries(vertices, facet) / len(sample) for facet, vertices in owners.items()}

    def _sample(self, label: str) -> list[int]:
        root, facet = root_of(self._store.shard), MEMBERS + label
        members: list[int] = []
        for head in self._heads([root], facet):
            stored = self._store.disk.get_many(_evenly(lists.chunk_keys(root, facet, head), SAMPLE_CHUNKS))
            for chunk in [head.inline, *(unpack(value, Chunk) for value in stored if value)]:
                members += integers(visible(chunk, records.LATEST_TS).keys).tolist()
        return _evenly(members, SAMPLE_VERTICES)

    def _facets_by_vertex(self, vertices: list[int]) -> dict[int, tuple[str, ...]]:
        values = self._store.disk.get_many(keys.heads(vertices, RECORD))
        return {
            vertex: record.facets
            for vertex, value in zip(vertices, values, strict=True)
            if value and (record := records.decode_version(value).record)
        }

    def _entries(self, vertices: list[int], facet: str) -> int:
        return sum(map(lists.size_of, self._heads(vertices, facet)))

    def _heads(self, vertices: list[int], facet: str) -> list[lists.Head]:
        values = self._store.disk.get_many(keys.heads(vertices, facet))
        return [lists.decode_head(value) for value in values if value]


def _evenly(things: list[T], count: int) -> list[T]:
    """At least `count` of them and fewer than twice that, or all."""
    return things[:: max(len(things) // count, 1)]


def _combine(parts: list[Statistics]) -> Statistics:
    vertices: Counter[str] = Counter()
    for part in parts:
        vertices.update(part.vertices_by_label)
    degrees: dict[str, dict[str, float]] = {label: {} for label in vertices}
    for part in parts:
        for label, by_facet in part.mean_degree.items():
            share = part.vertices_by_label[label] / max(vertices[label], 1)
            for facet, degree in by_facet.items():
                degrees[label][facet] = degrees[label].get(facet, 0.0) + share * degree
    return Statistics(dict(vertices), degrees)
