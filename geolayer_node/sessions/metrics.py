"""A node's Prometheus metrics. docs/operations.md lists them."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Final

from prometheus_client import CollectorRegistry, Counter, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from geolayer.cluster.control import NodeState

_SECONDS: Final = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 10, 30)


class _Tally:
    """A histogram without prometheus_client's locks, which would take a twentieth of a small read's time."""

    __slots__ = ("counts", "seconds", "wan_rounds")

    def __init__(self) -> None:
        self.counts, self.seconds, self.wan_rounds = [0] * (len(_SECONDS) + 1), 0.0, 0


class Metrics(Collector):
    def __init__(self, state: Callable[[], NodeState]) -> None:
        self._state = state
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._tallies = {"read": _Tally(), "write": _Tally()}
        self._errors = Counter(
            "geolayer_request_errors", "Client calls that failed.", ["error"], registry=registry
        )
        registry.register(self)

    def observe(self, operation: str, elapsed_ms: float, wan_rounds: int) -> None:
        tally, seconds = self._tallies[operation], elapsed_ms / 1000
        tally.counts[bisect_left(_SECONDS, seconds)] += 1
        tally.seconds += seconds
        tally.wan_rounds += wan_rounds

    def count_error(self, error: Exception) -> None:
        self._errors.labels(type(error).__name__).inc()

    def collect(self) -> Iterator[Metric]:
        seconds = HistogramMetricFamily("geolayer_request_seconds", "Time of client calls.", labels=["op"])
        rounds = CounterMetricFamily(
            "geolayer_wan_rounds", "WAN rounds that client calls waited for.", labels=["op"]
        )
        for operation, tally in self._tallies.items():
            bounds = map(floatToGoString, (*_SECONDS, math.inf))
            seconds.add_metric(
                [operation], list(zip(bounds, accumulate(tally.counts), strict=True)), tally.seconds
            )
            rounds.add_metric([operation], tally.wan_rounds)
        yield from (seconds, rounds)
        state = self._state()
        lag = GaugeMetricFamily(
            "geolayer_replication_lag_seconds", "How far copies trail their home.", labels=["home"]
        )
        for home, lag_ms in state.lag_ms_by_dc.items():
            lag.add_metric([home], lag_ms / 1000)
        yield lag
        yield GaugeMetricFamily("geolayer_active_epoch", "The plan that it routes by.", state.active_epoch)
        yield GaugeMetricFamily(
            "geolayer_vertices", "Vertices homed here.", state.vertices_by_label.get("", 0)
        )
        yield GaugeMetricFamily(
            "geolayer_undecided_transactions", "Prepared here.", state.undecided_transactions
        )
        yield CounterMetricFamily("geolayer_wan_bytes", "Of its fetches and commits.", state.wan_bytes)
        yield CounterMetricFamily(
            "geolayer_replication_bytes", "Received from homes.", state.replication_bytes_received
        )
