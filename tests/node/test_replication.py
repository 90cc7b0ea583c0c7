"""Copies: catching up, residency, deletion, and reading while a DC is down."""

import shutil
import time

import numpy as np
import pytest

import geolayer
from geolayer import Put, PutEdge
from geolayer.cluster.control import Plan
from geolayer.cluster.items import shard_of, vertex_id
from geolayer.cluster.placement import ItemSet
from geolayer.cluster.policy import HomeRule, Policy, Residency
from geolayer_cli.commands.verify import verify_cluster
from geolayer_node.loading.ledgers import write_ledger
from geolayer_node.loading.service import Loads
from geolayer_node.model.ledger import Ledger
from geolayer_node.peers import peers
from geolayer_node.replication import feed
from geolayer_node.storage import garbage, keys
from geolayer_node.storage.lists import encode_list
from geolayer_node.storage.records import LATEST_TS
from tests.node.accounts import account
from tests.support.inprocess import EVERYTHING, Nodes, eventually

BALANCE = "MATCH (a:Account {id: $id}) RETURN a.balance"


def keys_of(node, vertex):
    return [
        key
        for space in keys.ITEM_SPACES
        for key, _ in node.disk.scan(*keys.vertex_range(space, vertex, vertex + 1))
    ]


def test_a_dc_that_missed_more_than_the_log_holds_copies_afresh(tmp_path):
    with Nodes(tmp_path, 2, log_bytes=500) as nodes:
        db = nodes.connect(0)
        kept, deleted = db.put(None, {"n": 0}), db.put(None, {})
        nodes.place([EVERYTHING] * 2)
        offset = nodes[1].replication.copies.progress[0].offset
        nodes.stop(1)
        db.delete(deleted)
        for n in range(30):
            db.put(kept, {"n": n})
        with nodes[0].store.lock:
            nodes[0].shard.log.trim()
        garbage.collect(nodes[0].store, nodes[0].shard.clock.now())
        assert nodes[0].shard.log.bounds.start > offset
        nodes.start(1)
        nodes.settle()
        eventually(lambda: nodes[1].store.record(kept, LATEST_TS))
        assert nodes[1].store.record(kept, LATEST_TS).properties == {"n": 29}
        assert keys_of(nodes[1], deleted) == []
        assert verify_cluster(nodes.target, 60).problems == []


def test_readers_do_not_wait_for_watermarks_that_stand_behind_copies(nodes, monkeypatch):
    replication = nodes[1].replication
    with monkeypatch.context() as patch:
        patch.setattr(feed.Feed, "_add_copies", lambda *_: time.sleep(0.05))  # so copying never ends
        replication.tables.stage(Plan(1, [EVERYTHING.to_bytes()] * 3))
        nodes.settle()
        assert not replication.streams.is_current(0)
    eventually(lambda: replication.streams.is_current(0))


def test_a_home_learns_how_much_of_its_log_all_followers_have(nodes):
    nodes.connect(0).put(None, {"filler": "x" * 200_000})
    eventually(lambda: nodes[0].shard.standing.followed_offset() > 200_000)


def test_a_deleted_vertex_leaves_no_bytes_in_any_dc_once_history_has_passed(nodes):
    db = nodes.connect(0)
    vertex = db.put(account(1), {"secret": 1})
    db.write([Put(vertex, {"secret": 2}), PutEdge(vertex, "PAYS", vertex)])
    only_a_list = ItemSet()
    only_a_list.add(">PAYS", [vertex])
    nodes.place([ItemSet(), EVERYTHING, only_a_list])
    assert all(keys_of(node, vertex) for node in nodes)
    before_ts = nodes[0].shard.snapshot_ts()
    db.delete(vertex, detach=True)
    nodes.settle()
    for node in nodes:
        garbage.collect(node.store, node.shard.clock.now() + 1)
        assert keys_of(node, vertex) == []
    with pytest.raises(geolayer.LimitExceeded, match="older than the history"):
        nodes[0].store.record(vertex, before_ts)


def test_residency_holds_against_any_plan_and_follows_a_new_label(nodes):
    db = nodes.connect(0)
    early, later = db.put(None, {}, labels=["Citizen"]), db.put(None, {}, labels=["Visitor"])
    db.write([PutEdge(later, "KNOWS", early)])
    nodes.place([EVERYTHING] * 3)
    nodes.place([EVERYTHING] * 3, policy=Policy((Residency("Citizen", ("a",), ("a", "b")),)))
    assert keys_of(nodes[2], later)
    db.put(later, {}, labels=["Citizen"])
    newest = db.put(None, {}, labels=["Citizen"])
    nodes.settle()
    for vertex in (early, later, newest):
        assert keys_of(nodes[1], vertex)
        assert keys_of(nodes[2], vertex) == []
    assert nodes.connect(2).query("MATCH (c:Citizen) RETURN count(labels(c))").rows == [[3]]


def test_a_rule_chooses_the_home_of_a_new_vertex(nodes):
    nodes.place([ItemSet()] * 3, policy=Policy(home=(HomeRule("Account", "b", "country", {"NZ": "c"}),)))
    db = nodes.connect(0)
    created = [db.put(account(1), {"country": "NZ"}), db.put(account(2), {"country": "PE"}), db.put(None, {})]
    assert [shard_of(vertex) for vertex in created] == [2, 1, 0]


def test_with_a_dc_down_its_copies_serve_and_what_needs_it_names_it(nodes, monkeypatch):
    a, c = nodes.connect(0), nodes.connect(2)
    a.put(account(0), {"balance": 1})
    copied, uncopied = c.put(account(1), {"balance": 10}), c.put(account(2), {"balance": 20})
    at_b = ItemSet()
    at_b.add("", [copied])
    nodes.place([ItemSet(), at_b, ItemSet()])
    nodes.stop(2)
    eventually(lambda: not any(node.peers.reachable(2) for node in nodes))
    for shard in (0, 1):
        for consistency in ("session", "eventual"):
            assert nodes.connect(shard).query(BALANCE, {"id": 1}, consistency=consistency).rows == [[10]]
    a.put(account(0), {"balance": 2})
    assert nodes.connect(1).query(BALANCE, {"id": 0}, consistency="strong").rows == [[2]]
    b = nodes.connect(1)
    monkeypatch.setattr(peers, "RECONNECT_GRACE_S", 0)
    for needs_it in (
        lambda: b.get(uncopied),
        lambda: b.get(copied, consistency="strong"),
        lambda: b.write([Put(copied, {"balance": 0})]),
        lambda: b.query("MATCH (a:Account) RETURN a.id"),
        lambda: a.get(copied),  # this session has seen a later time than the copy can vouch for
    ):
        with pytest.raises(geolayer.Unavailable, match="needs c") as raised:
            needs_it()
        assert raised.value.dcs == ("c",)
    monkeypatch.undo()
    nodes.start(2)
    nodes.settle()
    assert b.get(copied, consistency="strong").properties["balance"] == 10


def test_a_dc_that_returns_with_an_empty_disk_is_not_believed(nodes, monkeypatch):
    vertex = nodes.connect(2).put(None, {"balance": 10})
    nodes.place([EVERYTHING] * 3)
    nodes.stop(2)
    shutil.rmtree(nodes.folder / "c")
    nodes.start(2)
    eventually(lambda: "another data folder" in str(nodes[0].peers.unavailable([2])))
    monkeypatch.setattr(peers, "RECONNECT_GRACE_S", 0)
    assert nodes.connect(0).get(vertex, consistency="eventual").properties == {"balance": 10}
    with pytest.raises(geolayer.Unavailable, match="another data folder"):
        nodes.connect(0).get(vertex, consistency="strong")
    with pytest.raises(geolayer.StorageError, match="another data folder"):
        nodes.connect(2).get(vertex)


def test_restricted_data_reaches_no_other_dc_by_history_or_receipt(nodes):
    policy = Policy((Residency("Citizen", ("a",)),))
    nodes.place([ItemSet()] * 3, policy=policy)
    nodes.connect(0).query("CREATE (:Citizen {card: 'SECRET'})")
    nodes.settle()
    b, update = nodes.connect(1), "MATCH (c:Citizen) SET c.seen = true RETURN c.card"
    assert b.query(update, request_id="b/seen").rows == [["SECRET"]]
    with pytest.raises(geolayer.OutcomeUnknown, match="residency"):
        b.query(update, request_id="b/seen")
    assert b.resolve("b/seen")
    b.query("MATCH (c:Citizen) REMOVE c.card, c:Citizen")
    nodes.place([EVERYTHING] * 3, policy=policy)
    holds = [any(b"SECRET" in value for _, value in node.disk.scan(b"", b"\xff")) for node in nodes]
    assert holds == [True, False, False]


def test_an_item_too_large_to_copy_stays_at_its_home(nodes, monkeypatch):
    monkeypatch.setattr(feed, "COPY_BYTES_MAX", 500_000)
    db = nodes.connect(0)
    hub = db.put(account(1), {})
    db.write([PutEdge(hub, "PAYS", hub, {"filler": "x" * 100_000})] * 10)
    assert max(len(value) for _, value in nodes[0].disk.scan(*keys.with_prefix(keys.CHUNK))) < 400_000
    nodes.settle()
    nodes.place([EVERYTHING] * 3)
    assert nodes[1].store.record(hub, LATEST_TS) and not nodes[1].store.lists([hub], ">PAYS", LATEST_TS)
    assert nodes.connect(1).query("MATCH (:Account {id: 1})-[p]->() RETURN sum(size(p.filler))").rows == [
        [10**6]
    ]


@pytest.mark.parametrize("length", [3, 3000])
def test_a_loaded_list_is_copied_whole_and_evicted_whole(nodes, length):
    hub, column = vertex_id(0, 5, 0), np.arange(length).tobytes()
    batch = nodes[0].store.batch()
    batch.values.update(encode_list(hub, ">PAYS", column, column, []))
    nodes[0].store.write(batch)
    nodes.place([EVERYTHING] * 3)
    assert nodes[1].store.lists([hub], ">PAYS", LATEST_TS)[hub].keys == column
    nodes.place([ItemSet()] * 3)
    assert keys_of(nodes[1], hub) == []


def test_a_load_that_is_not_published_is_not_copied(nodes, monkeypatch):
    monkeypatch.setattr(Loads, "_ledger", lambda _: Ledger())  # or the node would clear it away as an orphan
    db = nodes.connect(0)
    staged, other = db.put(None, {}), db.put(None, {})
    nodes.transact(0, lambda tx: write_ledger(tx, 0, Ledger(staged={"load": [(staged, staged + 1)]})))
    nodes.settle()
    nodes.place([EVERYTHING] * 3)
    assert list(nodes[1].store.records([staged, other], LATEST_TS)) == [other]
