"""Large indexes and unique keys are built and dropped in small commits, while writes go on."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import geolayer
from geolayer_cli.commands.verify import verify_cluster
from geolayer_node.transactions import backfill, transaction
from geolayer_node.transactions.backfill import Backfill
from tests.support.inprocess import Nodes, eventually

PER_DC = 40
INDEX = "CREATE INDEX by_n FOR (p:P) ON (p.n)"
CONSTRAINT = "CREATE CONSTRAINT by_n FOR (p:P) REQUIRE p.n IS UNIQUE"


@pytest.fixture
def nodes(tmp_path, monkeypatch):
    monkeypatch.setattr(transaction, "INLINE_BUILD_ENTRIES_MAX", 10)
    monkeypatch.setattr(backfill, "ENTRIES_PER_COMMIT", 7)
    with Nodes(tmp_path, 3) as running:
        for shard in range(3):
            numbers = {"all": list(range(shard * PER_DC, (shard + 1) * PER_DC))}
            running.connect(shard).query("UNWIND $all AS n CREATE (:P {n: n, was: n})", numbers)
        running.settle()
        yield running


def states(db):
    return db.query("SHOW INDEXES YIELD name, state", consistency="strong").rows


def assert_index_is_whole(nodes):
    db = nodes.connect(1)
    assert states(db) == [["by_n", "ONLINE"]]
    scanned = db.query("MATCH (p:P) RETURN p.n, id(p) ORDER BY p.n", consistency="strong").rows
    seek = "UNWIND $all AS n MATCH (p:P {n: n}) RETURN p.n, id(p) ORDER BY p.n"
    assert db.query(seek, {"all": [n for n, _ in scanned]}, consistency="strong").rows == scanned
    assert verify_cluster(nodes.target, 120).problems == []


@pytest.mark.parametrize("statement", [INDEX, CONSTRAINT])
def test_writes_between_the_steps_of_a_build_are_indexed(nodes, monkeypatch, statement):
    rng, fresh, add = random.Random(1), iter(range(1000, 9999)), Backfill._add
    writer, disturbed, lock = nodes.connect(2), set(), threading.Lock()

    def add_after_writes(self, vertices, each):
        with lock:
            if vertices[0] not in disturbed:
                disturbed.add(vertices[0])
                chosen = {"one": rng.choice(vertices), "n": next(fresh)}
                change = rng.choice(["SET p.n = $n", "SET p.other = $n", "DELETE p", "REMOVE p:P"])
                writer.query(f"MATCH (p) WHERE id(p) = $one {change} CREATE (:P {{n: -$n}})", chosen)
        return add(self, vertices, each)

    monkeypatch.setattr(Backfill, "_add", add_after_writes)
    nodes.connect(0).query(statement, timeout=120)
    assert len(disturbed) >= 3 * PER_DC // 7
    assert_index_is_whole(nodes)


def test_a_repeated_value_fails_the_build_and_leaves_nothing(nodes):
    db = nodes.connect(0)
    db.query("CREATE (:P {n: 100})")
    with pytest.raises(geolayer.ConstraintViolation, match="n = 100"):
        db.query(CONSTRAINT, timeout=120)
    assert states(db) == []
    db.query("MATCH (p:P) WHERE p.was IS NULL DELETE p")
    db.query(CONSTRAINT, timeout=120)
    assert_index_is_whole(nodes)


def test_a_build_resumes_after_its_driver_restarts(nodes, monkeypatch):
    halfway, add, steps = threading.Event(), Backfill._add, iter(range(1000))

    def stall(self, vertices, each):
        if next(steps) >= 4:
            halfway.set()
            eventually(lambda: self._budget.cancelled)
            self._budget.check()
        return add(self, vertices, each)

    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as pool:
        patch.setattr(Backfill, "_add", stall)
        creator = nodes.connect(0, failover=False)
        pool.submit(creator.query, CONSTRAINT, timeout=120)
        assert halfway.wait(120)
        assert states(nodes.connect(1)) == [["by_n", "POPULATING"]]
        assert nodes.connect(1).query("MATCH (p:P {n: 119}) RETURN count(p)").rows == [[1]]
        creator.close()
        nodes.stop(0)
    nodes.start(0)
    nodes.connect(1).query("CALL db.awaitIndexes(120)", timeout=150, consistency="strong")
    assert_index_is_whole(nodes)


def test_a_dropped_index_leaves_no_entries(nodes):
    db = nodes.connect(0)
    db.query(INDEX, timeout=120)
    db.query("DROP INDEX by_n", timeout=120)
    assert not nodes[0].builds.pending()
    assert states(db) == []
    assert verify_cluster(nodes.target, 120).problems == []


def test_a_constraint_among_other_statements_is_all_or_nothing(nodes):
    db = nodes.connect(0)
    with pytest.raises(geolayer.ConstraintViolation):
        db.transaction(["CREATE (:P {n: 100})", CONSTRAINT])
    assert db.query("MATCH (p:P) RETURN count(p)", consistency="strong").rows == [[3 * PER_DC]]


@pytest.mark.parametrize("constraint_comes", ["first", "last"])
def test_a_unique_key_tells_one_instant_in_two_zones_apart(nodes, monkeypatch, constraint_comes):
    monkeypatch.setattr(transaction, "INLINE_BUILD_ENTRIES_MAX", 0)
    db, create = nodes.connect(0), "CREATE (:T {at: datetime($at)})"
    steps = [(create, {"at": "2024-01-01T12:00Z"}), (create, {"at": "2024-01-01T13:00+01:00"})]
    steps.insert(
        0 if constraint_comes == "first" else 2, ("CREATE CONSTRAINT FOR (t:T) REQUIRE t.at IS UNIQUE", {})
    )
    for step in steps:
        db.query(*step, timeout=120)
    with pytest.raises(geolayer.ConstraintViolation):
        db.query(create, {"at": "2024-01-01T13:00+01:00"})
    assert db.query("MATCH (t:T) RETURN count(t)").rows == [[2]]
