"""The coordinator's commands, against one cluster of real processes. Documents 0-39 are homed in a."""

import csv
import json
import random
import re
import shutil
import string
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from geolayer.errors import DeadlineExceeded, InvalidInput, Unavailable
from geolayer_cli import steering
from geolayer_cli.demo import workloads
from geolayer_cli.demo.driver import drive
from geolayer_cli.demo.users import Population
from geolayer_cli.local_cluster import COORDINATOR
from geolayer_cli.main import cli
from geolayer_coordinator.api import ConfigureRequest, RebalanceRequest
from tests.coordinator.live import FETCH_MS, ask, command, create_documents, read_rounds
from tests.support.cluster import running_cluster, small_topology
from tests.support.inprocess import eventually


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        assert ask(cluster, "configure")["configuration"]["tune_every_s"] >= 300
        create_documents(cluster, "a", range(40))
        create_documents(cluster, "b", range(40, 80))
        yield cluster


@pytest.fixture
def cluster(running):
    running.start()
    running.heal()
    ask(running, "configure", "--clear-log", "--resume-log", "--tune-every", 0)
    ask(running, "rebalance", "--strategy", "home")
    return running


@pytest.fixture
def policy(cluster, tmp_path):
    """A file that keeps a's documents in a. Afterwards the cluster gets an empty policy again."""
    path = tmp_path / "policy.toml"
    path.write_text('[[residency]]\nlabel = "Doc"\nhomed_in = ["a"]\n')
    yield path
    path.write_text("")
    ask(cluster, "configure", "--policy", path)


def rounds_at(cluster, dc, keys, **options):
    with cluster.target.connect(dc, failover=False) as db:
        return [read_rounds(db, key, **options) for key in keys]


def epochs(cluster, step):
    return [node.get(f"{step}_epoch") for node in ask(cluster, "status")["nodes"]]


def restart_coordinator_without_its_folder(cluster):
    cluster.kill(COORDINATOR)
    shutil.rmtree(cluster.data_folder(COORDINATOR))
    cluster.start()


def test_a_dry_run_predicts_what_the_rebalance_then_does(cluster):
    assert rounds_at(cluster, "c", [1, 2, 41] * 3, slo_ms=10) == [1] * 9
    before = ask(cluster, "status")["epoch"]
    dry = ask(cluster, "rebalance", "--dry-run")
    assert (dry["epoch"], dry["log"]["reads"], dry["unmet_slo_count"]) == (before, 9, 0)
    assert dry["current"] == dry["home"]
    assert dry["home"]["mean_ms"] == pytest.approx(20 + FETCH_MS, abs=0.1)
    assert (dry["home"]["slo_met"], dry["predicted"]["slo_met"], dry["predicted"]["mean_ms"]) == (0, 1, 0)
    terms = sum(dry["predicted"][f"{term}_usd"] for term in ("storage", "read", "write", "association"))
    assert dry["predicted"]["total_usd"] == pytest.approx(terms)
    assert "Nothing was changed" in command(cluster, "rebalance", "--dry-run")
    assert epochs(cluster, "staged") == [before] * 3

    done = ask(cluster, "rebalance")
    assert (done["epoch"], done["predicted"], done["moves"]) == (before + 1, dry["predicted"], dry["moves"])
    assert rounds_at(cluster, "c", [1, 2, 41]) == [0, 0, 0]
    assert ask(cluster, "rebalance")["moves"]["copies_added"] == 0


def test_a_paused_log_gives_every_strategy_the_same_history(cluster):
    rounds_at(cluster, "c", [1, 2, 3])
    ask(cluster, "configure", "--pause-log")
    first = ask(cluster, "rebalance", "--strategy", "top3", "--routing", "stepwise")
    rounds_at(cluster, "b", range(10))
    cluster.kill(COORDINATOR)
    cluster.start()
    second = ask(cluster, "rebalance", "--strategy", "paper")
    assert (first["log"], first["home"]) == (second["log"], second["home"])
    assert (first["routing"], first["log"]["reads"]) == ("stepwise", 3)


def test_status_and_queries_work_without_the_coordinator(cluster):
    status = ask(cluster, "status")
    assert status["coordinator"] == {
        "address": cluster.target.coordinator_address,
        "pid": cluster.pid(COORDINATOR),
        "up": True,
    }
    assert (status["wan"], status["dashboard"]) == ("relay", f"http://{cluster.settings.dashboard_address}")
    assert status["dashboard"] in command(cluster, "status")
    cluster.kill(COORDINATOR, "b")
    status = ask(cluster, "status")
    assert (status["coordinator"]["up"], status["coordinator"]["pid"]) == (False, None)
    assert [(node["dc"], node["up"], node["pid"]) for node in status["nodes"]] == [
        ("a", True, cluster.pid("a")),
        ("b", False, None),
        ("c", True, cluster.pid("c")),
    ]
    assert "relay" in command(cluster, "status")
    assert rounds_at(cluster, "c", [1]) == [1]
    with pytest.raises(Unavailable, match=cluster.target.coordinator_address):
        ask(cluster, "rebalance")


def test_a_roll_out_survives_crashes_half_way(cluster):
    cluster.cut("a", "c")  # holds the roll-out at its copying step
    epoch = steering.plan_placement(cluster.target, RebalanceRequest("full")).epoch
    eventually(lambda: epochs(cluster, "staged") == [epoch] * 3)
    eventually(lambda: re.search("waiting for .*c to copy", steering.overview(cluster.target, 60).rollout))
    with pytest.raises(DeadlineExceeded):
        steering.await_epoch(cluster.target, epoch, timeout_s=0.2)
    assert epochs(cluster, "active") == [epoch - 1] * 3
    cluster.kill(COORDINATOR, "c")
    cluster.heal()
    cluster.start()
    eventually(lambda: epochs(cluster, "retired") == [epoch] * 3)
    assert rounds_at(cluster, "c", [0, 79]) == [0, 0]


def test_a_dc_that_was_down_catches_up_and_is_planned_for(cluster):
    rounds_at(cluster, "c", [1, 41], slo_ms=10)
    cluster.kill("b")
    report = ask(cluster, "rebalance", "--strategy", "paper")
    assert report["down"] == ["b"]
    assert epochs(cluster, "active") == [report["epoch"], None, report["epoch"]]
    assert rounds_at(cluster, "c", [1]) == [0]
    cluster.start()
    eventually(lambda: epochs(cluster, "retired") == [report["epoch"] + 1] * 3)
    assert ask(cluster, "status")["plans"][-1]["strategy"] == "paper"
    eventually(lambda: rounds_at(cluster, "c", [1, 41]) == [0, 0])


def test_a_policy_takes_copies_away_and_explains_the_slos_it_breaks(cluster, policy):
    policy.write_text(policy.read_text() + 'stored_in = ["a", "b"]\n')
    ask(cluster, "rebalance", "--strategy", "full")
    assert "Doc homed in a is stored only in a, b" in command(cluster, "configure", "--policy", policy)
    assert rounds_at(cluster, "c", [1, 41], slo_ms=10) == [1, 0]
    assert rounds_at(cluster, "b", [1]) == [0]
    (unmet,) = ask(cluster, "rebalance")["unmet_slos"]
    assert (unmet["origin"], unmet["cause"]) == ("c", "residency")


def test_once_a_policy_is_in_force_the_values_that_it_bars_are_in_no_file(cluster, policy):
    def found_in(dc):
        content = b""
        for path in filter(Path.is_file, cluster.data_folder(dc).rglob("*")):
            with suppress(FileNotFoundError):  # compacted away meanwhile
                content += path.read_bytes()
        return sum(secret.encode() in content for secret in secrets)

    chance = random.Random(1)  # random letters, which compression leaves as they are
    secrets = ["".join(chance.choices(string.ascii_letters, k=24)) for _ in range(200)]
    with cluster.target.connect("a") as db:
        db.query("UNWIND $all AS s CREATE (:Card {number: s})-[:PIN {pin: s}]->(:Card)", {"all": secrets})
        bookmark = db.bookmark
    ask(cluster, "rebalance", "--strategy", "full")
    with cluster.target.connect("c", bookmark=bookmark) as db:  # leaves old versions, and rows in a receipt
        db.query("MATCH (c:Card) SET c.seen = true RETURN c.number", request_id="c/cards")
    eventually(lambda: found_in("c") > 100)
    policy.write_text('[[residency]]\nlabel = "Card"\nhomed_in = ["a"]\nstored_in = ["a", "b"]\n')
    ask(cluster, "configure", "--policy", policy)
    assert found_in("c") == 0
    assert found_in("b") > 100


def test_a_policy_that_names_a_label_which_no_vertex_has_gets_a_warning(cluster, policy):
    policy.write_text(policy.read_text() + '[[residency]]\nlabel = "docs"\nhomed_in = ["b"]\n')
    warning = "The policy names the label 'docs', which no vertex has. Did you mean 'Doc'?"
    result = CliRunner().invoke(cli, ["configure", "--dir", str(cluster.folder), "--policy", str(policy)])
    assert (result.exit_code, result.stderr.splitlines()) == (0, [f"Warning: {warning}"])
    assert warning in ask(cluster, "rebalance", "--dry-run")["notes"]


def test_a_change_of_policy_names_the_dcs_that_it_has_not_reached(cluster, policy):
    cluster.kill("c")
    result = CliRunner().invoke(cli, ["configure", "--dir", str(cluster.folder), "--policy", str(policy)])
    assert "still under the old policy, with its copies: c." in result.stderr


def test_changed_links_and_settings_reach_the_planner(cluster, tmp_path):
    rounds_at(cluster, "c", [1])
    topology = tmp_path / "topology.toml"
    topology.write_text(small_topology("cba", rtt_ms=75).to_toml())
    try:
        ask(cluster, "configure", "--topology", topology, "--copies-max", 1)
        capped = ask(cluster, "rebalance", "--strategy", "full")["predicted"]
        assert (capped["mean_ms"], capped["copies_by_bytes"]) == (pytest.approx(75 + FETCH_MS, abs=0.1), 1)
        assert rounds_at(cluster, "c", [1]) == [1]
        assert ask(cluster, "rebalance", "--dry-run", "--copies-max", 3)["predicted"]["mean_ms"] == 0
    finally:
        topology.write_text(small_topology().to_toml())
        reset = ask(cluster, "configure", "--topology", topology, "--reset", "copies-max")
    assert reset["configuration"]["settings"] == {}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"settings": {"copies_max": 0.5}}, "copies_max"),
        ({"settings": {"thresholds_ms": [90, 10]}}, "rising"),
        ({"settings": {"bytes_max_by_dc": {"mars": 1}}}, "mars"),
        ({"settings": {"colour": 1}}, "colour"),
        ({"reset": ["colour"]}, "colour"),
        ({"half_life_s": 0.0}, "half-life"),
        ({"tune_every_s": float("nan")}, "interval"),
        ({"topology_toml": small_topology("abd").to_toml()}, "Only links and prices"),
    ],
)
def test_a_bad_configuration_changes_nothing(running, change, message):
    before = ask(running, "configure")
    with pytest.raises(InvalidInput, match=message):
        steering.configure(
            running.target, ConfigureRequest(**{"collecting": False, "clear_log": True} | change)
        )
    assert ask(running, "configure") == before


def test_an_exported_trace_plans_as_the_cluster_does(cluster, tmp_path):
    with cluster.target.connect("a") as db:
        db.query("MATCH (x:Doc {id: 1}), (y:Doc {id: 41}) CREATE (x)-[:CITES]->(y)")
        bookmark = db.bookmark
    with cluster.target.connect("c", bookmark=bookmark) as db:
        ((x, y, _),) = db.query(
            "MATCH (x:Doc {id: 1})-[:CITES]->(y) RETURN id(x), id(y), y.edits", slo_ms=99
        ).rows
    ask(cluster, "trace", "--out", tmp_path)
    with (tmp_path / "items.csv").open() as file:
        home = {row["item"]: row["home"] for row in csv.DictReader(file)}
    assert (home[f"{x}>CITES"], home[f"{y}<CITES"], home[f"{y}"]) == ("a", "b", "b")
    requests = [json.loads(line) for line in (tmp_path / "trace.jsonl").read_text().splitlines()]
    (read,) = (request for request in requests if request["origin"] == "c")
    assert {f"{x}>CITES", f"{y}"} <= set(read["items"]) and read["slo_ms"] == 99
    assert any(request["op"] == "write" and f"{y}<CITES" in request["items"] for request in requests)


def test_a_coordinator_that_lost_its_folder_leaves_the_plan_alone_until_asked(cluster):
    epoch = ask(cluster, "rebalance", "--strategy", "full")["epoch"]
    restart_coordinator_without_its_folder(cluster)
    ask(cluster, "configure", "--tune-every", 0.1)
    eventually(lambda: f"nodes are at epoch {epoch}" in ask(cluster, "status")["tuner"])
    assert rounds_at(cluster, "c", [1]) == [0]
    assert ask(cluster, "rebalance", "--strategy", "home")["epoch"] == epoch + 1
    assert rounds_at(cluster, "c", [1]) == [1]


def test_a_coordinator_that_lost_its_folder_does_not_lift_the_policy(cluster, policy):
    ask(cluster, "configure", "--policy", policy)
    restart_coordinator_without_its_folder(cluster)
    ask(cluster, "rebalance", "--strategy", "full")
    nodes = ask(cluster, "status")["nodes"]
    assert [node["policy"]["residency"][0]["label"] for node in nodes] == ["Doc"] * 3


def test_a_load_does_not_put_the_plan_of_an_old_catalog_back(cluster, tmp_path):
    catalog = cluster.data_folder(COORDINATOR) / "catalog"
    ask(cluster, "rebalance", "--strategy", "full")
    old_catalog = catalog.read_bytes()
    epoch = ask(cluster, "rebalance", "--strategy", "home")["epoch"]
    cluster.kill(COORDINATOR)
    catalog.write_bytes(old_catalog)
    cluster.start()
    eventually(lambda: f"nodes are at epoch {epoch}" in ask(cluster, "status")["rollout"])
    (tmp_path / "Late.csv").write_text("id\n1\n")
    assert f"nodes are at epoch {epoch}" in ask(cluster, "load", tmp_path / "Late.csv")["notes"][-1]
    assert epochs(cluster, "staged") == [epoch] * 3


def test_loaded_data_reaches_the_copies_that_rules_promise(cluster, tmp_path):
    ask(cluster, "rebalance", "--strategy", "full")
    (tmp_path / "edges.txt").write_text("".join(f"{n} {(n + 1) % 30}\n" for n in range(30)))
    ask(cluster, "load", tmp_path / "edges.txt")
    with cluster.target.connect("c") as db:
        result = db.query("MATCH (:Vertex)-[:EDGE]->(b) RETURN sum(b.id)")
    assert (result.rows[0][0], result.stats.wan_rounds) == (435, 0)


def test_the_demos_workloads_for_other_graphs_run_and_repeat_by_seed(cluster):
    with cluster.target.connect("a") as db:
        db.query("UNWIND range(100, 120) AS n CREATE (:Vertex {id: n})-[:EDGE]->(:Vertex {id: -n})")
        count = "MATCH (v:Vertex) RETURN count(v)"
        vertices = db.query(count).rows
    eventually(lambda: ask(cluster, "query", "--at", "a", count)["rows"] == list(map(list, vertices)))
    for workload in workloads.PLAIN, workloads.ANY_GRAPH:
        population = Population(cluster.target, workload)
        users = population.users(1, 150, seed=1)
        assert users == population.users(1, 150, seed=1) != population.users(1, 150, seed=2)
        timings = drive(cluster.target, users)
        assert len(timings) == sum(len(user.statements) for user in users)
        assert {timing.statement.name for timing in timings} == {each.name for each in workload.templates}
