"""Jobs on real nodes: selection, snapshots, copies, residency, writing back and bad input."""

import dataclasses
import gc
import weakref
from itertools import pairwise

import networkx as nx
import pytest

import geolayer
from geolayer.cluster.analysis import ALGORITHMS, LAYOUTS, UNREACHED_DEPTH
from geolayer.cluster.items import shard_of
from geolayer.cluster.placement import ItemSet
from geolayer.cluster.policy import Policy, Residency
from geolayer_node.analytics import driver, memory, participant, service
from geolayer_node.analytics.census import Host
from tests.analytics.loading import assert_answers, load_networkx, options_for, random_graph
from tests.support.inprocess import EVERYTHING, Nodes, eventually

GRAPH = random_graph()
ENDLESS = {"layout": "in-place", "labels": ["Random"], "iterations": 10_000}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("nodes"), "alibaba4") as nodes:
        load_networkx(nodes.target, "Random", GRAPH)
        yield nodes


@pytest.fixture
def nodes(cluster):
    epoch = cluster.epoch
    yield cluster
    if cluster.epoch != epoch:
        cluster.place([ItemSet()] * 4)


@pytest.fixture
def db(nodes):
    return nodes.connect()


def analyze_random(db, algorithm, layout="auto", **options):
    return db.analyze(algorithm, layout=layout, labels=["Random"], **options_for(algorithm), **options)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_layout_and_driver_gives_the_plain_answer(nodes, algorithm):
    for position, layout in enumerate(LAYOUTS):
        assert_answers(analyze_random(nodes.connect(position % 4), algorithm, layout), GRAPH)


def test_the_summary_tells_the_layouts_apart(db):
    in_place, central = (analyze_random(db, "pagerank", each).summary for each in ("in-place", "central"))

    assert (len(in_place.sites), in_place.supersteps, in_place.migrated_share) == (4, 4, 0)
    assert (central.sites, central.supersteps) == (["us-east"], 0)
    away = db.query("MATCH (v:Random)-->() RETURN id(v)").rows
    assert central.migrated_share == sum(shard_of(vertex) != 0 for (vertex,) in away) / 1200
    assert central.wan_bytes > central.migrated_share * 1200


def test_explaining_shows_the_choice_and_runs_nothing(db):
    explained = analyze_random(db, "hits", explain=True, write="never")

    assert explained.rows == []
    assert explained.summary.sites == analyze_random(db, "hits").summary.sites
    assert any(len(other.sites) == 4 for other in explained.summary.alternatives)
    assert db.query("MATCH (v:Random) RETURN count(v.never_hub)", consistency="strong").rows[0][0] == 0


def test_labels_and_edge_types_choose_a_subgraph(db):
    db.query(
        "CREATE (a:Town {id: 1})-[:ROAD {km: 2}]->(b:Town {id: 2})-[:ROAD]->(c:City:Town {id: 3}), "
        "(a)-[:RAIL {km: 0.5}]->(c), (a)-[:ROAD {km: 0}]->(:Farm {id: 4})-[:ROAD {km: 0}]->(c), "
        "(a)-[:ROAD]->(a)"
    )

    def distances(source=1, **options):
        return db.analyze("sssp", source=source, weight="km", **options).values["distance"]

    assert distances(labels=["Town"]) == [0, 2, 0.5]
    assert distances(labels=["Town", "City"], edge_types=["ROAD"]) == [0, 2, 3]
    assert distances(labels=["Town", "Farm"], edge_types=["ROAD"]) == [0, 2, 0, 0]
    assert distances(3, labels=["Town"]) == [float("inf"), float("inf"), 0]
    assert distances(3, labels=["Town"], undirected=True) == [0.5, 1, 0]
    assert db.analyze("pagerank", labels=["Town"], undirected=True).summary.edges == 3 * 2 + 1


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_empty_selection_gives_columns_and_no_rows(db, layout):
    for algorithm in ("pagerank", "hits", "lpa", "kcore", "wcc"):
        analysis = db.analyze(algorithm, layout=layout, labels=["Nothing"])

        assert (analysis.columns[0], analysis.rows, analysis.summary.sites) == ("id", [], [])


def test_keys_may_be_text_repeated_or_missing(db):
    db.query(
        "CREATE (:Pet {name: 'Rex', id: 1})-[:KNOWS]->(:Owner {name: 'a:b', id: 1}), "
        "(:Pet {name: '7', id: 'x'}), (:Owner {name: 'Zoë'})"
    )
    labels = ["Pet", "Owner"]

    by_name = db.analyze("wcc", labels=labels, key="name")
    assert by_name.rows == [("7", "7"), ("Rex", "Rex"), ("Zoë", "Zoë"), ("a:b", "Rex")]
    for source in ("7", "a:b"):
        assert dict(db.analyze("bfs", labels=labels, key="name", source=source).rows)[source] == 0

    by_id = db.analyze("wcc", labels=labels)
    assert by_id.columns == ["id", "component", "labels", "vertex"]
    assert by_id.values["id"] == [1, 1, "x", None]
    assert by_id.values["component"] == [by_id.values["vertex"][at] for at in (0, 0, 2, 3)]
    with pytest.raises(geolayer.InvalidInput, match=r"2 vertices .* Label:value, with one of Owner, Pet"):
        db.analyze("bfs", labels=labels, source=1)
    depths = {
        (key, label): depth for key, depth, label, _ in db.analyze("bfs", labels=labels, source="Pet:1").rows
    }
    assert (depths[1, "Pet"], depths[1, "Owner"], depths["x", "Pet"]) == (0, 1, UNREACHED_DEPTH)


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        ("closeness", {}, "Choose from: pagerank"),
        ("wcc", {"layout": "cloud"}, "Choose from: auto"),
        ("wcc", {"labels": "Random"}, r"Expected `array`.*labels"),
        ("wcc", {"labels": [""]}, "'' cannot be a label.*give none to select all vertices"),
        ("wcc", {"labels": ["Random", "Town\r"]}, r"'Town\\r' cannot be a label"),
        ("wcc", {"labels": ["caf\udce9"]}, "cannot be a label"),
        ("wcc", {"edge_types": [""]}, "'' cannot be an edge type.*give none to select all edges"),
        ("wcc", {"colour": 1}, "unknown field `colour`"),
        ("sssp", {}, "needs a source"),
        ("bfs", {"source": "-1"}, "no selected vertex has `id` = '-1'"),
        ("bfs", {"source": "9" * 19}, "no selected vertex"),
        ("bfs", {"source": 10**30}, "source"),
        ("pagerank", {"iterations": 0}, "from 1 to"),
        ("pagerank", {"damping": float("nan")}, "from 0 to 1"),
        ("pagerank", {"write": "id"}, "cannot take the result"),
        ("hits", {"write": "name", "key": "name_hub"}, "cannot take the result"),
        ("pagerank", {"key": ""}, "key"),
        ("pagerank", {"key": '"id"'}, "the key cannot be"),
        ("sssp", {"source": 0, "weight": ""}, "weight"),
        ("sssp", {"source": 0, "weight": "km\r"}, "the weight cannot be"),
    ],
)
def test_bad_options_are_named(db, algorithm, options, message):
    with pytest.raises(geolayer.InvalidInput, match=message):
        db.analyze(algorithm, **{"labels": ["Random"], **options})


@pytest.mark.parametrize("value", ["-0.5", "'far'", "0.0 / 0.0", "true", "date('2020-01-01')", "[1]"])
def test_a_bad_weight_or_key_is_named_with_its_vertex(nodes, db, value):
    made = nodes.connect(2).query(
        f"CREATE (v:Odd {{id: 1, odd: {value}}})-[:E {{w: 1}}]->(v)-[:E {{w: {value}}}]->(v) RETURN id(v)"
    )
    vertex = made.rows[0][0]
    try:
        with pytest.raises(geolayer.InvalidInput, match=f"`w` of an edge of vertex {vertex} is .* from 0 up"):
            db.analyze("sssp", labels=["Odd"], source=1, weight="w")
        if value != "'far'":
            with pytest.raises(
                geolayer.InvalidInput, match=f"`odd` of vertex {vertex} is .* integer or a string"
            ):
                db.analyze("wcc", labels=["Odd"], key="odd")
    finally:
        nodes.connect(2).query("MATCH (v:Odd) DETACH DELETE v", consistency="strong")


@pytest.mark.parametrize("algorithm", ["sssp", "kcore"])
def test_a_job_reads_one_snapshot(nodes, db, monkeypatch, algorithm):
    label, graph = f"Changing_{algorithm}", random_graph(50, 200)
    graph.add_edges_from((0, at % 50) for at in range(1500))  # a list long enough to be chunked
    load_networkx(nodes.target, label, graph)
    snapshot_ts = nodes[0].shard.snapshot_ts()
    db.query(f"MATCH (v:{label}) WHERE v.id IN [1, 2, 3] DETACH DELETE v")
    db.query(
        f"MATCH (v:{label} {{id: 0}}), (w:{label}) SET w.id = w.id + 100 "
        "CREATE (v)-[:EDGE {weight: 0}]->(w)"
    )
    db.query(f"CREATE (:{label} {{id: 999}})")
    monkeypatch.setattr(nodes[0].shard, "snapshot_ts", lambda: snapshot_ts)

    for layout in ("in-place", "central"):
        assert_answers(db.analyze(algorithm, layout=layout, labels=[label], **options_for(algorithm)), graph)


def test_writing_back_keeps_what_changed_since_the_snapshot(nodes, db, monkeypatch):
    load_networkx(nodes.target, "Busy", nx.DiGraph(pairwise(range(4))))
    snapshot_ts = nodes[0].shard.snapshot_ts()
    db.query("MATCH (v:Busy {id: 1}), (w:Busy {id: 2}) DETACH DELETE v SET w.note = 'new'")
    with monkeypatch.context() as patch:
        patch.setattr(nodes[0].shard, "snapshot_ts", lambda: snapshot_ts)
        db.analyze("bfs", labels=["Busy"], source=0, write="hops")

    rows = db.query("MATCH (v:Busy) RETURN v.id, v.hops, v.note ORDER BY v.id").rows
    assert list(map(tuple, rows)) == [(0, 0, None), (2, 2, "new"), (3, 3, None)]


def test_copies_are_used_in_place_of_shipping(nodes, db, monkeypatch):
    # On a busy machine reads look slow, and `central` would move to a DC with fewer copies to read.
    monkeypatch.setattr(driver, "Host", lambda *fields: Host(*fields[:-1], read_seconds=0.0))
    vertices = [vertex for (vertex,) in db.query("MATCH (v:Random) RETURN id(v)").rows]
    some = ItemSet()
    some.add(">EDGE", vertices[::2])
    shipped = analyze_random(db, "sssp", "central").summary

    nodes.place([some] * 4)
    for algorithm in ("sssp", "lpa"):
        for layout in ("auto", "paper", "random"):
            assert_answers(analyze_random(db, algorithm, layout), GRAPH)
    partly = analyze_random(db, "sssp", "central").summary
    nodes.place([EVERYTHING, *[ItemSet()] * 3])
    copied = analyze_random(db, "sssp", "central")

    assert_answers(copied, GRAPH)
    assert (copied.summary.migrated_share, copied.summary.reused_share) == (0, shipped.migrated_share)
    assert 0 < partly.migrated_share < shipped.migrated_share
    assert copied.summary.wan_bytes < partly.wan_bytes < shipped.wan_bytes


def test_a_copy_that_is_planned_but_missing_is_shipped(nodes, db, monkeypatch):
    for node in nodes:
        tables = node.replication.tables
        monkeypatch.setattr(
            tables, "routes", dataclasses.replace(tables.routes, copies_by_dc=[EVERYTHING] * 4)
        )

    analysis = analyze_random(db, "pagerank", "central")

    assert_answers(analysis, GRAPH)
    assert analysis.summary.reused_share == 0


@pytest.mark.parametrize("algorithm", ["hits", "kcore"])
def test_restricted_vertices_are_computed_only_where_they_may_be_stored(nodes, db, monkeypatch, algorithm):
    rules = (Residency("Random", ("beijing",)), Residency("*", ("london",), ("london", "singapore")))
    nodes.place([ItemSet()] * 4, policy=Policy(rules))
    homes = sorted(shard_of(vertex) for (vertex,) in db.query("MATCH (v:Random) RETURN id(v)").rows)
    seen, build = set(), participant.Partition.of

    def watch(site, site_of, edges):
        seen.update((homes[origin], site) for origin in edges.origins.tolist())
        return build(site, site_of, edges)

    monkeypatch.setattr(participant.Partition, "of", watch)
    for layout in LAYOUTS:
        assert_answers(analyze_random(db, algorithm, layout), GRAPH)

    assert {site for home, site in seen if home == 3} == {3}
    assert {site for home, site in seen if home == 1} <= {1, 2}
    assert any(home != site for home, site in seen)


def test_results_go_into_properties(nodes, db):
    graph = nx.DiGraph(pairwise(range(20)))
    nx.set_node_attributes(graph, -1, "hops")
    load_networkx(nodes.target, "Chain", graph)

    written = db.analyze("bfs", labels=["Chain"], source=5, write="hops")
    hits = db.analyze("hits", labels=["Chain"])
    db.analyze("hits", labels=["Chain"], write="score")

    assert written.rows == []
    elsewhere = nodes.connect(3, bookmark=db.bookmark)
    rows = elsewhere.query(
        "MATCH (v:Chain) RETURN v.id, v.score_hub, v.score_authority, v.hops ORDER BY v.id"
    ).rows
    assert [tuple(row[:3]) for row in rows] == hits.rows
    assert [row[3] for row in rows] == [None] * 5 + list(range(15))


def test_an_indexed_property_is_refused_before_any_work(db):
    db.query("CREATE CONSTRAINT on_early FOR (v:Early) REQUIRE v.early_hub IS UNIQUE")
    progress = []

    with pytest.raises(geolayer.InvalidInput, match="early_hub is indexed"):
        db.analyze("hits", labels=["Random"], write="early", on_progress=progress.append)
    db.query("DROP CONSTRAINT on_early")

    assert progress == []


def test_a_write_that_fails_changes_nothing(nodes, db, monkeypatch):
    load_networkx(nodes.target, "Unique", nx.DiGraph([(1, 2), (3, 4), (5, 6)]))
    db.query("CREATE CONSTRAINT on_score FOR (v:Unique) REQUIRE v.score_authority IS UNIQUE")
    monkeypatch.setattr(service, "check_writable", lambda *_: None)  # as if it were indexed during the job

    with pytest.raises(geolayer.InvalidInput, match="score_authority is indexed"):
        db.analyze("hits", labels=["Unique"], write="score")
    db.query("DROP CONSTRAINT on_score")

    assert db.query("MATCH (v:Unique) RETURN count(v.score_hub)", consistency="strong").rows[0][0] == 0


@pytest.fixture
def live_meshes(monkeypatch):
    """Every DC's part of every job that begins from now on, for as long as anything keeps it in memory."""
    meshes, build = weakref.WeakSet(), service.Mesh

    def tracked(*arguments):
        meshes.add(mesh := build(*arguments))
        return mesh

    def count():
        gc.collect()
        return len(meshes)

    monkeypatch.setattr(service, "Mesh", tracked)
    return count


def test_a_cancelled_job_leaves_nothing_in_any_dc(db, live_meshes):
    def interrupt(progress):
        if progress.phase == "computing":
            assert 0 < progress.done < progress.total == 20_000
            assert live_meshes() == 4
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        db.analyze("hits", **ENDLESS, on_progress=interrupt)

    eventually(lambda: live_meshes() == 0, 20)


def test_a_job_ends_at_its_deadline(db, live_meshes):
    with pytest.raises(geolayer.DeadlineExceeded):
        db.analyze("hits", **ENDLESS, timeout=0.5)

    eventually(lambda: live_meshes() == 0, 20)


def test_a_node_that_is_short_of_memory_stops_reading(db, monkeypatch):
    monkeypatch.setattr(memory, "RESERVE_BYTES", 1 << 60)

    with pytest.raises(geolayer.LimitExceeded, match="short of memory"):
        db.analyze("wcc")


def test_a_job_beyond_the_limit_is_refused(nodes, db, monkeypatch):
    def start_another(progress):
        if progress.phase == "computing":
            monkeypatch.setattr(service, "JOBS_MAX", 1)
            nodes.connect(1).analyze("wcc")

    with pytest.raises(geolayer.Overloaded, match="london is already running 1"):
        db.analyze("hits", **ENDLESS, on_progress=start_another)
