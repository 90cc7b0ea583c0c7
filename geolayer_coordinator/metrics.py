"""The coordinator's Prometheus metrics, read off its overview when they are scraped."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from geolayer_coordinator.api import Assessment, Overview

_Series = Iterable[tuple[tuple[str, ...], float | None]]  # label values, and a value if there is one


def make_registry(overview: Callable[[], Overview]) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_OverviewCollector(overview))
    return registry


class _OverviewCollector(Collector):
    def __init__(self, overview: Callable[[], Overview]) -> None:
        self._overview = overview

    def collect(self) -> Iterator[Metric]:
        overview = self._overview()
        yield from _plan_metrics(overview)
        yield from _dc_metrics(overview)
        if overview.assessment:
            yield from _forecast_metrics(overview.assessment)


def _plan_metrics(overview: Overview) -> Iterator[Metric]:
    yield _gauge(
        "plan_epoch", "The latest plan.", ["strategy"], [((overview.choice.strategy,), overview.epoch)]
    )
    yield _gauge("rollout_pending", "1 until every DC has the plan.", [], [((), bool(overview.rollout))])
    logged = [(("read",), overview.log.reads), (("write",), overview.log.writes)]
    yield _gauge("log_requests", "Sampled requests in the access log.", ["op"], logged)


def _dc_metrics(overview: Overview) -> Iterator[Metric]:
    def by_dc(name: str, meaning: str, values: Iterable[tuple[str, float | None]]) -> Metric:
        return _gauge(f"dc_{name}", meaning, ["dc"], (((dc,), value) for dc, value in values))

    up = {dc: node for dc, node in overview.nodes.items() if node}
    traffic = overview.traffic_by_dc.items()
    yield by_dc("up", "1 if its node answers.", ((dc, dc in up) for dc in overview.nodes))
    yield by_dc("active_epoch", "The plan that it routes by.", ((dc, up[dc].active_epoch) for dc in up))
    yield by_dc("reads_per_second", "Recent reads.", ((dc, each.reads_per_s) for dc, each in traffic))
    yield by_dc("writes_per_second", "Recent writes.", ((dc, each.writes_per_s) for dc, each in traffic))
    yield by_dc(
        "read_mean_seconds", "Of recent reads.", ((dc, _seconds(each.read_mean_ms)) for dc, each in traffic)
    )
    yield by_dc(
        "read_p99_seconds", "Of recent reads.", ((dc, _seconds(each.read_p99_ms)) for dc, each in traffic)
    )
    yield by_dc(
        "local_ratio", "Recent reads with no WAN round.", ((dc, each.local_share) for dc, each in traffic)
    )
    yield by_dc("slo_met_ratio", "Of recent reads with an SLO.", ((dc, each.slo_met) for dc, each in traffic))
    lags = (((dc, home), _seconds(lag_ms)) for dc in up for home, lag_ms in up[dc].lag_ms_by_dc.items())
    yield _gauge("dc_replication_lag_seconds", "How far its copies trail their home.", ["dc", "home"], lags)


def _forecast_metrics(assessment: Assessment) -> Iterator[Metric]:
    forecasts = {"current": assessment.placement, "home": assessment.home, "full": assessment.full}
    costs = (
        ((name, term), getattr(forecast, f"{term}_usd"))
        for name, forecast in forecasts.items()
        for term in ("storage", "read", "write", "association")
    )
    yield _gauge("predicted_cost_usd", "The modelled bill for one window.", ["placement", "term"], costs)
    latencies = (((name,), _seconds(forecast.mean_ms)) for name, forecast in forecasts.items())
    yield _gauge("predicted_read_mean_seconds", "Modelled WAN time.", ["placement"], latencies)
    yield _gauge(
        "copies", "Stored bytes over those of one copy.", [], [((), assessment.placement.copies_by_bytes)]
    )


def _gauge(name: str, meaning: str, labels: list[str], series: _Series) -> Metric:
    family = GaugeMetricFamily(f"geolayer_{name}", meaning, labels=labels)
    for label_values, value in series:
        if value is not None:
            family.add_metric(label_values, float(value))
    return family


def _seconds(milliseconds: float | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000
