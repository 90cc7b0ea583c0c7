"""Loads into real nodes: what is stored, where, and what a later statement can do with it."""

import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pytest

from geolayer.cluster.bulk import homes as home_module
from geolayer.cluster.bulk import loader, parts, spill
from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.homes import HomeOptions
from geolayer.cluster.placement import ItemSet
from geolayer.cluster.policy import HomeRule, Policy
from geolayer.cluster.topology import DataCentre, Topology, load_topology
from geolayer.errors import ConstraintViolation, InvalidInput, LimitExceeded
from geolayer_cli.commands.verify import verify_cluster
from geolayer_cli.importing import tables
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.geography import dc_of_country
from geolayer_cli.importing.load import load_files, load_graph
from geolayer_node.transactions import transaction
from geolayer_node.transactions.builds import Builds
from tests.importing.reading import write
from tests.importing.stored import counts, homes, scalar
from tests.support.inprocess import EVERYTHING, eventually


def load(nodes, paths, **options):
    return load_graph(nodes.target, read_graph(paths, nodes.topology), **options)


@pytest.fixture
def small_pieces(monkeypatch):
    """Many blocks, spills and parts from little data."""
    monkeypatch.setattr(tables, "BLOCK_CHARACTERS", 2000)
    monkeypatch.setattr(spill, "MERGED_BYTES", 5000)
    monkeypatch.setattr(parts, "PART_BYTES", 20_000)


def random_edges(count, seed):
    """With loops, repeats and a hub whose lists need several chunks."""
    rng = random.Random(seed)
    ends = [0] * 150 + list(range(200))
    return [
        (rng.choice(ends), rng.choice("AB"), rng.choice(ends), rng.choice([None, 0, 1])) for _ in range(count)
    ]


def edge_file(folder, edges):
    rows = "".join(f"{a},{kind},{b},{'' if w is None else w}\n" for a, kind, b, w in edges)
    return write(folder, e_csv=":START_ID,:TYPE,:END_ID,w:int\n" + rows)


def stored_edges(db, pattern):
    rows = db.query(f"MATCH {pattern} RETURN a.id, type(e), b.id, e.w, id(e)").rows
    assert len({row[4] for row in rows}) == len(rows)
    return {edge_id: tuple(edge) for *edge, edge_id in rows}


@pytest.mark.parametrize("undirected", [False, True])
def test_both_halves_of_every_edge_are_stored(nodes, tmp_path, small_pieces, undirected):
    edges = random_edges(6000, seed=1)
    report = load(nodes, edge_file(tmp_path, edges), undirected=undirected)
    expected = Counter({*edges, *((b, kind, a, w) for a, kind, b, w in edges)} if undirected else edges)
    forwards = stored_edges(nodes.connect(1), "(a) WITH a MATCH (a)-[e]->(b)")
    assert Counter(forwards.values()) == expected
    assert stored_edges(nodes.connect(2), "(b) WITH b MATCH (b)<-[e]-(a)") == forwards
    assert (report.vertices, report.edges) == (200, expected.total())
    assert report.edges_by_type == Counter(kind for _, kind, _, _ in expected.elements())


def test_loaded_data_takes_writes_and_survives_a_restart(nodes, tmp_path):
    edges = random_edges(6000, seed=2)
    nodes.place([EVERYTHING, ItemSet(), EVERYTHING])
    load(nodes, edge_file(tmp_path, edges))
    db = nodes.connect(0)
    with pytest.raises(ConstraintViolation):
        db.query("CREATE (:Vertex {id: 7})")
    db.query("MATCH (v:Vertex {id: 7}) DETACH DELETE v")
    db.query("MATCH (hub:Vertex {id: 0}) CREATE (hub)-[:A]->(:Vertex {id: 7})")
    expected = 200, 1 + sum(7 not in (a, b) for a, _, b, _ in edges)
    assert counts(db) == expected
    for shard in range(3):
        nodes.stop(shard)
        nodes.start(shard)
    assert counts(nodes.connect(1, bookmark=db.bookmark)) == expected


def test_a_load_joins_the_schema_and_the_vertices_that_are_there(nodes, tmp_path):
    db = nodes.connect()
    db.query("CREATE INDEX by_name FOR (p:Person) ON (p.name)")
    db.query("CREATE (:Person {id: 1, name: 'Al'})")
    with pytest.raises(ConstraintViolation, match="Person"):
        load(nodes, write(tmp_path, Person_csv="id,name\n1,Al\n"))
    load(nodes, write(tmp_path, Person_csv="id,name\n2,Al\n3,Bo\n4,\n"))
    [found] = nodes.graph(1).seek("Person", "name", ["Al"])
    assert sorted(nodes.graph(1).column(found, "id")) == [1, 2]
    with pytest.raises(ConstraintViolation):
        db.query("CREATE (:Person {id: 1})")
    db.query("DROP INDEX by_name")


def test_one_instant_in_two_zones_is_two_values_of_a_unique_key(nodes, tmp_path):
    db = nodes.connect()
    db.query("CREATE CONSTRAINT FOR (e:Event) REQUIRE e.at IS UNIQUE")
    load(nodes, write(tmp_path, Event_csv="id,at\n1,2024-01-01T12:00Z\n2,2024-01-01T13:00+01:00\n"))
    load(nodes, write(tmp_path, Event_csv="id,at\n3,2024-01-01T14:00+02:00\n4,2025-01-01T00:00Z\n"))
    with pytest.raises(ConstraintViolation):
        load(nodes, write(tmp_path, Event_csv="id,at\n5,2024-01-01T13:00+01:00\n"))
    assert (
        scalar(nodes.connect(), "MATCH (e:Event {at: datetime('2024-01-01T14:00+02:00')}) RETURN e.id") == 3
    )
    assert (counts(nodes.connect()), verify_cluster(nodes.target, 300).problems) == ((4, 0), [])


def test_a_load_and_verify_while_an_index_is_being_built(nodes, tmp_path, monkeypatch):
    monkeypatch.setattr(transaction, "INLINE_BUILD_ENTRIES_MAX", 0)
    load(nodes, write(tmp_path, P_csv="id,name\n1,Al\n2,Bo\n"))
    may_build, see_through = threading.Event(), Builds._see_through
    monkeypatch.setattr(Builds, "_see_through", lambda *each: may_build.is_set() and see_through(*each))
    with ThreadPoolExecutor(1) as pool:
        created = pool.submit(nodes.connect().query, "CREATE INDEX FOR (p:P) ON (p.name)", timeout=300)
        try:
            eventually(lambda: all(nodes.graph(shard).schema().builds for shard in range(3)))
            load(nodes, write(tmp_path, P_csv="id,name\n3,Al\n"))
            assert verify_cluster(nodes.target, 300).problems == []
        finally:
            may_build.set()
        created.result()
    nodes.settle()
    assert len(nodes.graph(1).seek("P", "name", ["Al"])[0]) == 2
    assert verify_cluster(nodes.target, 300).problems == []


PEOPLE = "id,country,tier,:HOME\n1,DE,gold,a\n2,de,,a\n3,FR,,B\n4,,,c\n"


def test_rules_then_the_property_then_the_column_choose_homes(nodes, tmp_path):
    nodes.place(
        [ItemSet()] * 3, policy=Policy(home=(HomeRule("P", property="tier", dc_by_value={"gold": "b"}),))
    )
    report = load(nodes, write(tmp_path, P_csv=PEOPLE), homes=HomeOptions("auto", "country", {"DE": "c"}))
    assert homes(nodes, "P") == {1: "b", 2: "c", 3: "b", 4: "c"}
    assert report.vertices_by_dc == {"a": 0, "b": 2, "c": 2}


def test_homes_that_cannot_be_followed(nodes, tmp_path):
    paths = write(tmp_path, P_csv=PEOPLE.replace(",B", ",mars"))
    for options, message in [
        (HomeOptions(), r"line 4, column 4 \(:HOME\): the home 'mars' is none of a, b, c"),
        (HomeOptions("hash", "land"), "no vertex has the property 'land'"),
        (HomeOptions("hash", "country", {"DE": "x"}), "no DC named 'x'"),
    ]:
        with pytest.raises(InvalidInput, match=message):
            load(nodes, paths, homes=options)
    assert load(nodes, paths, homes=HomeOptions("hash")).vertices == 4


@pytest.mark.parametrize(
    ("method", "sample", "cut_shares"),
    [("auto", 10**6, (0, 0.01)), ("auto", 1500, (0, 0.02)), ("hash", 0, (0.5, 0.8))],
)
def test_partitioning_keeps_communities_together(nodes, monkeypatch, method, sample, cut_shares):
    monkeypatch.setattr(home_module, "PARTITIONED_EDGES_MAX", sample)
    graph = nx.connected_caveman_graph(3, 50)
    report = nodes.connect().load(graph, homes=method)
    home = homes(nodes, "Vertex")
    assert cut_shares[0] <= sum(home[a] != home[b] for a, b in graph.edges) / report.edges <= cut_shares[1]
    assert min(report.vertices_by_dc.values()) > 30


def test_countries_go_to_the_nearest_dc():
    topology = load_topology("global8")
    nearest = {"Japan": "seoul", "Chile": "queretaro", "Poland": "frankfurt", "New_Zealand": "sydney"}
    assert {country: dc_of_country(country, topology) for country in nearest} == nearest
    one_located = (DataCentre("x", latitude=35, longitude=139), DataCentre("y"))
    mixed = Topology(topology.prices, one_located, (), None)
    countries = ("Japan", "Chile", "Poland", "Peru", "Chad")
    assert {dc_of_country(country, mixed) for country in countries} == {"x", "y"}


def test_a_networkx_graph_from_the_client(nodes):
    graph, db = nx.les_miserables_graph(), nodes.connect(1)
    report = db.load(graph, label="Character", edge_type="MEETS", undirected=True)
    assert (report.vertices_by_label, report.edges_by_type) == ({"Character": 77}, {"MEETS": 2 * 254})
    rows = db.query("MATCH (:Character {id: 'Valjean'})-[e]->(c) RETURN c.id, e.weight").rows
    assert dict(rows) == {name: edge["weight"] for name, edge in graph["Valjean"].items()}
    with pytest.raises(InvalidInput, match="not a NetworkX graph"):
        db.load("graph.csv")


def test_skipped_rows_are_left_out_and_counted(nodes, tmp_path):
    paths = write(tmp_path, P_csv="id,n:int\n1,1\n1,2\n2,x\n3,3\n", E_csv="from,to\n1,2\n1,3\n")
    report = load(nodes, paths, findings=Findings(skip_bad_rows=True))
    assert report.skipped_by_cause == {"bad cell": 1, "duplicate id": 1, "edge to a missing vertex": 1}
    assert counts(nodes.connect()) == (2, 1)
    assert scalar(nodes.connect(), "MATCH (a)-->(b) RETURN [a.n, b.n]") == [1, 3]


def test_an_empty_graph_and_one_past_the_limits_are_refused(nodes, tmp_path, monkeypatch):
    with pytest.raises(InvalidInput, match="no vertices"):
        load_files(nodes.target, write(tmp_path, P_csv="id,name\n"))
    monkeypatch.setattr(loader, "ROOT_ENTRIES_MAX", 1000)
    with pytest.raises(LimitExceeded, match="b would get 1,002 entries"):
        load_files(
            nodes.target, write(tmp_path, P_csv="id,:HOME\n" + "".join(f"{n},b\n" for n in range(334)))
        )
    monkeypatch.setattr(parts, "VERTEX_BYTES_MAX", 10_000)
    with pytest.raises(LimitExceeded, match="this vertex's edges"):
        load_files(nodes.target, edge_file(tmp_path, random_edges(1000, seed=3)))
