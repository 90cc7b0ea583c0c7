"""Replication and its bookkeeping come in steps of bounded size, counted here and not timed."""

import threading

import numpy as np
import pytest

from geolayer import StorageError
from geolayer.cluster.items import MEMBERS, root_of, vertex_id
from geolayer.cluster.policy import Policy
from geolayer_node.model.graph import Record
from geolayer_node.replication import feed, pacing
from geolayer_node.replication.census import SAMPLE_CHUNKS, Census
from geolayer_node.replication.copies import CHANGES_PER_LOCK, Copies
from geolayer_node.replication.feed import Feed
from geolayer_node.replication.messages import Update
from geolayer_node.shard.log import Log
from geolayer_node.storage import keys
from geolayer_node.storage.changes import Commit, RecordChange
from geolayer_node.storage.lists import encode_list
from geolayer_node.storage.records import LATEST_TS, pack_record, write_version
from geolayer_node.storage.store import Store
from tests.simulation.memory_disk import MemoryDisk
from tests.support.inprocess import EVERYTHING, eventually

PAYLOAD = pack_record(Record(("A",), {}))


def store_of(shard):
    return Store(MemoryDisk(), "ab", shard)


def follower():
    store = store_of(1)
    copies = Copies(store)
    copies.widen(EVERYTHING)
    return store, copies


def commit(store, log, ts):
    log.commit(store.batch(), [(ts, [RecordChange(vertex_id(0, 1, ts), PAYLOAD)])])


def test_a_follower_that_stays_behind_still_gets_watermarks(monkeypatch):
    monkeypatch.setattr(feed, "UPDATE_BYTES_MAX", 1)  # one commit an update
    home, (_, copies) = store_of(0), follower()
    log = Log(home)
    sent = Feed(home, log, copies.request(0, 0, Policy()))
    sent.next_update(5, log.bounds.end, None)
    for ts in (10, 11, 12):
        commit(home, log, ts)
    for ts in range(13, 30):
        commit(home, log, ts)
        update = sent.next_update(ts, log.bounds.end, None)
        assert sent.is_behind
        assert update.watermark_ts == (0 if ts < 16 else update.commits[-1].ts)


@pytest.mark.parametrize("ahead_bytes", [-1, 1])
def test_a_follower_of_another_history_is_never_told_to_drop_its_copies(ahead_bytes):
    home, (_, copies) = store_of(0), follower()
    log = Log(home)
    commit(home, log, 10)
    copies.receive(0, Update(log.bounds.end + ahead_bytes, 0, 0))
    with pytest.raises(StorageError, match="b holds commits of a that its log lacks"):
        Feed(home, log, copies.request(0, 0, Policy())).next_update(20, log.bounds.end, None)


def test_a_large_commit_is_applied_in_slices_and_counts_only_once_whole(monkeypatch):
    store, copies = follower()
    vertices = [vertex_id(0, 1, n) for n in range(3 * CHANGES_PER_LOCK)]
    update = Update(99, 10, 10, commits=[Commit(2, 10, [RecordChange(v, PAYLOAD, True) for v in vertices])])
    sizes, write = [], store.write

    def crashing_write(batch):
        sizes.append(sum(key.startswith(keys.HEAD) for key in batch.values))
        if len(sizes) == 3:
            raise OSError
        write(batch)

    monkeypatch.setattr(store, "write", crashing_write)
    with pytest.raises(OSError):
        copies.receive(0, update)
    assert sizes == [CHANGES_PER_LOCK] * 3
    copies = Copies(store)
    assert (copies.progress[0].offset, copies.progress[0].watermark_ts) == (0, 0)
    copies.receive(0, update)
    assert len(store.records(vertices, LATEST_TS)) == len(vertices)
    assert Copies(store).progress[0].watermark_ts == 10


def test_the_census_reads_a_few_chunks_of_a_long_member_list_and_none_while_nothing_changes(monkeypatch):
    store, members = store_of(0), vertex_id(0, 1, 0) + np.arange(300_000)
    batch = store.batch()
    write_version(batch, root_of(0), 5, pack_record(Record((), {}, (MEMBERS + "A",))))
    batch.values.update(encode_list(root_of(0), MEMBERS + "A", members.tobytes(), bytes(members.nbytes), []))
    store.write(batch)
    read, get = [], store.disk.get
    monkeypatch.setattr(store.disk, "get", lambda key: read.append(key) or get(key))
    monkeypatch.setattr(store.disk, "get_many", lambda some: list(map(store.disk.get, some)))
    census = Census(store)
    census.refresh(100)
    assert census.total.vertices_by_label == {"A": 300_000}
    assert 0 < sum(key.startswith(keys.CHUNK) for key in read) < 2 * SAMPLE_CHUNKS
    census.refresh(200)
    read.clear()
    census.refresh(200)
    assert read == []


def test_bulk_steps_rest_only_while_requests_come(monkeypatch):
    class Clock:
        now_s = cpu_s = rested_s = 0.0
        monotonic, thread_time = (lambda: Clock.now_s), (lambda: Clock.cpu_s)

        def sleep(seconds):
            Clock.rested_s += seconds

    def work():
        for _ in range(10):
            Clock.cpu_s += 0.01
            yield

    monkeypatch.setattr(pacing, "time", Clock)
    pacer = pacing.Pacer()
    pacer.note_request()
    list(pacer.paced(work()))
    assert Clock.cpu_s / (Clock.cpu_s + Clock.rested_s) == pytest.approx(pacing.BULK_SHARE)
    Clock.now_s, Clock.rested_s = 60, 0
    list(pacer.paced(work()))
    assert Clock.rested_s == 0


def test_bulk_steps_take_turns_in_order_of_arrival():
    pacer, order, threads = pacing.Pacer(), [], []

    def step(number):
        with pacer.turn():
            order.append(number)

    with pacer.turn():
        for number in range(4):
            threads.append(threading.Thread(target=step, args=(number,)))
            threads[-1].start()
            eventually(lambda: len(pacer._queue) == len(threads) + 1)
        assert order == []
    step(4)
    assert order == [0, 1, 2, 3, 4]
