import subprocess
import sys
from pathlib import Path

import networkx as nx

from benchmarks.evaluation import figures
from benchmarks.evaluation.results import Shelf
from benchmarks.evaluation.suite import AUTO, CAPPED, HOME
from geolayer_cli.steering import overview
from geolayer_coordinator.api import Configuration
from tests.support.cluster import running_cluster, small_topology

RTT_MS = 30


def evaluate(*arguments):
    command = [sys.executable, "-m", "benchmarks.evaluation", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])


def test_it_measures_a_users_cluster_and_goes_on_where_it_stopped(tmp_path):
    data, out = tmp_path / "mine.txt", tmp_path / "out"
    nx.write_edgelist(nx.gnm_random_graph(200, 1000, seed=1, directed=True), data, data=False)
    with running_cluster(tmp_path / "cluster", small_topology(rtt_ms=RTT_MS)) as cluster:
        options = ["--coordinator", cluster.target.coordinator_address, "--data", data, "--out", out]
        options += ["--part=strategies", "--history-reads=100", "--test-reads=20", "--reads-per-s=40"]
        options += ["--further-reads=30"]
        with cluster.target.connect("a") as db:
            db.query("CREATE (:Account {id: 1})")
        refused = evaluate(*options)
        first = evaluate(*options, "--strategy=auto", "--yes")
        assert first.returncode == 0, first.stderr
        second = evaluate(*options, "--strategy=home", "--strategy=auto", "--yes")
        assert second.returncode == 0, second.stderr
        assert overview(cluster.target).configuration == Configuration()

    assert "the cluster holds data" in refused.stderr
    assert "auto:" in first.stderr and "auto:" not in second.stderr
    (shelf,) = Shelf.all_in(out)
    cells = shelf.cells()
    assert cells.keys() == {AUTO, CAPPED, HOME}
    assert all(len(each.reads) == 20 and each.writes for each in cells.values())
    assert [len(cells[cell].further_reads) for cell in (AUTO, HOME)] == [30, 0]
    assert cells[HOME].modelled.copies_by_bytes == 1 < cells[AUTO].modelled.copies_by_bytes
    assert cells[AUTO].modelled.mean_ms < cells[HOME].modelled.mean_ms
    assert figures.mean_ms(cells[HOME]) > figures.wan_ms(cells[HOME]) >= RTT_MS
    assert cells[HOME].usage.wan_bytes > cells[AUTO].usage.wan_bytes
    assert f"| `home` | nearest | {figures.mean_ms(cells[HOME]):,.0f} |" in (out / "report.md").read_text()


def test_missing_public_data_is_explained(tmp_path):
    failed = evaluate("--shared", tmp_path, "--out", tmp_path / "out")
    assert failed.returncode == 1
    assert "--data" in failed.stderr and "Traceback" not in failed.stderr
