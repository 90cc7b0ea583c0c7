"""What a reader answers is the same whatever the DC, the limit and the indexes."""

import datetime as dt
import threading
from zoneinfo import ZoneInfo

import pytest

from geolayer.cluster.items import MEMBERS, root_of
from geolayer.cluster.placement import ItemSet
from geolayer.cluster.policy import Policy, Residency
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import NOTHING_AHEAD, WHOLE_RECORD
from geolayer_node.peers.peers import WanUsage
from geolayer_node.reading.reader import OUTDATED, Reader
from geolayer_node.reading.snapshot import Snapshot
from tests.support.inprocess import EVERYTHING, Nodes

NOON = dt.datetime(2024, 1, 1, 12, tzinfo=dt.UTC)
ZONES = dt.UTC, dt.timezone(dt.timedelta(hours=1)), ZoneInfo("Europe/Oslo")


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("reading"), 3) as nodes:
        yield nodes


def reader(node, snapshot):
    return Reader(node.sources, snapshot, Budget.of_seconds(90), WanUsage())


def test_pages_asked_at_any_dcs_cover_each_row_once(nodes):
    clients = [nodes.connect(dc) for dc in range(3)]
    for dc, db in enumerate(clients):
        db.query("CREATE (:Page {id: $n}), (:Page {id: $n + 1})", {"n": 2 * dc})
    nodes.place([ItemSet(), EVERYTHING, ItemSet()])
    for turn in range(3):
        pages = [
            clients[(turn + skip) % 3].query("MATCH (n:Page) RETURN n.id SKIP $s LIMIT 1", {"s": skip}).rows
            for skip in range(7)
        ]
        assert pages == [*([[n]] for n in range(6)), []]


def test_a_limit_takes_no_round_if_the_homes_before_this_one_have_no_such_label(nodes):
    db = nodes.connect(1)
    db.query("CREATE (:Late), (:Late)")
    nodes.connect(2).query("CREATE (:Late)")
    nodes.place([ItemSet()] * 3)
    assert db.query("MATCH (n:Late) RETURN n LIMIT 2").stats.wan_rounds == 0


@pytest.mark.parametrize(
    ("label", "command"),
    [
        ("Indexed", "CREATE INDEX FOR (e:Indexed) ON (e.at)"),
        ("Unique", "CREATE CONSTRAINT FOR (e:Unique) REQUIRE e.at IS UNIQUE"),
    ],
)
def test_one_instant_in_three_zones_is_three_keys(nodes, label, command):
    db, moments = nodes.connect(0), [NOON.astimezone(zone) for zone in ZONES]
    db.query(command)
    for n, moment in enumerate(moments):
        db.query(f"CREATE (:{label} {{n: $n, at: $at}})", {"n": n, "at": moment})
    among = f"MATCH (e:{label}) WHERE e.at IN $some RETURN e.n ORDER BY e.n"
    assert db.query(among, {"some": moments[1:]}).rows == [[1], [2]]
    db.query(f"MATCH (e:{label} {{at: $at}}) DELETE e", {"at": moments[1]})
    assert db.query(among, {"some": moments}).rows == [[0], [2]]


@pytest.mark.parametrize(("case", "label"), list(enumerate(["*", "Person", "Secret"])))
def test_a_read_goes_straight_to_a_dc_that_may_store_the_data(nodes, case, label):
    """c reads what a is home to. The nearer b would have copies, were they allowed."""
    home = nodes.connect(0)
    home.query("CREATE CONSTRAINT IF NOT EXISTS FOR (p:Person) REQUIRE p.id IS UNIQUE")
    home.query("CREATE (:Person:Secret {id: $id})-[:KNOWS]->(:Person:Secret {name: 'Kofi'})", {"id": case})
    nodes.place([EVERYTHING] * 3, policy=Policy((Residency(label, ("a",)),)))
    result = nodes.connect(2).query("MATCH (:Person {id: $id})-[:KNOWS]->(p) RETURN p.name", {"id": case})
    assert (result.rows, result.stats.wan_rounds, result.stats.dcs) == ([["Kofi"]], 1, ["c", "a"])


def test_a_fetch_for_a_write_is_answered_only_once_what_it_saw_is_durable(nodes, monkeypatch):
    ((vertex,),) = nodes.connect(0).query("CREATE (v:Durable) RETURN id(v)").rows
    nodes.place([ItemSet()] * 3)
    events, disk, store = [], nodes[0].store.disk, nodes[0].store

    def noting(event, action):
        return lambda *arguments: (events.append((event, threading.get_ident())), action(*arguments))[1]

    monkeypatch.setattr(disk, "sync", noting("sync", disk.sync))
    monkeypatch.setattr(store, "lists", noting("read", store.lists))
    reader(nodes[1], Snapshot.for_writing(0)).lists([vertex], [">E"], NOTHING_AHEAD)
    serving = [thread for event, thread in events if event == "read"]
    assert any(("sync", thread) in events[events.index(("read", thread)) :] for thread in serving)


def test_a_list_that_has_changed_since_the_snapshot_cannot_pass_validation(nodes):
    db, root, facet = nodes.connect(0), root_of(0), MEMBERS + "Growing"
    db.query("CREATE (:Growing)")
    before_ts = nodes[0].shard.snapshot_ts()
    db.query("CREATE (:Growing)")
    for dc in (0, 1):
        for ts, size in ((before_ts, 1), (nodes[0].shard.snapshot_ts(), 2)):
            pinned = reader(nodes[dc], Snapshot(ts, ts, is_validated=True))
            assert pinned.lists([root], [facet], NOTHING_AHEAD)[0][root].size == size
            assert (pinned.versions_read[facet][root] == OUTDATED) == (size == 1)


def test_a_pinned_reader_learns_that_a_fetched_record_has_changed_since(nodes):
    db = nodes.connect(0)
    ((kept, changed),) = db.query("CREATE (a:Kept), (b:Changed) RETURN id(a), id(b)").rows
    nodes.place([ItemSet()] * 3)
    ts = nodes[0].shard.snapshot_ts()
    db.query("MATCH (b:Changed) SET b.n = 1")
    pinned = reader(nodes[1], Snapshot(ts, ts, is_validated=True))
    for vertex in (kept, changed):
        assert pinned.records([vertex], WHOLE_RECORD)[vertex].record.properties == {}
        assert pinned.fetcher.is_overtaken == (vertex == changed)
