"""The commands, against real nodes."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from geolayer_cli.importing.accounts import NetworkShape, write_network
from geolayer_cli.local_cluster import LocalCluster
from tests.importing.reading import write
from tests.importing.stored import counts, homes, scalar
from tests.support.cluster import running_cluster, small_topology
from tests.support.commands import GEOLAYER, run, run_json
from tests.support.inprocess import eventually

ROOT = Path(__file__).resolve().parents[2]
# Loads, and waits to be killed once the nodes have ingested everything.
STALLED_LOADER = """
import sys, threading
from pathlib import Path
from geolayer.cluster.bulk import loader
from geolayer_cli.importing.load import load_files
from geolayer_cli.target import Target
loader._Delivery._publish = lambda self: (print("ingested", flush=True), threading.Event().wait())
load_files(Target.of_folder(Path(sys.argv[1])), [Path(sys.argv[2])])
"""


def test_the_fraud_walk_through(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "examples/fraud/README.md").read_text(), re.DOTALL)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    outputs = []
    try:
        for line in "".join(blocks).splitlines():
            words = [word.replace("/tmp/fraud", str(tmp_path)) for word in shlex.split(line)]
            if words[0] == "geolayer":
                outputs.append(run(*words[1:]))
                continue
            done = subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{line}\n{done.stderr}"
            outputs.append(done.stdout)
    finally:
        LocalCluster(tmp_path / "cluster").stop()
    _, _, loaded, _, far, _, near, exported, _ = outputs
    assert "5,000 vertices and 25,000 edges" in loaded
    assert "5,000 vertices and 25,000 edges" in exported
    assert far.splitlines()[:5] == near.splitlines()[:5]
    assert re.search(r"^5 rings .* [1-9]\d* WAN rounds\nBlocked 1[0-5] more", far, re.MULTILINE), far
    assert re.search(r"^5 rings .* 0 WAN rounds\nBlocked 0 more", near, re.MULTILINE), near


def test_kill_9_of_the_loader_and_of_a_node(tmp_path):
    with running_cluster(tmp_path / "cluster", small_topology("ab"), wan=False) as cluster:
        write_network(tmp_path / "network", cluster.target.topology, NetworkShape(300, 1500))
        arguments = [str(cluster.folder), str(tmp_path / "network")]
        with subprocess.Popen(
            [sys.executable, "-c", STALLED_LOADER, *arguments], stdout=subprocess.PIPE
        ) as stalled:
            try:
                assert stalled.stdout.readline() == b"ingested\n"
                cluster.kill("b")
            finally:
                stalled.kill()
        cluster.start()
        eventually(
            lambda: all("deleted an abandoned load" in cluster.log_file(dc).read_text() for dc in "ab")
        )

        assert run_json("load", "--dir", *arguments)["edges"] == 1500
        command = [*GEOLAYER, "load", "--json", "--dir", *arguments]
        again = subprocess.run(command, capture_output=True, text=True)
        assert (again.returncode, again.stdout) == (1, "")
        assert re.search(r"error: the cluster already has .*Account with id = \d+", again.stderr)
        with cluster.target.connect("b") as db:
            assert counts(db) == (300, 1500)


def test_the_options_reach_the_reader(nodes, tmp_path):
    (tmp_path / "topology.toml").write_text(nodes.topology.to_toml())
    text = "id^sum^day^zip^tags^land\n1^1,234^01/02/2024^123^a/b^Ро\n2^n/a^^^^\n3^x^^^^\n"
    [path] = write(tmp_path, P_csv=text.encode("cp1251"))
    options = (
        "--encoding cp1251 --delimiter ^ --list-delimiter / --decimal comma --date-order mdy --null n/a "
        "--type zip=string --type tags=string[] --type sum=float --skip-bad-rows --home-by land --home Ро=c"
    )
    printed = run("load", "--dir", tmp_path, path, *options.split())
    assert "Loaded 2 vertices" in printed
    assert "Skipped: bad cell 1" in printed
    query = "MATCH (p:P {id: 1}) RETURN [p.sum, p.day.month, p.zip, p.tags]"
    assert scalar(nodes.connect(), query) == [1.234, 1, "123", ["a", "b"]]
    assert homes(nodes, "P")[1] == "c"


def test_the_options_for_bare_edge_lists(nodes, tmp_path):
    (tmp_path / "topology.toml").write_text(nodes.topology.to_toml())
    [path] = write(tmp_path, rated_tsv='1\t1\t"So" so\n')
    options = "--columns userId,movieId,review --bipartite --no-quotes"
    assert "Loaded 2 vertices" in run("load", "--dir", tmp_path, path, *options.split())
    assert (
        scalar(nodes.connect(), "MATCH (:User {id: 1})-[r:RATED]->(:Movie {id: 1}) RETURN r.review")
        == '"So" so'
    )


def test_an_error_spells_out_control_characters(nodes, tmp_path):
    (tmp_path / "topology.toml").write_text(nodes.topology.to_toml())
    [path] = write(tmp_path, Head_csv="id,a\x1b[31mred:int\n1,x\n")
    failed = subprocess.run([*GEOLAYER, "load", "--dir", tmp_path, path], capture_output=True, text=True)
    assert "a\\x1b[31mred" in failed.stderr and "\x1b" not in failed.stderr
