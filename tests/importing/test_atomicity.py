"""Whatever fails, and whenever, a load is whole or absent, and an absent one can be run again."""

import threading
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np
import pytest

from geolayer.cluster.bulk import loader, messages
from geolayer.cluster.bulk.parts import Parts
from geolayer.errors import Conflict, ConstraintViolation, Error, InvalidInput, StorageError, Unavailable
from geolayer.plumbing.rpc import Remote
from geolayer_cli.importing.accounts import NetworkShape, write_network
from geolayer_cli.importing.load import load_files
from geolayer_node.loading import publishing, staging
from tests.importing.reading import write
from tests.importing.stored import counts, stored_items
from tests.support.inprocess import eventually

BEFORE, AFTER = (2, 1), (302, 1501)


@pytest.fixture
def network(nodes, tmp_path):
    """Files to load into a cluster that already holds something."""
    load_files(nodes.target, write(tmp_path, old_txt="1 2\n"))
    return write_network(tmp_path / "network", nodes.topology, NetworkShape(300, 1500))


def state(nodes):
    files = [file for node in nodes for file in (node.folder / "loading").rglob("*.sst")]
    return {node.dc: stored_items(node) for node in nodes}, files, nodes.graph(0).schema()


def assert_undone_and_repeatable(nodes, network, before):
    eventually(lambda: state(nodes) == before)
    assert counts(nodes.connect(2)) == BEFORE
    load_files(nodes.target, network)
    assert [counts(nodes.connect(shard)) for shard in range(3)] == [AFTER] * 3


def around_publishing(monkeypatch, before=lambda: None, after=lambda: None):
    call = Remote.call

    def intercepted(remote, method, *arguments):
        if method is not messages.PUBLISH:
            return call(remote, method, *arguments)
        monkeypatch.setattr(Remote, "call", call)
        before()
        reply = call(remote, method, *arguments)
        after()
        return reply

    monkeypatch.setattr(Remote, "call", intercepted)


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize("stage", ["Sending", "Publishing"])
def test_ctrl_c_undoes_the_load(nodes, network, stage):
    def interrupt(now, done, total):
        if now == stage and (done or total is None):
            raise KeyboardInterrupt

    before = state(nodes)
    with pytest.raises(KeyboardInterrupt):
        load_files(nodes.target, network, on_progress=interrupt)
    assert_undone_and_repeatable(nodes, network, before)


def test_nodes_clean_up_after_a_loader_that_vanishes_once_they_have_ingested(nodes, network, monkeypatch):
    def vanish():
        assert state(nodes)[0] != before[0], "the data is on disk"
        assert counts(nodes.connect(1)) == BEFORE, "but nothing shows"
        raise SystemExit  # not caught, so it sends no FINISH

    before = state(nodes)
    around_publishing(monkeypatch, before=vanish)
    with pytest.raises(SystemExit):
        load_files(nodes.target, network)
    assert_undone_and_repeatable(nodes, network, before)


def test_a_node_that_restarts_after_ingesting_undoes_the_load(nodes, network, monkeypatch):
    before = state(nodes)
    around_publishing(monkeypatch, before=lambda: (nodes.stop(1), nodes.start(1)))
    with pytest.raises((Conflict, Unavailable)):
        load_files(nodes.target, network)
    assert_undone_and_repeatable(nodes, network, before)


def test_a_home_that_gives_up_during_the_transaction_stops_it(nodes, network, monkeypatch):
    """The home has sent its listing by then, so only the ledger stands in the way."""
    loads, list_at_home, publish = [], publishing._list_at_home, loader._Delivery._publish

    def give_up_first(*arguments):
        monkeypatch.setattr(publishing, "_list_at_home", list_at_home)
        with nodes.target.node("b") as home:
            assert home.call(messages.FINISH, loads[0], 60).ts == 0
        list_at_home(*arguments)

    monkeypatch.setattr(loader._Delivery, "_publish", lambda self: loads.append(self._load) or publish(self))
    monkeypatch.setattr(publishing, "_list_at_home", give_up_first)
    before = state(nodes)
    with pytest.raises(Conflict, match="gave the load up"):
        load_files(nodes.target, network)
    assert_undone_and_repeatable(nodes, network, before)


def test_a_lost_reply_does_not_undo_a_published_load(nodes, network, monkeypatch):
    around_publishing(monkeypatch, after=raising(Unavailable("the connection broke.")))
    assert load_files(nodes.target, network).vertices == 300
    assert counts(nodes.connect(1)) == AFTER


def test_a_failing_disk_undoes_the_load(nodes, network, monkeypatch):
    before = state(nodes)
    with monkeypatch.context() as patch, pytest.raises(StorageError, match="No space left"):
        patch.setattr(staging, "write_sst", raising(Exception("No space left on device")))
        load_files(nodes.target, network)
    assert_undone_and_repeatable(nodes, network, before)


def test_a_part_cannot_overwrite_other_vertices(nodes, network, monkeypatch):
    build, before = Parts.build, state(nodes)

    def misnumbered(*arguments):
        part = build(*arguments)
        return msgspec.structs.replace(part, vertices=part.vertices + np.int64(1))

    with monkeypatch.context() as patch, pytest.raises(InvalidInput, match="malformed"):
        patch.setattr(Parts, "build", misnumbered)
        load_files(nodes.target, network)
    assert state(nodes)[0] == before[0]


def test_a_dc_that_is_down_is_named_before_anything_is_read(nodes, network):
    stages = []
    nodes.stop(2)
    with pytest.raises(Unavailable) as failure:
        load_files(nodes.target, network, on_progress=lambda *told: stages.append(told))
    assert (failure.value.dcs, stages) == (("c",), [])


def test_a_taken_key_is_named_and_changes_nothing(nodes, network, tmp_path):
    before = state(nodes)
    with pytest.raises(ConstraintViolation, match="already has the Vertex with id = 2"):
        load_files(nodes.target, write(tmp_path, new_txt="2 3\n3 4\n"))
    assert state(nodes) == before


def test_an_index_made_during_the_load_is_not_left_incomplete(nodes, network, monkeypatch):
    around_publishing(
        monkeypatch, before=lambda: nodes.connect().query("CREATE INDEX FOR (a:Account) ON (a.name)")
    )
    with pytest.raises(Conflict, match=r"index on Account\.name"):
        load_files(nodes.target, network)
    load_files(nodes.target, network)
    assert len(nodes.graph(2).seek("Account", "name", ["Account 77"])[0]) == 1


def test_of_two_racing_loads_one_wins_and_readers_never_see_a_part(nodes, network):
    seen, done = set(), threading.Event()
    count_both = "MATCH (v) OPTIONAL MATCH (v)-[e]->() RETURN count(DISTINCT v), count(e)"

    def watch():
        db = nodes.connect(1)
        while not done.wait(0.01):
            seen.add(tuple(db.query(count_both).rows[0]))

    with ThreadPoolExecutor(3) as pool:
        watcher = pool.submit(watch)
        try:
            loads = [pool.submit(load_files, nodes.target, network) for _ in range(2)]
            failures = [load.exception() for load in loads if load.exception()]
            eventually(lambda: AFTER in seen or watcher.done())
        finally:
            done.set()
        watcher.result()
    assert len(failures) == 1 and isinstance(failures[0], Error), failures
    assert seen - {BEFORE} == {AFTER}


def test_a_large_load_changes_the_schema_in_a_commit_of_its_own(nodes, network, monkeypatch):
    monkeypatch.setattr(publishing, "ONE_STEP_VERTICES_MAX", 100)
    before, keys_seen = state(nodes), []

    def give_up(*_):
        keys_seen.extend(nodes.graph(1).schema().unique_keys)
        raise Conflict("planted")

    with monkeypatch.context() as patch, pytest.raises(Conflict, match="planted"):
        patch.setattr(publishing, "_list_at_home", give_up)
        load_files(nodes.target, network)
    assert ("Account", "id") in keys_seen
    assert_undone_and_repeatable(nodes, network, before)
