"""Real processes that die, or lose their disk, at the worst moment of a commit."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import geolayer
from geolayer import Put
from geolayer.cluster.control import NODE_STATE
from geolayer.plumbing.rpc import Empty
from geolayer_cli.commands.verify import verify_cluster
from geolayer_cli.local_cluster import LocalCluster
from tests.support.cluster import running_cluster
from tests.support.commands import GEOLAYER, run_json
from tests.support.inprocess import Nodes, eventually


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("crashes"), tracebacks_allowed=True) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    yield shared_cluster
    shared_cluster.heal()
    shared_cluster.start()
    assert verify_cluster(shared_cluster.target, 120).problems == []


def undecided(cluster, dc):
    with cluster.target.node(dc) as node:
        return node.call(NODE_STATE, Empty(), 30).undecided_transactions


def new_vertex(cluster, dc):
    with cluster.target.connect(dc) as db:
        return db.put(None, {"n": 0})


def values(cluster, dc, vertices, **options):
    with cluster.target.connect(dc, failover=False) as db:
        return [each.properties["n"] for each in db.get_many(vertices, consistency="strong", **options)]


def write_all(cluster, vertices, timeout_s):
    with cluster.target.connect("a", failover=False) as db:
        return db.write([Put(vertex, {"n": 1}) for vertex in vertices], timeout=timeout_s)


def kill_in_doubt(cluster, strike):
    """`strike(vertices)` writes them, and kills a and b while b is in doubt, unless it is too late."""
    for _ in range(10):
        vertices = [new_vertex(cluster, "b"), new_vertex(cluster, "c")]
        eventually(lambda: not undecided(cluster, "b"))
        outcome = strike(vertices)
        for other in "bc":
            cluster.set_link("a", other, rtt_ms=20)
        cluster.start("b")  # its vote must survive
        if undecided(cluster, "b") == 1:
            return vertices, outcome
        cluster.heal()
        cluster.start("a")
    raise AssertionError("b was never in doubt after a restart")


def test_a_gateway_that_dies_before_deciding_aborts_and_blocks_only_its_own_items(cluster):
    def strike(vertices):
        cluster.set_link("a", "c", rtt_ms=2000)  # b has voted long before c can
        writing = pool.submit(write_all, cluster, vertices, 10)
        eventually(lambda: undecided(cluster, "b") or writing.done())
        cluster.kill("a")
        cluster.kill("b")
        return writing

    bystander = new_vertex(cluster, "b")
    with ThreadPoolExecutor(1) as pool:
        (at_b, at_c), writing = kill_in_doubt(cluster, strike)
        with cluster.target.connect("b") as db:
            db.put(bystander, {"n": 5})
        assert values(cluster, "c", [bystander]) == [5]
        with pytest.raises(geolayer.Unavailable, match="needs a"):
            values(cluster, "b", [at_b], timeout=60)
        with pytest.raises(geolayer.OutcomeUnknown) as unknown:
            writing.result()
    cluster.start("a")
    assert values(cluster, "b", [at_b, at_c]) == [0, 0]
    with cluster.target.connect("c") as db:
        assert db.resolve(unknown.value.request_id) is False


def test_a_gateway_that_dies_after_deciding_commits_everywhere(cluster):
    def strike(vertices):
        cluster.set_link("a", "b", rtt_ms=2000)  # the decision is still on its way when both ends die
        write_all(cluster, vertices, 60)
        cluster.cut("a", "b")
        cluster.kill("a", "b")

    vertices, _ = kill_in_doubt(cluster, strike)
    cluster.heal()
    cluster.start("a")
    assert values(cluster, "c", vertices) == [1, 1]


def test_a_client_fails_over_and_keeps_its_session(cluster):
    at_b = new_vertex(cluster, "b")
    with cluster.target.connect("a") as db:
        db.put(at_b, {"n": 1})
        eventually(lambda: not undecided(cluster, "b"))
        cluster.kill("a")
        assert db.get(at_b).properties == {"n": 1}
        assert db.write([Put(at_b, {"n": 2})]).stats.dcs == ["b"]
        cluster.start("a")
        eventually(lambda: db.query("RETURN 1").stats.dcs == ["a"])
        assert db.get(at_b).properties == {"n": 2}


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file sizes, as only Linux can")
def test_a_node_whose_disk_fills_stops_and_keeps_all_that_it_acknowledged(cluster):
    node = psutil.Process(cluster.pid("a"))
    node.rlimit(psutil.RLIMIT_FSIZE, (4 << 20, 4 << 20))
    acknowledged, unknown, filler = 0, [], [Put(None, {"filler": "x" * 100_000}, labels=["Filler"])]
    with cluster.target.connect("a", failover=False) as db:
        while "Free space or mend the disk" not in cluster.log_file("a").read_text():
            assert acknowledged < 100
            try:
                db.write(filler, timeout=3)
                acknowledged += 1
            except geolayer.OutcomeUnknown as error:
                unknown.append(error.request_id)
            except (geolayer.DeadlineExceeded, geolayer.Unavailable):
                pass
        eventually(lambda: cluster.pid("a") is None)
        cluster.start("a")
        stored = acknowledged + sum(map(db.resolve, unknown))
        assert acknowledged > 0 and unknown
        assert db.query("MATCH (f:Filler) RETURN count(f.filler)").rows == [[stored]]


def test_a_nearly_full_disk_refuses_writes_and_serves_reads(tmp_path):
    with Nodes(tmp_path, 1, free_bytes_min=1 << 62) as nodes:
        with pytest.raises(geolayer.StorageError, match="disk of a is nearly full"):
            nodes.connect().put(None, {})
        assert nodes.connect().query("MATCH (n) RETURN count(n)").rows == [[0]]


def test_the_commands_back_up_restore_and_verify(cluster, tmp_path):
    vertex = new_vertex(cluster, "c")
    saved = run_json("backup", "--dir", cluster.folder, "--out", tmp_path / "backup")
    restored = LocalCluster(tmp_path / "restored")
    try:
        restore = ["restore", tmp_path / "backup", "--dir", restored.folder, "--no-wan", "--json"]
        printed = subprocess.check_output([*GEOLAYER, *restore])  # the new cluster must outlive this process
        assert json.loads(printed)["vertices"] == saved["vertices"]
        assert values(restored, "a", [vertex]) == [0]
        verified = run_json("verify", "--dir", restored.folder)
        assert (verified["clean"], verified["vertices"]) == (True, saved["vertices"])
    finally:
        restored.stop()
