"""A session never goes back in time, and an error never denies a write that happened."""

import time

import pytest

import geolayer
from geolayer import Put
from geolayer_node.replication.streams import Streams
from geolayer_node.transactions.runner import Runner
from tests.node.accounts import account
from tests.support.inprocess import eventually

COUNT = "MATCH (a:Account) RETURN count(a)"
CREATE = "CREATE (:Account {id: 1})"


@pytest.fixture
def lagging(nodes, monkeypatch):
    """An account exists at a, and a new session at any DC does not see it yet."""
    before_ts = nodes[0].shard.snapshot_ts()
    monkeypatch.setattr(Streams, "stable_ts", lambda _: before_ts)
    nodes.connect(0).query(CREATE)
    db = nodes.connect(1)
    assert db.query(COUNT).rows == [[0]]
    return db


def test_what_refused_a_write_is_seen_by_the_next_read(lagging):
    with pytest.raises(geolayer.ConstraintViolation):
        lagging.query(CREATE)
    assert lagging.query(COUNT).rows == [[1]]


def test_what_failed_a_condition_is_seen_by_the_next_read(lagging):
    with pytest.raises(geolayer.ConditionFailed):
        lagging.write([Put(account(1), if_exists=False)])
    assert lagging.query(COUNT).rows == [[1]]


def test_what_an_abandoned_stream_showed_is_seen_by_the_next_read(lagging):
    text = "MATCH (a:Account) UNWIND range(1, 2000) AS n RETURN a.id, $filler"
    assert next(lagging.stream(text, {"filler": "x" * 1000}, consistency="strong"))[0] == 1
    assert lagging.query(COUNT).rows == [[1]]


def test_a_repeat_that_cannot_reach_its_receipt_is_unknown(nodes):
    nodes.connect(0).query(CREATE, request_id="a/first")
    nodes.stop(0)
    with pytest.raises(geolayer.OutcomeUnknown, match="needs a"):
        nodes.connect(1).query(CREATE, request_id="a/first")


def test_closing_the_client_during_a_write_leaves_it_unknown(nodes, monkeypatch):
    db, after_commit = nodes.connect(0), Runner._after_commit
    monkeypatch.setattr(Runner, "_after_commit", lambda *arguments: (db.close(), after_commit(*arguments)))
    with pytest.raises(geolayer.OutcomeUnknown) as unknown:
        db.query(CREATE)
    assert nodes.connect(1).resolve(unknown.value.request_id)


def test_a_fault_after_the_commit_ends_in_the_first_result(nodes, monkeypatch):
    monkeypatch.setattr(Runner, "_after_commit", lambda *_: 1 / 0)
    assert nodes.connect(0).query(CREATE + " RETURN 7").rows == [[7]]


def test_an_id_whose_receipt_may_have_expired_is_not_called_unapplied(nodes):
    with pytest.raises(geolayer.OutcomeUnknown, match="too old"):
        nodes.connect(0).resolve(f"a/t{int(time.time()) - 90_000}-{'0' * 24}")


def test_the_cluster_works_on_after_a_clock_jumps_an_hour_and_back(nodes):
    db = nodes.connect(0)
    nodes[0].shard.clock.observe(nodes[0].shard.clock.now() + 3600 * 10**6)
    db.query(CREATE, timeout=60)
    nodes.settle()
    for node in nodes:
        node.shard.forget_the_old()
        assert nodes.connect(node.shard.number, bookmark=db.bookmark).query(COUNT).rows == [[1]]
    before_ts = nodes[1].shard.clock.now()
    eventually(lambda: nodes[1].replication.streams.stable_ts() > before_ts + 100_000)


def test_a_get_whose_reply_would_be_huge_is_refused(nodes):
    db = nodes.connect(0)
    vertex = db.put(None, {"filler": "x" * 900_000})
    with pytest.raises(geolayer.LimitExceeded, match="Get fewer"):
        db.get_many([vertex] * 100_000)
