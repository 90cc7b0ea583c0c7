"""Label counts and mean degrees for the query planner. Each home samples its own, and tells the others."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Final

from geolayer.cluster.items import MEMBERS, root_of
from geolayer_node.model.graph import Statistics
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.storage.store import Store

SAMPLE_VERTICES: Final = 256
_DRIFT_SHARE: Final = 0.2  # new statistics make every cached plan stale, so small changes are ignored
_EDGE_DRIFT_BYTES_PER_VERTEX: Final = 64


class Census:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._by_shard: dict[int, Statistics] = {}
        self._sampled_log_end = 0
        self.own = self.total = Statistics()

    def vertices_by_label(self) -> dict[str, int]:
        """Exact, for the vertices homed here."""
        root = root_of(self._store.shard)
        record = self._store.record(root, LATEST_TS)
        facets = [facet for facet in record.facets if facet[0] == MEMBERS] if record else []
        return {facet[1:]: self._store.lists([root], facet, LATEST_TS, 0)[root].size for facet in facets}

    def refresh(self, log_end: int) -> None:
        """Sample again if the counts have drifted, or if enough was written that the degrees may have."""
        if log_end == self._sampled_log_end:
            return
        counts, before = self.vertices_by_label(), self.own.vertices_by_label
        drifted = any(abs(n - before.get(label, 0)) > _DRIFT_SHARE * n for label, n in counts.items())
        written_bytes = log_end - self._sampled_log_end
        if drifted or written_bytes > _EDGE_DRIFT_BYTES_PER_VERTEX * max(counts.get("", 0), SAMPLE_VERTICES):
            self._sampled_log_end = log_end
            self.own = Statistics(counts, {label: self._mean_degrees(label) for label in counts})
            self.hear(self._store.shard, self.own)

    def hear(self, shard: int, statistics: Statistics) -> None:
        with self._store.lock:
            if self._by_shard.get(shard, Statistics()) != statistics:
                self._by_shard[shard] = statistics
                self.total = _combine(list(self._by_shard.values()))

    def _mean_degrees(self, label: str) -> dict[str, float]:
        root = root_of(self._store.shard)
        members = integers(self._store.lists([root], MEMBERS + label, LATEST_TS)[root].keys)
        sample = members[:: max(len(members) // SAMPLE_VERTICES, 1)].tolist()
        owners = defaultdict(list)
        for vertex, version in self._store.records(sample, LATEST_TS).items():
            for facet in version.record.facets if version.record else ():
                owners[facet].append(vertex)
        return {
            facet: sum(each.size for each in self._store.lists(vertices, facet, LATEST_TS, 0).values())
            / len(sample)
            for facet, vertices in owners.items()
        }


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
