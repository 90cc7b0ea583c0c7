import random

import numpy as np
import pytest

from geolayer import StorageError
from geolayer.cluster.items import kind_of_label, vertex_id
from geolayer.plumbing.packing import unpack
from geolayer_node.model.key_hash import key_hash
from geolayer_node.shard.footprint import KEY_LOCKS_MAX, Footprint
from geolayer_node.shard.messages import ProbeRead, Proposal
from geolayer_node.storage import garbage, keys, list_edits, lists
from geolayer_node.storage.changes import ListChange
from geolayer_node.storage.chunks import Chunk, integers
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.ids import reserve_vertex_ids
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.storage.rocks import Rocks
from geolayer_node.storage.store import Store, apply_change
from tests.simulation.memory_disk import MemoryDisk


@pytest.fixture
def store(tmp_path):
    disk = Rocks(tmp_path / "db")
    yield Store(disk, ["a", "b"], 0)
    disk.close()


def commit(store, change, ts, offset):
    batch = store.batch()
    apply_change(batch, change, ts, offset)
    store.write(batch)
    return batch


@pytest.mark.parametrize("seed", range(4))
def test_a_list_reads_right_at_every_time_whatever_order_commits_came_in(store, monkeypatch, seed):
    monkeypatch.setattr(lists, "CHUNK_ENTRIES_MAX", 4)
    monkeypatch.setattr(list_edits, "SPLICED_ENTRIES_MAX", seed % 2)
    monkeypatch.setattr(garbage, "WORK_PER_LOCK", 3)
    rng, spans = random.Random(seed), {}
    for offset in range(2, 150):
        live = [entry for entry, (_, died) in spans.items() if died == LATEST_TS]
        if live and rng.random() < 0.4:
            entry = rng.choice(live)
            spans[entry] = spans[entry][0], (ts := spans[entry][0] + rng.randint(1, 30))
            change = ListChange(9, ">T", removed_keys=np.array(entry[:1]), removed_ids=np.array(entry[1:]))
        else:
            spans[entry := (rng.choice([0, 9, 256, 2**52]), offset)] = (ts := rng.randint(2, 100)), LATEST_TS
            change = ListChange(9, ">T", np.array(entry[:1]), np.array(entry[1:]))
        commit(store, change, ts, offset)
        commit(store, change, ts, offset)  # a replay changes nothing
    for horizon_ts in (0, 60, 140):
        garbage.collect(store, horizon_ts)
        for ts in range(horizon_ts, 141, 7):
            expected = sorted(entry for entry, (born, died) in spans.items() if born <= ts < died)
            counted, whole = (store.lists([9], ">T", ts, limit)[9] for limit in (0, None))
            assert list(zip(integers(whole.keys), integers(whole.ids), strict=True)) == expected
            assert (counted.size, counted.loops) == (len(expected), sum(key == 9 for key, _ in expected))
            assert store.probe(9, ">T", [256], ts) == [[entry_id for key, entry_id in expected if key == 256]]


def test_splicing_and_merging_store_the_same_bytes_and_garbage_leaves_nothing(monkeypatch):
    monkeypatch.setattr(lists, "CHUNK_ENTRIES_MAX", 6)
    monkeypatch.setattr(garbage, "WORK_PER_LOCK", 2)
    rng, live, stores = random.Random(1), set(), {limit: Store(MemoryDisk(), ["a"], 0) for limit in (0, 8)}
    for ts in range(2, 120):
        removed = rng.sample(sorted(live), min(len(live), rng.randrange(3)))
        added = removed[:1] * rng.randrange(2) + [
            (rng.randrange(9), ts * 9 + n) for n in range(rng.randrange(4))
        ]
        live = live - set(removed) | set(added)
        properties = [rng.randbytes(rng.choice([0, 3, 700])) for _ in added] * rng.randrange(2)
        columns = [np.array(each, np.int64).reshape(-1, 2).T for each in (added, removed)]
        for limit, store in stores.items():
            monkeypatch.setattr(list_edits, "SPLICED_ENTRIES_MAX", limit)
            commit(store, ListChange(9, ">T", *columns[0], properties, *columns[1]), ts, ts)
        merged, spliced = (list(store.disk.scan(keys.CHUNK, keys.LOG)) for store in stores.values())
        assert merged == spliced
    garbage.collect(store, 200)
    chunks = [unpack(value, Chunk) for _, value in store.disk.scan(*keys.with_prefix(keys.CHUNK))]
    assert sum(len(chunk.keys) // 8 for chunk in chunks) == len(live)
    assert not list(store.disk.scan(*keys.with_prefix(keys.GARBAGE)))


def test_an_insert_into_a_long_list_rewrites_little_of_it(store):
    column = np.arange(0, 400_000, 2).tobytes()
    batch = store.batch()
    batch.values.update(lists.encode_list(9, ">T", column, column, []))
    store.write(batch)
    written = commit(store, ListChange(9, ">T", np.array([1001]), np.array([1])), 5, 5)
    assert sum(len(value or b"") for value in written.values.values()) < len(column) / 25
    first = store.lists([9], ">T", LATEST_TS, limit=10)[9]
    assert first.size == 200_001
    assert len(first.keys) <= 8 * lists.CHUNK_ENTRIES_MAX


def test_ids_are_not_reused_after_a_restart(store):
    first = reserve_vertex_ids(store, 5, 10)
    restarted = Store(store.disk, ["a", "b"], 0)
    assert reserve_vertex_ids(restarted, 5, 1).start == first.stop == vertex_id(0, 5, 10)


@pytest.mark.parametrize(("dcs", "shard"), [(["a", "b"], 1), (["b", "a"], 0), (["a", "b", "c"], 0)])
def test_a_folder_is_refused_to_another_dc(store, dcs, shard):
    with pytest.raises(StorageError, match="belongs to a in a cluster of a, b"):
        Store(store.disk, dcs, shard)


def test_a_later_format_is_refused_untouched(store):
    store.save_meta(format=99)
    with pytest.raises(StorageError, match=r"format 99.*Upgrade"):
        Store(store.disk, ["a", "b"], 0)
    assert store.meta("format", int, 0) == 99


def test_someone_elses_database_is_refused(store):
    batch = store.batch()
    batch.delete(keys.meta("format"))
    store.write(batch)
    with pytest.raises(StorageError, match="not GeoLayer's"):
        Store(store.disk, ["a", "b"], 0)


def test_a_folder_in_use_is_refused(store):
    with pytest.raises(StorageError, match="Stop the node"):
        Rocks(store.disk.folder)


def test_stored_hashes_never_change():
    assert kind_of_label("Account") == 21586
    assert (key_hash(7), key_hash("7")) == (2197641386088188430, 1971227170024787213)
    assert key_hash([7.0]) == key_hash([7]) != key_hash([True])


@pytest.mark.parametrize(("count", "collides"), [(1, False), (KEY_LOCKS_MAX + 1, True)])
def test_a_large_change_locks_the_keys_that_it_does_not_name(count, collides):
    def claiming(hashes):
        return Footprint.of(Proposal(changes=[ListChange(0, "!A", hashes, hashes)]))

    bulk, probing = claiming(np.arange(count)), Footprint.of(Proposal(probes=[ProbeRead(0, "!A", 10**9, [])]))
    assert bulk.collides_with(claiming(np.array([0])))
    assert bulk.collides_with(claiming(np.array([10**9]))) == bulk.collides_with(probing) == collides


def test_a_huge_value_is_kept_out_of_the_blocks_that_lookups_read(tmp_path):
    disk, huge = Rocks(tmp_path), random.Random(1).randbytes(2 << 20)
    disk.write(Batch(disk, {b"a": b"small", b"b": huge}))
    disk.close()
    assert sum(path.stat().st_size for path in tmp_path.glob("*.sst")) < 100_000
    disk = Rocks(tmp_path)
    assert list(disk.scan(b"a", b"c")) == [(b"a", b"small"), (b"b", huge)]
    disk.close()
