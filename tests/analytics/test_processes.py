"""The command on real processes and shaped links: its files, online queries meanwhile, and a DC's death."""

import csv
import json
import signal
import subprocess

import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

import geolayer
from geolayer_cli.main import cli
from tests.analytics.loading import assert_answers, load_networkx, random_graph
from tests.analytics.oracles import expected_values
from tests.support.cluster import running_cluster, small_topology
from tests.support.commands import GEOLAYER
from tests.support.inprocess import eventually

GRAPH = random_graph()
RTT_MS = 40
ENDLESS = {"layout": "in-place", "iterations": 10_000}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster"), small_topology(rtt_ms=RTT_MS)) as cluster:
        load_networkx(cluster.target, "Vertex", GRAPH)
        yield cluster


def analyze(cluster, *arguments):
    return CliRunner().invoke(cli, ["analyze", "--dir", str(cluster.folder), *map(str, arguments)])


def test_the_command_writes_csv_and_reports_what_it_measured(cluster, tmp_path):
    out = tmp_path / "ranks.csv"

    outcome = analyze(cluster, "pagerank", "--iterations", 20, "--layout", "in-place", "--out", out, "--json")

    summary = json.loads(outcome.stdout)
    assert (summary["sites"], summary["migrated_share"]) == (["a", "b", "c"], 0)
    assert summary["seconds"] > 20 * RTT_MS / 2000, "each superstep crosses the shaped links"
    assert summary["wan_bytes"] == pytest.approx(summary["forecast"]["wan_bytes"], rel=0.25)
    header, *rows = csv.reader(out.read_text().splitlines())
    expected = expected_values("pagerank", GRAPH, iterations=20)
    assert header == ["id", "rank"]
    assert {int(key): float(rank) for key, rank in rows} == pytest.approx(
        {k: v for k, (v,) in expected.items()}
    )
    assert list(tmp_path.iterdir()) == [out]


def test_the_command_writes_parquet_or_a_property_or_explains(cluster, tmp_path):
    out, expected = tmp_path / "depths.parquet", expected_values("bfs", GRAPH, source=0)

    assert "Ran at c " in analyze(cluster, "bfs", "--source", 0, "--at", "c", "--out", out).stdout
    assert {row["id"]: (row["depth"],) for row in pq.read_table(out).to_pylist()} == expected
    assert "chosen" in analyze(cluster, "kcore", "--explain").stdout
    assert "Bookmark" in analyze(cluster, "bfs", "--source", 0, "--write", "hops").stdout
    with cluster.target.connect("b") as db:
        reached = db.query("MATCH (v) WHERE v.hops IS NOT NULL RETURN v.id, v.hops").rows
    assert dict(map(tuple, reached)) == {key: depth for key, (depth,) in expected.items() if depth < 1000}


def test_a_failed_command_keeps_the_earlier_file(cluster, tmp_path):
    out = tmp_path / "distances.csv"
    out.write_text("earlier")

    assert "no selected vertex" in str(analyze(cluster, "sssp", "--source", "nobody", "--out", out).exception)
    assert "cannot write" in str(analyze(cluster, "wcc", "--out", tmp_path / "no" / "such.csv").exception)
    assert "either --out FILE or --write" in analyze(cluster, "wcc").stderr

    assert (list(tmp_path.iterdir()), out.read_text()) == ([out], "earlier")


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--label", "'' cannot be a label"),
        ("--edge-type", "'' cannot be an edge type"),
        ("--at", "no DC named ''"),
        ("--out", "--out names no file"),
    ],
)
def test_an_empty_option_as_from_an_unset_variable_is_refused(cluster, tmp_path, option, words):
    outcome = analyze(cluster, "wcc", "--out", tmp_path / "components.csv", option, "")

    assert words in f"{outcome.exception} {outcome.stderr}"
    assert not list(tmp_path.iterdir())


def test_ctrl_c_leaves_no_file(cluster, tmp_path):
    endless = ["pagerank", "--layout", "in-place", "--iterations", "10000"]
    command = [*GEOLAYER, "analyze", *endless, "--dir", cluster.folder, "--out", tmp_path / "x"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            eventually(lambda: list(tmp_path.iterdir()))
        finally:
            process.send_signal(signal.SIGTERM)  # handled as Ctrl-C is, which a background job ignores
        errors = process.communicate()[1]

    assert process.returncode != 0 and "Traceback" not in errors
    assert not list(tmp_path.iterdir())


def test_reads_and_writes_are_served_during_a_job(cluster):
    class Done(Exception):
        pass

    def query_meanwhile(progress):
        if progress.phase == "computing":
            for dc in "abc":
                with cluster.target.connect(dc) as other:
                    other.query("MATCH (v:Vertex {id: 7}) SET v.seen = $dc", {"dc": dc})
                    assert other.query("MATCH (v:Vertex {id: 7}) RETURN v.seen").rows[0][0] == dc
            raise Done

    with cluster.target.connect("a") as db, pytest.raises(Done):
        db.analyze("pagerank", **ENDLESS, on_progress=query_meanwhile)


@pytest.mark.parametrize("victim", ["c", "a"], ids=["a site", "the driver"])
def test_a_death_fails_the_job_and_changes_nothing(cluster, victim):
    def kill(progress):
        if progress.phase == "computing" and cluster.pid(victim):
            cluster.kill(victim)

    with cluster.target.connect("a") as db, pytest.raises(geolayer.Unavailable) as raised:
        db.analyze("pagerank", **ENDLESS, write="rank", on_progress=kill)
    cluster.start(victim)

    assert victim == "a" or (raised.value.dcs == ("c",) and "changed nothing" in str(raised.value))
    with cluster.target.connect("b") as db:
        assert db.query("MATCH (v) RETURN count(v.rank)", consistency="strong").rows[0][0] == 0
        assert_answers(db.analyze("pagerank", layout="in-place", iterations=4), GRAPH)
    files = [path for dc in "abc" for path in cluster.data_folder(dc).rglob("*") if path.is_file()]
    assert {path.parent.name for path in files} == {"rocksdb"}
