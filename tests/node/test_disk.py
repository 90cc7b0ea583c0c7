"""RocksDB's files: damaged, cut short by power loss, full of tombstones, and purged."""

import random
import re
import shutil

import pytest

from geolayer import StorageError
from geolayer_node.shard.messages import Receipt
from geolayer_node.shard.receipts import Receipts
from geolayer_node.storage import garbage, keys, records, rocks
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.rocks import BLOCK_CACHE_BYTES, Rocks
from geolayer_node.storage.store import Store
from tests.support.inprocess import eventually

REFUSAL = r"is damaged: .*restore the whole cluster"
EVERY_KEY = b"", b"\xff"


@pytest.fixture
def open_disk(tmp_path):
    disks = []

    def open_one(name="db", *arguments):
        disks.append(Rocks(tmp_path / name, *arguments))
        return disks[-1]

    yield open_one
    for disk in disks:
        disk.close()


@pytest.fixture
def skipped_keys(monkeypatch):
    """How many dead entries scans have walked over since it was last asked."""
    options, seen = rocks._options(), [0]
    options.enable_statistics()
    monkeypatch.setattr(rocks, "_options", lambda: options)

    def since_last_asked():
        seen.append(int(re.search(r"number\.iter\.skip COUNT : (\d+)", options.get_statistics())[1]))
        return seen[-1] - seen[-2]

    return since_last_asked


def acknowledge(disk, numbers):
    for number in numbers:
        disk.write(Batch(disk, {keys.number(number): random.Random(number).randbytes(200)}))
        disk.sync()


def killed(disk):
    """The folder as `kill -9` would leave it."""
    return shutil.copytree(disk.folder, disk.folder.with_name("killed"))


def newest(folder, pattern):
    return max(folder.glob(pattern))


def flip_bit(path, position=None):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 if position is None else position] ^= 4
    path.write_bytes(content)


def cut_short(path, size_bytes):
    path.write_bytes(path.read_bytes()[:size_bytes])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith("LOG")}


HARM = {
    "a bit amid the log": lambda folder: flip_bit(newest(folder, "*.log")),
    "a bit in the log's last write": lambda folder: flip_bit(newest(folder, "*.log"), -1),
    "half the log": lambda folder: cut_short(newest(folder, "*.log"), 3000),
    "an empty log": lambda folder: cut_short(newest(folder, "*.log"), 0),
    "no log": lambda folder: newest(folder, "*.log").unlink(),
    "no table": lambda folder: newest(folder, "*.sst").unlink(),
    "half a table": lambda folder: cut_short(newest(folder, "*.sst"), 3000),
    "no CURRENT": lambda folder: (folder / "CURRENT").unlink(),
    "no manifest": lambda folder: newest(folder, "MANIFEST-*").unlink(),
    "a bit in the manifest": lambda folder: flip_bit(newest(folder, "MANIFEST-*")),
    "a short manifest": lambda folder: cut_short(newest(folder, "MANIFEST-*"), -20),
}


@pytest.mark.parametrize("harm", HARM)
def test_a_folder_that_lacks_acknowledged_writes_is_refused_untouched(open_disk, harm):
    disk = open_disk()
    acknowledge(disk, range(30))
    disk._db.flush()
    acknowledge(disk, range(30, 60))
    HARM[harm](folder := killed(disk))
    before = contents(folder)
    for _ in range(2):
        with pytest.raises(StorageError, match=REFUSAL):
            open_disk("killed")
    assert contents(folder) == before


@pytest.mark.parametrize("tail", ["cut", "zeros", "a hole", "a torn note too", "an old note too"])
def test_a_tail_torn_by_power_loss_opens(open_disk, tail):
    disk = open_disk()
    old_note = (disk.folder / "SYNCED").read_bytes()
    acknowledge(disk, range(20))
    synced_bytes = newest(disk.folder, "*.log").stat().st_size
    for key in (b"x", b"y"):
        disk.write(Batch(disk, {key: b"never synced" * 100}))
    log = newest(folder := killed(disk), "*.log")
    whole = log.read_bytes()
    rest = {"zeros": bytes(4096), "a hole": bytes(512) + whole[synced_bytes + 612 :]}.get(tail, b"")
    log.write_bytes(whole[: synced_bytes + 100] + rest)
    if tail == "a torn note too":
        flip_bit(folder / "SYNCED", 6)
    if tail == "an old note too":
        (folder / "SYNCED").write_bytes(old_note)
    assert list(open_disk("killed").scan_keys(*EVERY_KEY)) == [keys.number(n) for n in range(20)]


def test_a_sound_folder_opens_after_any_run_of_stops_kills_flushes_and_loads(open_disk, tmp_path):
    rng, disk, count = random.Random(1), open_disk("0"), 0
    for run in range(1, 13):
        for step in rng.choices(["write", "flush", "ingest"], k=rng.randrange(3)):
            if step == "write":
                acknowledge(disk, [count])
            elif step == "ingest":
                rocks.write_sst(tmp_path / "loaded.sst", [(keys.number(count), b"")])
                disk.ingest([tmp_path / "loaded.sst"])
            else:
                disk.purge([])
            count += step != "flush"
            disk.sync()
        if rng.random() < 0.3:
            disk.close()
        else:
            disk._db.cancel_all_background(True)  # so that no file changes during the copy
        killed(disk).rename(tmp_path / str(run))
        disk._failure = StorageError("killed")
        disk = open_disk(str(run))
        assert len(list(disk.scan_keys(*EVERY_KEY))) == count


READS = {
    "get": lambda disk: [disk.get(keys.number(n)) for n in range(200)],
    "get_many": lambda disk: disk.get_many([keys.number(n) for n in range(200)]),
    "scan": lambda disk: list(disk.scan(*EVERY_KEY)),
    "scan_keys": lambda disk: list(disk.scan_keys(*EVERY_KEY)),
    "frozen": lambda disk: [disk.frozen().get(keys.number(n)) for n in range(200)],
}


@pytest.mark.parametrize("read", READS)
def test_damage_met_in_a_table_stops_the_node_until_the_table_is_put_back(open_disk, read):
    disk, failures = open_disk(), []
    disk.write(Batch(disk, {keys.number(n): random.Random(n).randbytes(200) for n in range(200)}))
    disk.close()
    flip_bit(table := newest(disk.folder, "*.sst"))
    disk = open_disk("db", failures.append)
    with pytest.raises(StorageError, match=REFUSAL):
        READS[read](disk)
    with pytest.raises(StorageError, match=REFUSAL):
        acknowledge(disk, [1])
    assert len(failures) == 1
    disk.close()
    with pytest.raises(StorageError, match=r"block checksum mismatch.*restore") as refusal:
        open_disk()
    assert "Stop the node" not in str(refusal.value)
    flip_bit(table)
    assert len(READS[read](open_disk())) == 200


def test_damage_to_data_that_nobody_reads_is_found(open_disk, monkeypatch):
    monkeypatch.setattr(rocks, "_SCRUB_BYTES", 10_000)
    disk = open_disk()
    disk.write(Batch(disk, {keys.number(n): random.Random(n).randbytes(200) for n in range(200)}))
    disk.close()
    flip_bit(newest(disk.folder, "*.sst"))
    disk = open_disk()
    disk.tidy()
    with pytest.raises(StorageError, match=REFUSAL):
        for _ in range(12):
            disk.tidy()


def test_a_restarted_store_keeps_its_filters_and_its_cache(open_disk):
    open_disk().close()
    disk = open_disk()
    acknowledge(disk, range(3))
    disk._db.flush()
    assert "# entries for filter=3;" in disk._db.property_value("rocksdb.aggregated-table-properties")
    assert disk._db.property_int_value("rocksdb.block-cache-capacity") == BLOCK_CACHE_BYTES


def test_no_scan_walks_the_tombstones_of_an_aged_store(skipped_keys, open_disk):
    store = Store(open_disk(), ["a"], 0)
    receipts, batch = Receipts(store), store.batch()
    for vertex in range(10, 3010):
        for ts in (5, vertex):
            records.write_version(batch, vertex, ts, b"payload")
        receipts.put(batch, Receipt(str(vertex), ts=vertex))
    store.write(batch)
    garbage.collect(store, 5000)
    receipts.expire(5000)
    assert skipped_keys() < 4 * 3000
    for space in (keys.GARBAGE, keys.HISTORY, keys.RECEIPT, keys.RECEIPT_EXPIRY):
        assert not list(store.disk.scan(*keys.with_prefix(space)))
    assert skipped_keys() > 4 * 3000, "the tombstones are there"
    garbage.collect(store, 6000)
    receipts.expire(6000)
    assert records.read_older(store.disk, 10, 7) == records.NEVER_EXISTED
    assert not list(store.disk.scan_keys(*keys.vertex_range(keys.HISTORY, 11, 12)))
    assert skipped_keys() < 10


@pytest.mark.parametrize("size_bytes", [100, rocks.BLOB_BYTES_MIN + 1])
@pytest.mark.parametrize("by_range", [False, True])
def test_purged_values_are_in_no_file(open_disk, size_bytes, by_range):
    disk, rng = open_disk(), random.Random(1)
    values = {key: rng.randbytes(size_bytes) for key in (b"a", b"i1", b"i2", b"i3", b"z")}
    disk.write(Batch(disk, {key: value for key, value in values.items() if key != b"i3"}))
    disk._db.flush()
    disk.write(Batch(disk, {b"i3": values[b"i3"]}))  # only in the log

    def in_files():
        stored = b"".join(contents(disk.folder).values())
        return [key for key, value in values.items() if value[20:60] in stored]

    deletes = Batch(disk, {} if by_range else dict.fromkeys([b"i1", b"i2", b"i3"]), [(b"i", b"j")] * by_range)
    disk.write(deletes)
    assert in_files() == list(values)
    disk.purge([(b"i", b"j")])
    assert in_files() == [b"a", b"z"]
    assert dict(disk.scan(*EVERY_KEY)) == {key: values[key] for key in (b"a", b"z")}


@pytest.mark.parametrize(("count", "size_bytes"), [(4000, 800), (10, 300_000)])
def test_space_comes_back_after_deletes_with_no_further_writes(open_disk, count, size_bytes):
    store, rng = Store(open_disk(), ["a"], 0), random.Random(1)
    for ts, size in ((5, size_bytes), (6, 0)):
        batch = store.batch()
        for vertex in range(10, 10 + count):
            records.write_version(batch, vertex, ts, rng.randbytes(size))
        store.write(batch)
        store.disk.purge([EVERY_KEY])

    def stored_bytes():
        return store.disk._db.property_int_value(
            "rocksdb.total-sst-files-size"
        ) + store.disk._db.property_int_value("rocksdb.total-blob-file-size")

    assert stored_bytes() > 3_000_000
    garbage.collect(store, 7)
    assert not store.disk._reclaimer.is_due(free_bytes=1 << 20)
    store.disk.tidy()
    eventually(lambda: stored_bytes() < 10_000)
    assert not store.disk._reclaimer.is_due(1 << 40)
