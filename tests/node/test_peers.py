"""Who counts as up: a busy node does, and one of another release or on an older copy of its data does not."""

import shutil
import threading

import pytest

import geolayer
from geolayer.cluster.control import NODE_STATE
from geolayer.cluster.topology import DataCentre
from geolayer.plumbing import rpc
from geolayer.plumbing.rpc import Empty, Remote
from geolayer.plumbing.security import Credentials, Security
from geolayer.plumbing.server import Server
from geolayer_cli.local_cluster.ports import free_addresses
from geolayer_node.peers.watch import SILENCE_S, SILENCE_S_MAX, Watch
from geolayer_node.replication.feed import Feed
from geolayer_node.replication.messages import FOLLOW, Follow
from geolayer_node.storage.records import LATEST_TS
from geolayer_wan.probes import PING, serve_echo
from tests.support.inprocess import EVERYTHING, Nodes, eventually


@pytest.fixture
def pair(tmp_path):
    with Nodes(tmp_path, 2) as nodes:
        yield nodes


def copy_folder(nodes, dc):
    shutil.copytree(nodes.folder / dc, nodes.folder / f"old {dc}")


def put_back(nodes, dc):
    (nodes.folder / dc).rename(nodes.folder / f"new {dc}")
    (nodes.folder / f"old {dc}").rename(nodes.folder / dc)


def outgrow_a_copy_of_a(nodes):
    """Returns a vertex whose `n` is 1 in the copy of a's folder, and 2 since. a is left stopped."""
    vertex = nodes.connect(0).put(None, {"n": 1})
    nodes.place([EVERYTHING] * 2)
    nodes.stop(0)
    copy_folder(nodes, "a")
    nodes.start(0)
    nodes.connect(0).put(vertex, {"n": 2})
    nodes.settle()
    nodes.stop(0)
    put_back(nodes, "a")
    return vertex


def test_a_node_whose_data_is_locked_and_whose_stream_is_stuck_still_counts_as_up(pair, monkeypatch):
    unstuck, next_update = threading.Event(), Feed.next_update
    monkeypatch.setattr(Feed, "next_update", lambda *given: unstuck.wait() and next_update(*given))
    pair.connect(0).put(None, {}, labels=["Account"])
    watch = pair[1].peers.watches[0]
    try:
        with pair[0].store.lock, pair.target.node("a") as node:
            eventually(lambda: watch._quiet_s() > SILENCE_S and pair[1].peers.reachable(0))
            assert node.call(NODE_STATE, Empty(), 60).vertices_by_label["Account"] == 1
    finally:
        unstuck.set()


def test_connections_are_given_up_only_once_they_have_had_the_time_to_open(monkeypatch):
    watch = Watch(DataCentre("b", *free_addresses(2)), 10, 100, Credentials(), "")
    attempts, feel_pulse = [], watch._feel_pulse
    monkeypatch.setattr(watch, "_feel_pulse", lambda was_away: attempts.append(1) or feel_pulse(was_away))
    watch.lost(geolayer.Unavailable("away for long"))
    watch.allow_for(rtt_s=60)
    watch.met("run")
    watch.start()
    try:
        eventually(lambda: len(attempts) >= 2)
        assert watch.run
        watch._met_s -= 300 + SILENCE_S_MAX
        eventually(lambda: not watch.run)
    finally:
        watch.close()


def test_nodes_of_different_releases_refuse_each_other(pair):
    with (
        Remote(pair.topology.dcs[0].peer_address, Credentials()) as node,
        pytest.raises(geolayer.InvalidInput, match="a and b run different releases"),
    ):
        next(iter(node.stream(FOLLOW, Follow(1, "", 0, b"", None, 0), 60)))  # which states no protocol
    pair.stop(1)
    knows_no_greeting = Server(pair.topology.dcs[1].peer_address, Security(), for_peers=True)
    knows_no_greeting.start()
    try:
        eventually(lambda: "a and b run different releases" in str(pair[0].peers.unavailable([1])))
        assert not pair[0].peers.reachable(1)
    finally:
        knows_no_greeting.stop(0)


def test_a_node_on_an_older_copy_of_its_folder_is_refused_from_its_start(pair):
    vertex = outgrow_a_copy_of_a(pair)
    pair.start(0)
    for attempt in (lambda db: db.put(None, {}), lambda db: db.get(vertex)):
        with pytest.raises(geolayer.StorageError, match="backup"):
            attempt(pair.connect(0, failover=False))
    eventually(lambda: pair[0].shard.standing.refusal in str(pair[1].peers.unavailable([0])))
    assert pair.connect(1).get(vertex, consistency="eventual").properties == {"n": 2}

    pair.stop(0)
    shutil.rmtree(pair.folder / "a")
    (pair.folder / "new a").rename(pair.folder / "a")
    pair.start(0)
    pair.settle()
    assert pair.connect(1).get(vertex, consistency="strong").properties == {"n": 2}


def test_an_older_copy_that_came_up_alone_is_found_out_though_its_log_has_grown(pair):
    vertex = outgrow_a_copy_of_a(pair)
    offset = pair[1].replication.copies.progress[0].offset
    pair.stop(1)
    pair.start(0)
    db = pair.connect(0)
    while pair[0].shard.log.bounds.end <= offset:
        db.put(vertex, {"n": 3})
    pair.start(1)
    eventually(lambda: pair[0].shard.standing.refusal)
    assert not pair[1].peers.reachable(0)
    assert pair[1].store.record(vertex, LATEST_TS).properties == {"n": 2}


def test_folders_that_were_copied_together_can_be_put_back_one_at_a_time(pair):
    vertex = pair.connect(0).put(None, {"n": 1})
    pair.settle()
    for shard, dc in enumerate("ab"):
        pair.stop(shard)
        copy_folder(pair, dc)
    for shard in (0, 1):
        pair.start(shard)
    pair.connect(0).put(vertex, {"n": 2})
    pair.settle()
    for shard, dc in enumerate("ab"):
        pair.stop(shard)
        put_back(pair, dc)
        pair.start(shard)
    pair.settle()
    assert pair.connect(1).get(vertex, consistency="strong").properties == {"n": 1}


def test_a_remote_that_keeps_failing_opens_a_new_channel_to_look_the_name_up_again(monkeypatch):
    opened, open_channel = [], rpc.open_channel
    monkeypatch.setattr(rpc, "open_channel", lambda *given: opened.append(given) or open_channel(*given))
    monkeypatch.setattr(rpc, "REDIAL_AFTER_S", 0)
    (address,) = free_addresses(1)
    with Remote(address, Credentials()) as remote:
        with pytest.raises(geolayer.Unavailable):
            remote.call(PING, Empty(), 60)
        server = Server(address, Security(), for_peers=True)
        serve_echo(server)
        server.start()
        try:
            for _ in range(3):
                remote.call(PING, Empty(), 60)
        finally:
            server.stop(0)
    assert len(opened) == 2
