"""`up`, `down` and `wan` on real processes."""

import json
import os
import signal
import socket
import subprocess
import sys

import neo4j
import psutil
import pytest

import geolayer
from geolayer.cluster.topology import load_topology
from geolayer.plumbing.security import split_address
from geolayer_cli.health import is_serving
from geolayer_cli.local_cluster import COORDINATOR, EMULATOR, LocalCluster, ports, settings
from geolayer_cli.local_cluster.processes import Processes
from tests.support.cluster import processes_using, running_cluster, small_topology
from tests.support.commands import GEOLAYER, run, run_json
from tests.support.inprocess import eventually

RTT_MS = 60


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a folder's $name")
    with running_cluster(folder, small_topology("ab", rtt_ms=RTT_MS, mbps=20)) as cluster:
        yield cluster


@pytest.fixture
def one_dc(tmp_path):
    """A topology file and a cluster's folder, in which nothing may be left running."""
    (tmp_path / "one.toml").write_text(small_topology("a").to_toml())
    yield tmp_path / "one.toml", tmp_path / "cluster"
    left = LocalCluster(tmp_path / "cluster").running()
    LocalCluster(tmp_path / "cluster").kill()
    assert not left


def test_up_restarts_only_what_is_down_on_the_same_ports(cluster, monkeypatch):
    with cluster.target.connect("b") as db:
        db.query("CREATE (:Kept {n: 1})")
    before = run_json("up", "--dir", cluster.folder)
    # It is still there when `up` begins, like a process that is slow to die.
    os.kill(cluster.pid("b"), signal.SIGSTOP)
    dying = [cluster.pid("b")]

    def kill_once_up_is_waiting(*arguments):
        if dying:
            os.kill(dying.pop(), signal.SIGKILL)
        return is_serving(*arguments)

    monkeypatch.setattr("geolayer_cli.local_cluster.cluster.is_serving", kill_once_up_is_waiting)
    after = run_json("up", "--dir", cluster.folder)
    assert (after["coordinator"], after["nodes"][0]) == (before["coordinator"], before["nodes"][0])
    assert after["nodes"][1]["pid"] != before["nodes"][1]["pid"]
    assert after["nodes"][1]["address"] == before["nodes"][1]["address"]
    with cluster.target.connect("a") as db:
        assert db.query("MATCH (k:Kept) RETURN k.n", consistency="strong").rows[0][0] == 1


def test_status_gives_each_node_its_bolt_address(cluster):
    for where in (("--dir", cluster.folder), ("--coordinator", cluster.target.coordinator_address)):
        nodes = run_json("status", *where)["nodes"]
        assert [node["bolt_address"] for node in nodes] == [
            dc.bolt_address for dc in cluster.target.topology.dcs
        ]
    assert nodes[1]["bolt_address"] in run("status", *where)
    with neo4j.GraphDatabase.driver(f"neo4j://{nodes[1]['bolt_address']}") as driver:
        assert driver.execute_query("RETURN 1").summary.metadata["dcs"] == ["b"]


def test_a_taken_port_is_named_and_nothing_starts(cluster):
    cluster.stop("b", COORDINATOR)
    address = cluster.target.coordinator_address
    with socket.create_server(split_address(address)), pytest.raises(geolayer.Error) as failure:
        cluster.start()
    assert f"the coordinator cannot listen on {address}: Address already in use" in str(failure.value)
    assert cluster.running() == [EMULATOR, "a"]
    assert cluster.start() == ["b", COORDINATOR]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--topology=alibaba4", "another topology"),
        ("--no-wan", "while the cluster runs"),
        ("--secure", "while"),
        ("--import-folder=.", "while"),
    ],
)
def test_up_refuses_to_change_a_running_cluster(cluster, option, message):
    kept = (cluster.settings, cluster.target)
    with pytest.raises(geolayer.Error, match=message):
        run("up", "--dir", cluster.folder, option)
    assert (cluster.settings, cluster.target) == kept


def test_a_running_cluster_cannot_get_a_second_owner(cluster):
    with pytest.raises(geolayer.Error, match="already running"), LocalCluster(cluster.folder):
        pass
    assert len(cluster.running()) == 4


def test_children_have_one_blas_thread(cluster):
    assert psutil.Process(cluster.pid("a")).environ()["OPENBLAS_NUM_THREADS"] == "1"


def test_check_measures_the_links_and_writes_a_topology(cluster, tmp_path):
    out = tmp_path / "measured.toml"
    (link,) = run_json("wan", "check", "--dir", cluster.folder, "--seconds", 1, "--out", out)["links"]
    assert link["rtt_ms"] > link["expected_rtt_ms"] == RTT_MS
    assert 0 < link["mbps"] < 200  # loopback carries thousands
    written = load_topology(out)
    assert written.links[0].rtt_ms == pytest.approx(link["rtt_ms"], rel=0.01)
    assert written.dcs == cluster.target.topology.dcs


def test_cut_heal_and_set_change_what_queries_meet(cluster):
    where = ("--coordinator", cluster.target.coordinator_address)
    count = "MATCH (n) RETURN count(n)"
    with cluster.target.connect("a", failover=False) as db:
        assert run_json("wan", "cut", *where, "a", "b")["links"][0]["cut"]
        assert "cut" in run("wan", "check", *where)
        with pytest.raises(geolayer.Error):
            db.query(count, consistency="strong", timeout=1)
        run("wan", "heal", *where)
        run("wan", "set", *where, "b", "--rtt-ms", 400)
        assert db.query(count, consistency="strong", timeout=30).stats.elapsed_ms >= 400
    cluster.set_link("a", "b", rtt_ms=RTT_MS)


def test_check_fails_when_a_dc_is_down_and_another_node_takes_changes(cluster):
    cluster.kill("a")
    with pytest.raises(geolayer.Error, match="1 of 1 links"):
        run("wan", "check", "--dir", cluster.folder)
    assert "up" in run("wan", "heal", "--dir", cluster.folder)
    cluster.start()


def test_up_gives_an_older_cluster_bolt_outlives_its_command_and_down_ends_it(one_dc):
    topology, folder = one_dc
    folder.mkdir()
    settings.create(folder, load_topology(topology))
    older = load_topology(folder / "topology.toml").without_bolt()
    (folder / "topology.toml").write_text(older.to_toml())
    (topology.parent / "rows.csv").write_text("Ines\n")
    command = [*GEOLAYER, "up", "--dir", folder, "--topology", topology, "--no-wan", "--json"]
    ended = subprocess.run([*command, "--import-folder", topology.parent], check=True, capture_output=True)
    assert len(processes_using(folder)) == 2
    assert load_topology(folder / "topology.toml").without_bolt() == older
    (node,) = json.loads(ended.stdout)["nodes"]
    with neo4j.GraphDatabase.driver(f"bolt://{node['bolt_address']}") as driver:
        (record,) = driver.execute_query("LOAD CSV FROM 'file:///rows.csv' AS row RETURN row").records
    assert record["row"] == ["Ines"]
    with pytest.raises(geolayer.Error, match="not emulated"):
        run("wan", "cut", "--dir", folder, "a")
    assert run_json("down", "--dir", folder) == {"stopped": [COORDINATOR, "a"]}
    assert not processes_using(folder)
    assert run("down", "--dir", folder) == "It was not running.\n"


def test_a_process_that_cannot_start_is_quoted_and_the_rest_stop(one_dc):
    topology, folder = one_dc
    with pytest.raises(geolayer.Error, match=r"the node a did not start: .*--no-such-option"):
        LocalCluster(folder, topology, node_args=["--no-such-option"]).start()
    assert not processes_using(folder)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_no_process_outlives_an_owner_that_is_ended_during_the_start(one_dc, number):
    topology, folder = one_dc
    script = (
        "import signal, sys; from geolayer_cli.local_cluster import LocalCluster\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "with LocalCluster(*sys.argv[1:]): signal.pause()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, folder, topology], stderr=subprocess.DEVNULL
    ) as owner:
        eventually(LocalCluster(folder).running)
        owner.send_signal(number)
    eventually(lambda: not processes_using(folder), 60)


def test_a_pid_that_has_passed_to_another_process_is_left_alone(tmp_path):
    (tmp_path / "run").mkdir()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        (tmp_path / "run" / "a.pid").write_text(f"{stranger.pid}\n")
        assert Processes(tmp_path).pid("a") is None
        LocalCluster(tmp_path).stop()
    assert stranger.returncode == 0


def test_ports_avoid_the_kernels_ephemeral_range(tmp_path, monkeypatch):
    monkeypatch.setattr(ports, "_EPHEMERAL_RANGE_FILE", tmp_path / "range")
    for ephemeral, allowed in (
        ("15000\t60999\n", range(10_000, 15_000)),
        ("1024 61000", range(61_001, 65_536)),
    ):
        (tmp_path / "range").write_text(ephemeral)
        assert all(split_address(address)[1] in allowed for address in ports.free_addresses(35))


def test_new_ports_are_none_of_those_that_a_stopped_cluster_keeps(monkeypatch):
    first = split_address(ports.free_addresses(8)[0])[1]
    monkeypatch.setattr(ports, "_lasting_ports", lambda _count: range(first, first + 8))
    kept = [f"127.0.0.1:{port}" for port in range(first, first + 4)]
    assert not any(set(ports.free_addresses(2, kept)) & set(kept) for _ in range(20))


def test_a_users_topology_file_is_not_overwritten(tmp_path):
    (tmp_path / "topology.toml").write_text(text := small_topology().to_toml())
    with pytest.raises(geolayer.Error, match="would overwrite"):
        run("up", "--dir", tmp_path, "--topology", tmp_path / "topology.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


@pytest.mark.parametrize(
    ("text", "message"),
    [(json.dumps({"format": 2}), "Upgrade GeoLayer"), ("{", r"cluster\.json: .*truncated")],
)
def test_settings_that_cannot_be_read_are_explained(tmp_path, text, message):
    settings.create(tmp_path, small_topology())
    (tmp_path / "cluster.json").write_text(text)
    with pytest.raises(geolayer.Error, match=message):
        run("up", "--dir", tmp_path)


def test_down_makes_nothing_of_a_folder_with_no_cluster(tmp_path):
    with pytest.raises(geolayer.Error, match="there is no cluster"):
        run("down", "--dir", tmp_path)
    assert not any(tmp_path.iterdir())
