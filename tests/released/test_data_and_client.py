"""What the release stored opens whole, and its client works with today's nodes."""

import json
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import pytest

import geolayer
from geolayer_cli.commands.verify import verify_cluster
from geolayer_cli.local_cluster import LocalCluster
from tests.released.programs.contents import contents
from tests.support.cluster import running_cluster
from tests.support.commands import run_json
from tests.support.inprocess import Nodes, eventually

PAY = "MATCH (p:Person {id: 1}) SET p.paid = coalesce(p.paid, 0) + 1 RETURN p.paid"


@pytest.fixture(scope="module")
def left(release, tmp_path_factory):
    """What the release left behind, and what it said of it."""
    folder = tmp_path_factory.mktemp("left")
    try:
        yield SimpleNamespace(folder=folder, **json.loads(release.run("store_data", folder)))
    finally:
        if (folder / "cluster").exists():
            LocalCluster(folder / "cluster").stop()


@pytest.fixture(scope="module")
def reopened(left):
    """Today's cluster in the release's folder, with what each DC showed before any test wrote to it."""
    with running_cluster(
        left.folder / "cluster", LocalCluster(left.folder / "cluster").target.topology
    ) as cluster:
        shown = {}
        for dc in "ab":
            with cluster.target.connect(dc, bookmark=left.bookmark) as db:
                shown[dc] = contents(db)
        yield SimpleNamespace(
            cluster=cluster, target=cluster.target, at=("--dir", cluster.folder), shown=shown
        )


def assert_indexes_serve(db):
    """A value's hash is stored, so each kind of value must still find its entries."""
    for label, key in ("Person", "seen"), ("Sample", "value"):
        rows = db.query(f"MATCH (v:{label}) WHERE v.{key} IS NOT NULL RETURN id(v), v.{key}").rows
        assert len(rows) >= 15
        seek = f"MATCH (v:{label} {{{key}: $value}}) RETURN id(v)"
        assert "seek" in " ".join(db.query(f"EXPLAIN {seek}", {"value": 0}).stats.plan).lower()
        for vertex, value in rows:
            assert [vertex] in db.query(seek, {"value": value}).rows, value
    for [value] in db.query("MATCH (s:Sample) RETURN s.value"):
        with pytest.raises(geolayer.ConstraintViolation):
            db.query("CREATE (:Sample {value: $value})", {"value": value})


def assert_takes_writes(db):
    before = db.query("MATCH (v) RETURN count(v)").rows[0][0]
    db.query("MATCH (hub:Vertex {id: 0}) CREATE (hub)-[:EDGE]->(:Vertex {id: -1}), (:Person {id: -1})")
    assert db.query("MATCH (v) RETURN count(DISTINCT v)").rows == [[before + 2]]
    assert db.query("MATCH ()-[e]->() RETURN count(e) - count(DISTINCT id(e))").rows == [[0]]


def test_every_dc_shows_all_that_was_acknowledged(left, reopened):
    assert len(left.stored["vertices"]) > 1300 < len(left.stored["edges"])
    for shown in reopened.shown.values():
        late = [vertex for vertex in shown["vertices"] if "'Late'" in vertex]  # which b had not heard of
        assert len(late) == 1
        assert shown == {"vertices": sorted(left.stored["vertices"] + late), "edges": left.stored["edges"]}


def test_the_plan_the_policy_and_the_copies_stand(left, reopened):
    then, now = left.answers["configure"], run_json("configure", *reopened.at)
    assert now["policy"]["residency"] and now["configuration"]["half_life_s"] == 12345
    assert (now["policy"], now["choice"]["strategy"]) == (then["policy"], "full")
    assert now["epoch"] >= then["epoch"] > 0
    with reopened.target.connect("b") as db:
        eventually(lambda: db.query("MATCH (p:Person)-->(q) RETURN p.id, q.id").stats.wan_rounds == 0)
        assert db.query("MATCH (c:Citizen) RETURN c.name").stats.wan_rounds > 0


def test_a_write_from_then_is_not_applied_twice(reopened):
    with reopened.target.connect("b") as db:
        for request_id, paid in ("before the backup", 1), ("after the backup", 2):
            try:
                assert db.query(PAY, request_id=request_id).rows == [[paid]]
            except geolayer.OutcomeUnknown as error:  # b purges the rows in its receipts, as a rule bars it
                assert "applied before" in str(error)
            assert db.resolve(request_id)
        assert db.query("MATCH (p:Person {id: 1}) RETURN p.paid").rows == [[2]]


def test_the_old_data_serves_and_verifies(left, reopened):
    with reopened.target.connect("b") as db:
        assert_indexes_serve(db)
        assert_takes_writes(db)
    findings = verify_cluster(reopened.target, 300)
    assert findings.problems == []
    assert findings.copies >= left.answers["verify"]["copies"] > 1300


def test_the_backup_restores(left, tmp_path):
    for dc in "ab":
        run_json("restore", left.folder / "backup", "--dc", dc, "--data", tmp_path / dc)
    with Nodes(tmp_path, 2) as nodes:
        db = nodes.connect(1)
        assert contents(db) == left.backed_up
        assert db.query(PAY, request_id="before the backup").rows == [[1]]
        assert db.query("MATCH (p:Person {id: 1}) RETURN p.paid").rows == [[1]]
        assert_indexes_serve(db)
        assert_takes_writes(db)
        assert verify_cluster(nodes.target, 300).problems == []


def test_the_releases_client(release, reopened):
    release.run("use_client", *reopened.target.node_addresses)


def missing_fields(then, now, path=""):
    """Where today's document has nothing to show, such as a null, nothing can be compared."""
    if isinstance(then, list) and isinstance(now, list) and then and now:
        return missing_fields(then[0], now[0], path + "[]")
    if not (isinstance(then, dict) and isinstance(now, dict)) or "_by_" in path.rpartition(".")[2]:
        return []
    return [f"{path}.{name}" for name in then.keys() - now.keys()] + [
        each
        for name in then.keys() & now.keys()
        for each in missing_fields(then[name], now[name], f"{path}.{name}")
    ]


def test_commands_print_the_fields_that_they_did(left, reopened, tmp_path):
    (tmp_path / "More.csv").write_text("id\n1\n")
    arguments = {
        "load": [tmp_path / "More.csv"],
        "rebalance": ["--strategy", "full", "--no-validate"],
        "backup": ["--out", tmp_path / "backup"],
        "query": ["--at", "a", "RETURN 1"],
    }
    for name, then in left.answers.items():
        assert missing_fields(then, run_json(name, *reopened.at, *arguments.get(name, ())), name) == []


def test_the_dashboards_routes(reopened):
    address, opener = reopened.cluster.settings.dashboard_address, build_opener(ProxyHandler({}))
    for route in "/", "/metrics", "/api/page", "/api/vertex?label=Person&key=id&value=1":
        with opener.open(f"http://{address}{route}") as reply:
            assert reply.read()
