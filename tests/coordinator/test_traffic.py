from geolayer_coordinator.traffic import TrafficMeter
from tests.coordinator.made_up import access, user


def test_traffic_is_weighted_and_recent(monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1000.0)
    step, meter = ("", [user(1, 1)]), TrafficMeter()
    at_first_dc = [
        access(step, unix_s=999, weight=3, elapsed_ms=2, slo_ms=50),
        access(step, unix_s=998, elapsed_ms=202, slo_ms=50, wan_rounds=1),
        access(step, unix_s=997, op="write", elapsed_ms=400),
        access(step, unix_s=10, elapsed_ms=9000),
    ]
    meter.add([(0, each) for each in at_first_dc])
    here = meter.recent(0)
    assert (here.read_mean_ms, here.read_p99_ms, here.reads_per_s / here.writes_per_s) == (52, 202, 4)
    assert here.local_share == here.slo_met == 0.75
    assert meter.recent(1).read_mean_ms is None
