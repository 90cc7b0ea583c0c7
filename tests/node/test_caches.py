"""The item cache, the columns and the record pages, on one store and with no node."""

import datetime as dt
import random
from collections import Counter

import numpy as np
import pytest

from geolayer.cluster.items import root_of, vertex_id
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.packing import pack
from geolayer_node.model.graph import NOTHING_AHEAD, Lookahead, Record
from geolayer_node.reading.column_cache import ColumnCache
from geolayer_node.reading.columns import Columns
from geolayer_node.reading.edges import edges_of, run_of_adjacency
from geolayer_node.storage import keys, lists, record_pages
from geolayer_node.storage.bulk import BulkReader
from geolayer_node.storage.changes import ListChange, RecordChange
from geolayer_node.storage.records import LATEST_TS, pack_properties, pack_record
from geolayer_node.storage.rocks import Rocks
from geolayer_node.storage.store import Store, apply_change
from geolayer_node.storage.uniform import uniform_numbers

FIRST = vertex_id(0, 1, 0)
ODD_KEY = 'a "quoted"\\ key'
VALUES = [None, 0, 2**62, 1.0, 2.5, True, "", "x", b"x", [1, 2], dt.date(2024, 1, 1), [dt.date(2024, 1, 2)]]


class Bench:
    """A store that counts the keys read from disk, by key space."""

    def __init__(self, disk, cache_bytes=1 << 24, column_bytes=1 << 24):
        self.store = Store(disk, ["a"], 0, cache_bytes)
        self.bulk, self.cache = BulkReader(self.store), ColumnCache(self.store.cache, column_bytes)
        self.ts, self.reads, self.after_next_read = 1, Counter(), None
        disk.get_many, disk.get_run = self._counted(disk.get_many), self._counted(disk.get_run)

    def _counted(self, read):
        def counted(wanted):
            self.reads.update(key[:1] for key in wanted)
            values = read(wanted)
            if wanted and (action := self.after_next_read):
                self.after_next_read = None
                action()
            return values

        return counted

    def commit(self, changes):
        self.ts += 1
        with self.store.lock:
            batch = self.store.batch()
            for change in changes:
                apply_change(batch, change, self.ts, self.ts)
            self.store.write(batch)

    def put(self, numbers, labels=("L",), **properties):
        self.commit(
            RecordChange(FIRST + n, pack_record(Record(labels, {"n": n, **properties}))) for n in numbers
        )

    def columns(self, ts=LATEST_TS):
        return Columns(self.store, self.bulk, self.cache, ts, Budget.of_seconds(600))

    def values(self, numbers, key="n", ahead=NOTHING_AHEAD):
        values, known = self.columns().values(FIRST + np.array(numbers), key, ahead)
        return values[known].tolist()

    def records(self, numbers):
        found = self.store.records([FIRST + n for n in numbers], LATEST_TS)
        return [version.record.properties for version in found.values()]

    def disk_reads(self, action):
        self.reads.clear()
        action()
        return self.reads.total()


@pytest.fixture
def disk(tmp_path):
    rocks = Rocks(tmp_path / "rocks")
    yield rocks
    rocks.close()


def test_hot_items_outlast_a_working_set_of_four_times_the_cache(disk):
    bench, rng = Bench(disk, cache_bytes=250_000), random.Random(1)
    bench.put(range(2000))
    hot_misses = cold_misses = 0
    for turn in range(6000):
        cold = bench.disk_reads(lambda: bench.records([rng.randrange(20, 2000)]))
        hot = bench.disk_reads(lambda: bench.records([turn % 20]))  # noqa: B023
        if turn >= 2000:
            cold_misses, hot_misses = cold_misses + cold, hot_misses + hot
        assert bench.store.cache.size_bytes <= 250_000
    assert hot_misses < 10
    assert 0.7 < cold_misses / 4000 < 0.82


def test_a_large_write_drops_only_what_it_touched(disk):
    bench = Bench(disk)
    bench.put(range(2560))
    bench.records(range(2560)), bench.values(range(2560))
    bench.put(range(2048), n=-1)
    assert bench.disk_reads(lambda: (bench.records(range(2048, 2560)), bench.values(range(2048, 2560)))) == 0
    assert bench.records([5]) == [{"n": -1}]
    assert bench.values(range(2047, 2049)) == [-1, 2048]


@pytest.mark.parametrize("read", [Bench.records, Bench.values])
def test_what_changes_while_it_is_read_is_not_kept(disk, read):
    bench = Bench(disk)
    bench.put(range(3))
    bench.after_next_read = lambda: bench.put([1], n=-1)
    read(bench, range(3))
    assert bench.disk_reads(lambda: read(bench, [0, 2])) == 0
    assert read(bench, [1]) in ([-1], [{"n": -1}])


def test_a_scan_of_four_times_the_columns_keeps_its_first_part(disk):
    bench = Bench(disk, column_bytes=30_000)

    def scan():
        columns = bench.columns()
        for start in range(0, 4096, 256):
            values, known = columns.values(FIRST + np.arange(start, start + 256), "n", NOTHING_AHEAD)
            assert known.all() and values.tolist() == list(range(start, start + 256))

    bench.put(range(4096))
    scan()
    bench.reads.clear()
    scan()
    assert bench.reads[keys.HEAD] == 3072
    assert bench.cache.size_bytes() <= 30_000


def test_columns_evict_the_pages_that_were_used_longest_ago(disk):
    bench = Bench(disk, column_bytes=60_000)
    bench.put(range(4096))
    for start in range(0, 4096, 256):
        bench.values(range(start, start + 256))
        assert bench.disk_reads(lambda: bench.values(range(256))) == 0
    assert bench.disk_reads(lambda: bench.values(range(3840, 4096))) == 0
    assert bench.disk_reads(lambda: bench.values(range(256, 512))) > 0


def test_memory_stays_level_while_items_are_updated(disk):
    bench, sizes, vertices = Bench(disk), [], FIRST + np.arange(4)
    for turn in range(40):
        ends, old, new = np.arange(20), np.full(20, turn - 1), np.full(20, turn)
        removed = (ends, old) if turn else ()
        bench.put(range(4), text=f"{turn:0500}")
        bench.commit(ListChange(v, ">E", ends, new, [], *removed) for v in vertices.tolist())
        bench.records(range(4)), bench.values(range(4), "text")
        (found,) = bench.columns().adjacency(vertices, ">E")
        assert found.ids[found.starts].tolist() == [turn] * 4
        sizes.append(bench.cache.size_bytes() + bench.store.cache.size_bytes)
    assert max(sizes[20:]) <= max(sizes[:20])


def test_one_pass_over_pages_fills_all_that_a_statement_reads(disk):
    bench, ahead = Bench(disk), Lookahead(("n", "city"), ("L",))
    bench.put(range(1024), city="Oslo")
    bench.values(range(1024))
    bench.bulk.pack_missed_pages(lambda: True)
    bench.store.forget_cached()
    bench.put([300], city="Lima")
    bench.reads.clear()
    assert bench.values(range(1024), "n", ahead) == list(range(1024))
    assert Counter(bench.values(range(1024), "city")) == {"Oslo": 1023, "Lima": 1}
    assert bench.columns().labelled(FIRST + np.arange(1024), "L", ahead)[0].all()
    assert bench.reads == {record_pages.PAGES: 4, keys.HEAD: 256}


def test_a_page_does_not_outlive_its_records(disk):
    bench = Bench(disk)
    bench.put(range(768))
    bench.after_next_read = lambda: bench.put([1], n=-1)
    bench.bulk.pack_pages(record_pages.pages_of([range(FIRST, FIRST + 768)]))
    assert bench.values(range(768))[:3] == [0, -1, 2]
    batch = bench.store.batch()
    batch.delete_range(*keys.vertex_range(keys.HEAD, FIRST + 300, FIRST + 600))
    bench.store.write(batch)
    assert bench.values(range(2, 768)) == [*range(2, 300), *range(600, 768)]


def test_more_labels_than_there_are_bits(disk):
    bench = Bench(disk)
    for n in range(70):
        bench.put([n], (f"L{n}", "All"))
    for label, expected in [("All", range(70)), ("None", []), *((f"L{n}", [n]) for n in range(70))]:
        labelled, known = bench.columns().labelled(FIRST + np.arange(70), label, NOTHING_AHEAD)
        assert known.all() and labelled.nonzero()[0].tolist() == list(expected)


@pytest.mark.parametrize("column_bytes", [0, 40_000, 1 << 24])
def test_columns_agree_with_a_model_through_writes_pages_and_evictions(disk, column_bytes):
    bench, rng = Bench(disk, column_bytes=column_bytes), random.Random(column_bytes)
    properties, edges = {}, {}  # by vertex: its value; and by edge id, the neighbour and the weight
    for turn in range(30):
        changes = []
        for vertex in rng.sample(range(FIRST, FIRST + 900), 10 if turn else 800):
            properties[vertex] = value = rng.choice(VALUES[1:3] if vertex < FIRST + 300 else VALUES)
            content = {} if value is None else {"v": value, ODD_KEY: value}
            changes.append(RecordChange(vertex, pack_record(Record((), content))))
            if vertex % 3:
                gone = edges.get(vertex, {})
                edges[vertex] = new = {turn * 9 + n: (n, rng.choice(VALUES)) for n in range(rng.randrange(4))}
                packed = [pack_properties({} if w is None else {"w": w}) for _, w in new.values()]
                added, removed = np.array(list(new), np.int64), np.array(list(gone), np.int64)
                changes.append(ListChange(vertex, ">E", added % 9, added, packed, removed % 9, removed))
        bench.commit(changes)
        if turn % 3 == 0:
            bench.bulk.pack_missed_pages(lambda: True)
        listed = rng.choices(sorted(properties)[: rng.choice([200, 900])], k=rng.choice([5, 300]))
        vertices, columns = np.array(listed), bench.columns()
        values, known = columns.values(vertices, rng.choice(["v", ODD_KEY]), NOTHING_AHEAD)
        assert known.all() and repr(values.tolist()) == repr([properties[vertex] for vertex in listed])
        budget = Budget.of_seconds(600)
        runs = [run_of_adjacency(0, part, part.known, budget) for part in columns.adjacency(vertices, ">E")]
        found = edges_of(vertices, [">E"], runs, "out")
        assert len(found.ids) == sum(len(edges.get(vertex, ())) for vertex in listed)
        some = np.array(rng.choices(range(len(found.ids)), k=len(found.ids)), np.int64)
        for positions in (np.arange(len(some)), some):
            names = zip(
                vertices[found.origins[positions]].tolist(), found.ids[positions].tolist(), strict=True
            )
            ends = zip(
                found.neighbours[positions].tolist(), found.column(positions, "w").tolist(), strict=True
            )
            assert repr(list(ends)) == repr([edges[vertex][edge] for vertex, edge in names])


def test_probes_agree_with_the_list_at_every_time_and_decode_each_chunk_once(disk, monkeypatch):
    bench, rng, root = Bench(disk), random.Random(1), root_of(0)
    entries, history = set(), {}
    for turn in range(8):
        added = {(rng.choice([7, rng.randrange(40)]), turn * 1000 + n) for n in range(600)}
        removed = set(rng.sample(sorted(entries), len(entries) // 10))
        columns = (np.array(sorted(each), np.int64).reshape(-1, 2).T for each in (added, removed))
        bench.commit([ListChange(root, "=L", *next(columns), [], *next(columns))])
        history[bench.ts] = entries = (entries - removed) | added
        for ts in (bench.ts, rng.choice(list(history))):
            expected = [sorted(i for key, i in history[ts] if key == wanted) for wanted in range(41)]
            assert bench.store.probe(root, "=L", list(range(41)), ts) == expected
    assert len(entries) > 2 * lists.CHUNK_ENTRIES_MAX
    monkeypatch.setattr(disk, "get", lambda key: pytest.fail(f"{key} was read again"))
    assert len(bench.store.probe(root, "=L", [7], bench.ts)[0]) > lists.CHUNK_ENTRIES_MAX


def test_numbers_are_read_in_place_only_where_that_gives_what_decoding_does():
    rng, taken = random.Random(1), 0
    numbers = [1, 200, 201, 60_000, 2**20, 2**40, 2**63 - 1, -1, -100, -1000, -(2**20), -(2**63), 0.5, -1e300]
    choices = [*numbers, None, True, "ab", "cd", "abcdefgh", [1, 2], dt.date(2024, 1, 1)]
    for _ in range(1500):
        pools = {
            key: rng.sample(choices, rng.choice([1, 1, 2])) for key in rng.sample("vwx", rng.randint(1, 3))
        }
        by_list = [
            [
                {key: value for key, pool in pools.items() if (value := rng.choice(pool)) is not None}
                for _ in range(rng.choice([1, 2, 17]))
            ]
            for _ in range(2)
        ]
        blobs = [pack(list(map(pack_properties, own))) if any(own) else None for own in by_list]
        expected = [each.get("w") for own in by_list for each in own]
        if (found := uniform_numbers(blobs, len(expected), "w")) is not None:
            assert repr(found.tolist()) == repr(expected)
            taken += 1
    assert taken > 100
