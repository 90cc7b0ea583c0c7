"""What the dashboard's routes return."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import msgspec
from prometheus_client import generate_latest

from geolayer.cluster.layers import LayeredGraph
from geolayer_coordinator.api import Overview
from geolayer_coordinator.catalog import Catalog
from geolayer_coordinator.collector import Collector
from geolayer_coordinator.fleet import Fleet
from geolayer_coordinator.metrics import make_registry
from geolayer_coordinator.traffic import BUCKET_S, WINDOW_S
from geolayer_coordinator.whereabouts import find_whereabouts


class DashboardData:
    def __init__(
        self, overview: Callable[[], Overview], catalog: Catalog, fleet: Fleet, collector: Collector
    ) -> None:
        self._overview, self._catalog, self._fleet, self._collector = overview, catalog, fleet, collector
        self._registry = make_registry(overview)

    def page(self) -> bytes:
        topology, stored = self._catalog.topology, self._catalog.state.plan.layers
        graph = LayeredGraph.from_bytes(stored) if stored else LayeredGraph.build(topology)
        page: dict[str, Any] = msgspec.structs.asdict(self._overview()) | {
            "dcs": topology.names,
            "links": topology.links,
            "layers": [
                {"from_ms": layer.from_ms, "to_ms": layer.to_ms, "groups": layer.groups}
                for layer in graph.layers
            ],
            "timeline": self._collector.traffic.timeline(),
            "bucket_s": BUCKET_S,
            "traffic_window_s": WINDOW_S,
        }
        return msgspec.json.encode(page)

    def vertex(self, label: str, key: str, value: str) -> bytes:
        found = find_whereabouts(label, key, value, self._catalog, self._fleet, self._collector.history)
        return msgspec.json.encode({"vertices": found})

    def metrics(self) -> bytes:
        return generate_latest(self._registry)
