"""Large jobs keep out of the way of small requests, on the links and on the core."""

import itertools
from types import SimpleNamespace

import pytest

from geolayer_node.replication import pacing


def test_large_fetches_and_commits_take_a_connection_of_their_own(nodes, monkeypatch):
    nodes.connect(1).query("UNWIND range(1, 400) AS id CREATE (:Account {id: id})")
    nodes.settle()
    bulk, carried = nodes[0].peers.watches[1].bulk, []
    start = bulk.start
    monkeypatch.setattr(
        bulk, "start", lambda method, *rest: carried.append(method.name) or start(method, *rest)
    )
    db = nodes.connect(0)
    db.query("MATCH (a:Account {id: 7}) SET a.seen = 1")
    assert carried == []
    db.query("MATCH (a:Account) SET a.seen = 2")
    assert set(carried) == {"Fetch", "Prepare"}


@pytest.mark.parametrize("requests_come", [True, False])
def test_a_long_job_rests_only_while_requests_come(monkeypatch, requests_come):
    rests_s, worked_s = [], itertools.count(0, 0.02)
    clock = SimpleNamespace(monotonic=lambda: 0.0, thread_time=lambda: next(worked_s), sleep=rests_s.append)
    monkeypatch.setattr(pacing, "time", clock)
    pacer = pacing.Pacer()
    if requests_come:
        pacer.note_request()
    pacer.rests()()
    shares = [0.02 / (0.02 + rest_s) for rest_s in rests_s]
    assert shares == [pytest.approx(pacing.BULK_SHARE)] * requests_come
