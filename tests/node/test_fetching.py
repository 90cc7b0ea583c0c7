"""When another DC's copy may serve a read. c reads what a is home to, and the nearer b has copies."""

import pytest

from geolayer.cluster.placement import ItemSet
from geolayer_node.reading.local_view import LocalView
from tests.support.inprocess import EVERYTHING, eventually

BALANCE = "MATCH (a:Account {id: 1}) RETURN a.balance"


@pytest.fixture
def deaf(nodes, monkeypatch):
    """Keeps b from hearing of a, and gives a function that lets it hear what it missed."""
    nodes.connect(0).query("CREATE (:Account {id: 1, balance: 10})")
    nodes.place([ItemSet(), EVERYTHING, ItemSet()])
    receive, missed = nodes[1].replication.copies.receive, []

    def hold_back(home, update):
        if home == 0:
            missed.append(update)
        else:
            receive(home, update)

    def catch_up():
        while missed:
            receive(0, missed.pop(0))

    monkeypatch.setattr(nodes[1].replication.copies, "receive", hold_back)
    eventually(
        lambda: (
            missed and nodes[2].replication.streams.stable_ts() > nodes[1].replication.streams.watermark_ts(0)
        )
    )
    return catch_up


def read_after_a_payment(nodes):
    home = nodes.connect(0)
    home.query("MATCH (a:Account {id: 1}) SET a.balance = 7")
    eventually(lambda: nodes[2].replication.streams.stable_ts() >= nodes[0].shard.log.bounds.latest_ts)
    return nodes.connect(2).query(BALANCE)


@pytest.mark.usefixtures("deaf")
def test_a_copy_that_trails_the_reader_serves_if_it_has_missed_nothing(nodes):
    result = nodes.connect(2).query(BALANCE)
    assert (result.rows, result.stats.dcs) == ([[10]], ["c", "b"])


@pytest.mark.usefixtures("deaf")
def test_a_copy_that_has_missed_a_commit_leaves_the_read_to_the_home(nodes):
    result = read_after_a_payment(nodes)
    assert (result.rows, result.stats.dcs) == ([[7]], ["c", "b", "a"])


def test_a_copy_serves_if_the_commit_that_it_missed_arrives_in_time(nodes, deaf, monkeypatch):
    def hear_until(_homes, ts, *_):
        eventually(lambda: deaf() or nodes[1].replication.streams.watermark_ts(0) >= ts)

    monkeypatch.setattr(nodes[1].replication.streams, "is_current", lambda _home: True)
    monkeypatch.setattr(nodes[1].replication.streams, "await_watermarks", hear_until)
    result = read_after_a_payment(nodes)
    assert (result.rows, result.stats.dcs) == ([[7]], ["c", "b"])


def test_a_serving_dc_does_not_read_the_last_records_of_a_traversal_that_the_reader_has(nodes, monkeypatch):
    home = nodes.connect(0)
    ((payer,),) = home.query(
        "CREATE (a:Account {id: 1}) "
        "FOREACH (n IN range(2, 9) | CREATE (a)-[:PAYS]->(:Payee {n: n})) RETURN id(a)"
    ).rows
    payees = [payee for (payee,) in home.query("MATCH (p:Payee) RETURN id(p)").rows]
    copies = ItemSet()
    copies.add("", payees[1:])
    nodes.place([ItemSet(), ItemSet(), copies])
    read, records = set(), LocalView.records

    def noting(view, vertices, **options):
        read.update(vertices if view._store is nodes[0].store else ())
        return records(view, vertices, **options)

    monkeypatch.setattr(LocalView, "records", noting)
    result = nodes.connect(2).query("MATCH (:Account {id: 1})-[:PAYS]->(p) RETURN sum(p.n)")
    assert (result.rows, result.stats.wan_rounds) == ([[44]], 1)
    assert read == {payer, payees[0]}


def test_a_vertex_that_no_row_comes_to_need_may_be_in_a_dc_that_is_down(nodes):
    db = nodes.connect(0)
    db.query("CREATE (:Account {id: 1, balance: 0})")
    nodes.connect(1).query("CREATE (:Account {id: 2})")
    nodes.settle()
    nodes.stop(1)
    eventually(lambda: not nodes[0].peers.reachable(1))
    text = "MATCH (a:Account {id: 1}) WHERE a.balance > 5 MATCH (b:Account {id: 2}) RETURN b"
    result = db.query(text)
    assert (result.rows, result.stats.wan_rounds) == ([], 0)
