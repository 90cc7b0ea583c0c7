"""Large commits leave room for small ones, small ones share a sync, and clocks void no promise."""

import shutil
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest

import geolayer
from geolayer.cluster.items import RECORD
from geolayer.plumbing.budget import Budget
from geolayer_cli.commands.verify import verify_cluster
from geolayer_node.peers.peers import WanUsage
from geolayer_node.shard import slices
from geolayer_node.shard.ageing import Ageing
from geolayer_node.shard.clock import US_PER_S, Clock
from geolayer_node.shard.messages import ABORTED, DECIDE, Decision, Proposal, Read
from geolayer_node.shard.participant import Participant
from geolayer_node.storage import keys
from geolayer_node.storage.changes import ListChange, RecordChange
from geolayer_node.storage.fair_lock import FairLock
from geolayer_node.storage.store import Store
from tests.simulation.memory_disk import MemoryDisk
from tests.support.inprocess import Nodes, eventually

HOUR_US = 3600 * US_PER_S


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("commits"), 2) as nodes:
        yield nodes


def test_small_reads_and_writes_are_served_between_the_slices_of_a_large_commit(pair, monkeypatch):
    a, b = pair.connect(0), pair.connect(1)
    b.query("UNWIND range(1, 1500) AS n CREATE (:Fan {n: n})")
    bystanders = [db.put(None, {"n": 0}) for db in (a, b)]
    small, apply, served = [pair.connect(0), pair.connect(1)], Participant.apply, []

    def apply_and_serve(participant, *arguments):
        if not (is_last := apply(participant, *arguments)):
            shard = participant._store.shard
            small[shard].put(bystanders[shard], {"n": len(served)})
            served.append((shard, small[shard].get(bystanders[shard]).properties["n"]))
        return is_last

    pair.settle()
    offset = pair[1].shard.log.bounds.end
    monkeypatch.setattr(Participant, "apply", apply_and_serve)
    a.query("CREATE (h:Hub) WITH h MATCH (f:Fan) CREATE (h)-[:F]->(f)", timeout=300)
    assert a.query("MATCH (:Hub)-[:F]->(f) RETURN count(f.n)", consistency="strong").rows == [[1500]]
    pair.settle()
    assert {shard for shard, _ in served} == {0, 1} and len(served) > 10
    commits, _ = pair[1].shard.log.read(offset, pair[1].shard.log.bounds.end, 1 << 30)
    assert max(sum(map(slices.weight_of, each.changes)) for each in commits) <= slices.SLICE_WEIGHT_MAX
    assert verify_cluster(pair.target, 120).problems == []
    for node in pair:
        assert not any(node.disk.scan(*keys.with_prefix(keys.APPLYING)))
        assert not any(node.disk.scan(*keys.with_prefix(keys.PREPARED)))


@pytest.mark.parametrize("seed", range(3))
def test_a_long_change_is_cut_without_parting_an_entry_from_its_replacement(monkeypatch, seed):
    monkeypatch.setattr(slices, "SLICE_WEIGHT_MAX", 7)
    rng = np.random.default_rng(seed)
    ids, neighbours = rng.permutation(200), rng.integers(0, 3, 200)
    properties = [str(each).encode() * int(rng.choice([1, 2000])) for each in ids[:150]]
    pieces = slices.cut(
        [ListChange(9, ">T", neighbours[:150], ids[:150], properties, neighbours[50:], ids[50:])]
    )
    added = {
        each: (number, payload)
        for number, piece in enumerate(pieces)
        for each, payload in zip(piece.added_ids, piece.added_properties, strict=True)
    }
    removed = {each: number for number, piece in enumerate(pieces) for each in piece.removed_ids}
    assert [added[each][1] for each in ids[:150]] == properties and removed.keys() == set(ids[50:])
    assert all(added[each][0] == removed[each] for each in ids[50:150])
    assert sum(len(piece.added_ids) + len(piece.removed_ids) for piece in pieces) == 300
    assert max(len(piece.added_ids) + len(piece.removed_ids) for piece in pieces) <= 8


def test_the_time_and_the_watermark_are_told_while_the_store_is_locked(pair):
    shard = pair[0].shard

    def tell():
        shard.clock.renew()
        return shard.commits.participant.undecided_at(
            shard.clock.tick()
        ), shard.commits.participant.watermark_ts()

    with ThreadPoolExecutor(1) as pool, shard.store.lock:
        before_ts = shard.clock.now()
        assert pool.submit(tell).result(120)[1] > before_ts


def test_a_thread_that_waits_for_the_lock_gets_it_before_its_holder_does_again():
    lock, order = FairLock(), []

    def take(name):
        with lock, lock:
            order.append(name)

    with lock:
        threading.Thread(target=take, args=["waiter"]).start()
        eventually(lock._doorway.locked)
        take("holder")
    take("holder again")
    assert order == ["holder", "waiter", "holder again"]


def test_writes_that_arrive_during_a_sync_share_the_next_write_and_sync(pair, monkeypatch):
    commits, db = pair[0].shard.commits, pair.connect(0)
    vertices = [db.put(None, {}) for _ in range(6)]
    apply, groups = commits.participant.apply_together, []

    def apply_once_all_are_in_line(decisions):
        if not groups:
            eventually(lambda: len(commits._local_commits._line) == len(vertices))
        groups.append(len(decisions))
        return apply(decisions)

    def write(vertex):
        pair.transact(0, lambda tx: tx.update_vertex(vertex, [], {"n": vertex}))

    monkeypatch.setattr(commits.participant, "apply_together", apply_once_all_are_in_line)
    with ThreadPoolExecutor(len(vertices)) as pool:
        list(pool.map(write, vertices))
    assert len(groups) <= 2 and sum(groups) == len(vertices)
    assert [each.properties["n"] for each in db.get_many(vertices, consistency="strong")] == vertices


def test_a_prepare_that_only_read_keeps_its_lock_but_not_the_watermark(pair):
    vertex, participant = pair.connect(0).put(None, {}), pair[0].shard.commits.participant
    version = pair[0].store.records([vertex], pair[0].shard.clock.now())[vertex].ts
    reads = [Read(RECORD, np.array([vertex]), np.array([version]))]
    ballot = pair[1].shard.commits.open({0: Proposal(reads=reads)}, Budget.of_seconds(120), WanUsage())
    try:
        assert participant.watermark_ts() >= ballot.votes[1].ts > 0
        rival = Proposal("rival", 0, changes=[RecordChange(vertex, b"")])
        assert participant.prepare(rival).kind == "busy"
    finally:
        assert ballot.close(False) == ABORTED
    pair.settle()


@pytest.mark.parametrize("facet", [RECORD, "#", ">NONE"])
def test_a_negative_version_is_always_stale(pair, facet):
    reads = [Read(facet, np.array([0]), np.array([-1]))]
    assert pair[0].shard.commits.participant.prepare(Proposal("pinned", 0, reads=reads)).kind == "stale"


def test_a_decision_is_sent_again_only_after_it_has_failed(pair, monkeypatch):
    commits, remote, sent = pair[0].shard.commits, pair[0].peers[1], []
    start = remote.start

    def hold_decisions(method, *arguments):
        if method is not DECIDE:
            return start(method, *arguments)
        sent.append(Future())
        return sent[-1]

    monkeypatch.setattr(remote, "start", hold_decisions)
    commits._arbiter.undelivered["slow"] = Decision("slow", 5), {1}
    eventually(lambda: sent)
    for _ in range(3):
        commits.recover()
    assert len(sent) == 1
    sent[0].set_exception(geolayer.Unavailable("it was lost"))
    eventually(lambda: len(sent) == 2)
    sent[1].set_result(None)
    eventually(lambda: not commits._arbiter.undelivered)


def test_a_clock_a_day_ahead_expires_neither_receipts_nor_history_anywhere(tmp_path):
    with Nodes(tmp_path, 2) as nodes:
        db, add = nodes.connect(0), "MATCH (c:Counter) SET c.n = c.n + 1 RETURN c.n"
        vertex = db.put(None, {"n": 0}, labels=["Counter"])
        before_ts = nodes[0].shard.clock.now()
        assert db.query(add, request_id="a/once").rows == [[1]]
        nodes[0].shard.forget_the_old()
        nodes[1].shard.clock.observe(before_ts + 25 * HOUR_US)
        eventually(lambda: nodes[0].shard.clock.now() > before_ts + 24 * HOUR_US)
        nodes[0].shard.forget_the_old()
        assert db.query(add, request_id="a/once").rows == [[1]]
        assert nodes[0].store.record(vertex, before_ts).properties == {"n": 0}


def test_age_counts_running_time_across_restarts():
    store, steady_us = Store(MemoryDisk(), ["a"], 0), [0]

    def run_for(hours, value):
        ageing = Ageing(store, "test", 24 * HOUR_US, lambda: steady_us[0])
        ageing.note(value)
        steady_us[0] += hours * HOUR_US
        old = ageing.note(value)
        steady_us[0] = -1000 * HOUR_US  # the machine has started again
        return old

    assert [run_for(10, value) for value in range(1, 6)] == [0, 0, 1, 1, 2]


def test_mending_a_clock_that_was_set_back_does_not_throw_timestamps_ahead():
    system_us = [1000 * HOUR_US]
    clock = Clock(Store(MemoryDisk(), ["a"], 0), lambda: system_us[0], lambda: 0)
    for step_us in (0, -25 * HOUR_US, 25 * HOUR_US):
        system_us[0] += step_us
        assert clock.now() == 1000 * HOUR_US


def test_a_lone_node_on_an_older_folder_refuses_a_session_that_has_seen_more(tmp_path):
    with Nodes(tmp_path, 1) as nodes:
        vertex = (early := nodes.connect()).put(None, {"n": 1})
        nodes.stop(0)
        shutil.copytree(tmp_path / "a", tmp_path / "older")
        nodes.start(0)
        (late := nodes.connect(bookmark=early.bookmark)).put(vertex, {"n": 2})
        nodes.stop(0)
        shutil.rmtree(tmp_path / "a")
        (tmp_path / "older").rename(tmp_path / "a")
        nodes.start(0)
        with pytest.raises(geolayer.StorageError, match="older copy"):
            nodes.connect(bookmark=late.bookmark).get(vertex)
        assert nodes.connect(bookmark=early.bookmark).get(vertex).properties == {"n": 1}
