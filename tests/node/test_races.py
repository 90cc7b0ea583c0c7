"""Each race is forced: the rival commits between a transaction's reads and its commit."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import geolayer
from geolayer import Put, PutEdge
from geolayer.cluster.control import Plan
from geolayer.cluster.placement import ItemSet
from geolayer_cli.commands.verify import verify_cluster
from geolayer_node.peers import peers
from geolayer_node.replication.copies import Copies
from geolayer_node.shard.commits import Commits
from geolayer_node.shard.messages import Proposal
from geolayer_node.storage.changes import ListChange
from geolayer_node.storage.records import LATEST_TS
from tests.node.accounts import account
from tests.support.inprocess import EVERYTHING, eventually


@pytest.fixture
def before_next_commit(monkeypatch):
    rivals, run = [], Commits.run

    def run_after_rival(*arguments, **options):
        if rivals:
            rivals.pop()()
        return run(*arguments, **options)

    monkeypatch.setattr(Commits, "run", run_after_rival)
    yield rivals.append
    assert not rivals, "the race never happened"


@pytest.fixture
def clients(nodes):
    """At a and b, each home to the account with its number. Afterwards the cluster must verify."""
    pair = nodes.connect(0), nodes.connect(1)
    for number, db in enumerate(pair):
        db.put(account(number), {"on_call": True})
    nodes.settle()
    yield pair
    assert verify_cluster(nodes.target, 60).problems == []


def strong(db, text):
    return db.query(text, consistency="strong").rows


def test_an_edge_is_not_added_to_a_vertex_that_was_just_deleted(clients, before_next_commit):
    a, b = clients
    before_next_commit(lambda: a.delete(account(0)))
    with pytest.raises(geolayer.ConditionFailed, match="does not exist"):
        b.write([PutEdge(account(1), "PAYS", account(0))])
    assert strong(b, "MATCH ()-[e]->() RETURN count(e)") == [[0]]


@pytest.mark.parametrize("already_has_such_edges", [False, True])
def test_a_vertex_is_not_deleted_from_under_an_edge_just_added(
    clients, before_next_commit, already_has_such_edges
):
    a, b = clients
    pays = [PutEdge(account(1), "PAYS", account(0))]
    if already_has_such_edges:
        a.write(pays)
    before_next_commit(lambda: b.write(pays))
    a.query("MATCH (a:Account {id: 0}) DETACH DELETE a")
    assert strong(b, "MATCH (a:Account) OPTIONAL MATCH (a)-[e]-() RETURN a.id, count(e)") == [[1, 0]]


def test_one_key_merged_in_two_dcs_makes_one_vertex(clients, before_next_commit):
    a, b = clients
    merge = "MERGE (a:Account {id: 7}) ON CREATE SET a.n = 1 ON MATCH SET a.n = a.n + 1 RETURN a.n"
    before_next_commit(lambda: a.query(merge))
    assert b.query(merge).rows == [[2]]
    assert strong(a, "MATCH (a:Account) WHERE a.n > 0 RETURN count(a)") == [[1]]


def test_a_merge_with_no_index_makes_one_vertex_too(clients, before_next_commit):
    a, b = clients
    before_next_commit(lambda: a.query("MERGE (:Tag {name: 'x'})"))
    b.query("MERGE (:Tag {name: 'x'})")
    assert strong(a, "MATCH (t:Tag) RETURN count(t)") == [[1]]


def test_there_is_no_write_skew(clients, before_next_commit):
    a, b = clients
    leave = """MATCH (me:Account {id: $me}), (you:Account {id: 1 - $me})
        WHERE you.on_call SET me.on_call = false"""
    before_next_commit(lambda: a.query(leave, {"me": 0}))
    b.query(leave, {"me": 1})
    assert strong(a, "MATCH (a:Account) WHERE a.on_call RETURN a.id") == [[1]]


def test_a_write_does_not_slip_past_a_new_unique_key(clients, before_next_commit):
    a, b = clients
    a.query("CREATE (:Card {number: 1})")
    before_next_commit(lambda: a.query("CREATE CONSTRAINT FOR (c:Card) REQUIRE c.number IS UNIQUE"))
    with pytest.raises(geolayer.ConstraintViolation):
        b.query("CREATE (:Card {number: 1})")


def test_a_write_that_lands_while_its_item_is_being_copied_reaches_the_copy(nodes, clients, monkeypatch):
    a, _ = clients
    vertex, receive, raced = a.get(account(0)).id, Copies.receive, threading.Event()

    def write_first(copies, home, update):
        if copies is nodes[1].replication.copies and home == 0 and update.pairs and not raced.is_set():
            a.put(vertex, {"n": 1})  # the copy on its way is now out of date
            raced.set()
        receive(copies, home, update)

    monkeypatch.setattr(Copies, "receive", write_first)
    nodes.place([EVERYTHING] * 3)
    assert raced.is_set()
    assert nodes[1].store.record(vertex, LATEST_TS).properties["n"] == 1


def test_a_write_that_lands_while_its_item_is_being_evicted_leaves_no_stale_copy(nodes, clients, monkeypatch):
    a, b = clients
    nodes.place([EVERYTHING] * 3)
    held_of, created = Copies._held_of, []

    def write_during_sweep(copies, home):
        items = list(held_of(copies, home))
        if (
            copies is nodes[1].replication.copies
            and home == 0
            and nodes[1].replication.tables.routes.epoch == 2
            and not created
        ):
            created.extend(a.write([Put(account(0), {"n": 1}), Put(None, {"n": 1})]).vertex_ids)
            nodes.settle()
        return items

    monkeypatch.setattr(Copies, "_held_of", write_during_sweep)
    nodes.place([ItemSet()] * 3)
    assert len(created) == 2
    assert nodes[1].store.records(created, LATEST_TS) == {}
    assert [each.properties["n"] for each in b.get_many(created)] == [1, 1]


def test_a_route_to_a_copy_that_is_not_there_falls_back_to_the_home(nodes, clients):
    plan = Plan(1, [b"", EVERYTHING.to_bytes(), b""])
    nodes[2].replication.tables.stage(plan)  # b never hears of it
    nodes[2].replication.tables.activate(1)
    eventually(lambda: nodes[2].replication.tables.copied_epoch() == 1)
    result = nodes.connect(2).query("MATCH (a:Account {id: 0}) RETURN a.on_call")
    assert (result.rows, result.stats.dcs) == ([[True]], ["c", "b", "a"])


def test_a_bulk_assignment_keeps_what_was_written_meanwhile(nodes, clients, before_next_commit):
    a, b = clients
    ids = np.array([each.id for each in a.get_many([account(0), account(1)])])
    before_next_commit(lambda: b.put(account(1), {"on_call": False}))
    nodes.transact(2, lambda tx: tx.assign("rank", ids, [0.5, 0.25]))
    assert strong(a, "MATCH (a:Account) RETURN a.on_call, a.rank ORDER BY a.id") == [
        [True, 0.5],
        [False, 0.25],
    ]


def test_concurrent_increments_from_every_dc_all_count(nodes, clients):
    def add(shard):
        db = nodes.connect(shard)
        for _ in range(10):
            db.query("MATCH (a:Account {id: 0}) SET a.n = coalesce(a.n, 0) + 1", timeout=120)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(add, [0, 1, 2] * 2))
    assert strong(clients[1], "MATCH (a:Account {id: 0}) RETURN a.n") == [[60]]


@pytest.mark.parametrize(
    "text", ["MATCH (a:Account {id: 0}) SET a.n = a.n + 1", "CREATE INDEX FOR (a:Account) ON (a.n)"]
)
def test_a_busy_local_writer_does_not_starve_a_distant_one(nodes, clients, monkeypatch, text):
    a, b = clients
    done, run = threading.Event(), nodes[1].shard.commits.run

    def run_from_afar(*arguments, **options):
        done.wait(0.3)  # time for many local writes between its reads and its commit
        return run(*arguments, **options)

    monkeypatch.setattr(nodes[1].shard.commits, "run", run_from_afar)

    def keep_writing():
        while not done.wait(0.005):
            a.query("MATCH (a:Account {id: 0}) SET a.n = coalesce(a.n, 0) + 1", timeout=120)

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(keep_writing)
        try:
            eventually(lambda: writer.done() or "n" in a.get(account(0)).properties)
            assert b.query(text, timeout=60).stats.wan_rounds < 30
        finally:
            done.set()
        writer.result()


def test_a_lost_gateways_transaction_blocks_neither_new_labels_nor_session_scans(nodes, monkeypatch):
    monkeypatch.setattr(peers, "RECONNECT_GRACE_S", 0)
    a = nodes.connect(0)
    a.query("CREATE (:Note)")
    nodes.settle()
    entry = ListChange(0, "#Note", np.array([2**40]), np.array([0]))
    nodes.stop(1)
    assert nodes[0].shard.commits.participant.prepare(Proposal("lost", 1, changes=[entry])).kind == "yes"
    eventually(
        lambda: (
            nodes[0].replication.streams.stable_ts() > nodes[0].shard.commits.participant.prepared["lost"].ts
        )
    )
    assert nodes.connect(0).query("MATCH (n:Note) RETURN count(n)").rows == [[1]]
    assert a.query("CREATE (n:Other) RETURN labels(n)").rows == [[["Other"]]]
