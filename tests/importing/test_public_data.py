"""Public data sets load with their published counts. Other answers come from the files themselves."""

import csv
import datetime as dt
import gzip
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.homes import HomeOptions
from geolayer.cluster.bulk.intake import Intake
from geolayer.errors import InvalidInput
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.geography import dc_of_country
from geolayer_cli.importing.load import load_files, load_graph
from tests.importing.reading import GLOBAL8
from tests.importing.stored import counts, homes, scalar
from tests.support.inprocess import Nodes


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file, delimiter="|"))[1:]


def grouped(db, query):
    return dict(db.query(query, timeout=300).rows)


def test_air_routes_csv(nodes, shared):
    load_files(nodes.target, [shared / "data/air-routes"], "csv")
    db = nodes.connect(2)
    assert grouped(db, "MATCH (v) RETURN labels(v)[0], count(*)") == {
        "airport": 3504, "country": 237, "continent": 7, "version": 1
    }  # fmt: skip
    assert grouped(db, "MATCH ()-[e]->() RETURN type(e), count(*)") == {"route": 50637, "contains": 7008}
    route = scalar(db, "MATCH (a:airport {id: 1})-[r]->({code: 'AUS'}) RETURN [a.code, r.dist]")
    assert route == ["ATL", 809]


def test_air_routes_graphml(nodes, shared):
    path = shared / "data/air-routes/air-routes-small-latest.graphml"
    load_files(nodes.target, [path])
    db, text = nodes.connect(1), path.read_text("utf-8")
    assert counts(db) == (text.count("<node "), text.count("<edge "))
    airport = scalar(db, "MATCH (a:airport {id: 1}) RETURN [a.code, a.runways, a.lat]")
    assert airport == ["ATL", 5, 33.6366996765137]


def test_finbench_transfers_from_blocked_to_unblocked_accounts(nodes, shared):
    folder = shared / "data/finbench/snapshot"
    # 173 accounts are owned by people and companies that only the incremental files add.
    with pytest.raises(InvalidInput, match=r"CompanyOwnAccount\.csv, line 1364, column 1"):
        load_files(
            nodes.target, [folder / f"{name}.csv" for name in ("Account", "Company", "CompanyOwnAccount")]
        )
    report = load_graph(
        nodes.target, read_graph([folder], nodes.topology), findings=Findings(skip_bad_rows=True)
    )
    assert report.skipped_by_cause == {"edge to a missing vertex": 173}
    db = nodes.connect(1)
    assert (report.vertices_by_label["Account"], report.edges_by_type["TRANSFER"]) == (6200, 37861)
    assert scalar(db, "MATCH (a:Account) RETURN count(a)") == 6200
    assert sum(counts(db)) == sum(len(rows_of(path)) for path in folder.iterdir()) - 173

    start, end = dt.datetime(2020, 6, 1), dt.datetime(2022, 1, 1)
    blocked = {row[0]: row[2] == "true" for row in rows_of(folder / "Account.csv")}
    expected = Counter(
        (int(payer), int(payee), float(amount))
        for payer, payee, amount, time in rows_of(folder / "AccountTransferAccount.csv")
        if blocked[payer] and not blocked[payee] and start <= dt.datetime.fromisoformat(time) < end
    )
    rows = db.query(
        """MATCH (a:Account {isBlocked: true})-[t:TRANSFER]->(b:Account {isBlocked: false})
           WHERE localdatetime('2020-06-01T00:00') <= t.createTime < localdatetime('2022-01-01T00:00')
           RETURN a.id, b.id, t.amount"""
    ).rows
    assert Counter(map(tuple, rows)) == expected
    assert len(expected) > 100


def test_cnr_2000(nodes, shared):
    folder = shared / "data/web-cnr-2000"
    report = load_graph(nodes.target, read_graph([folder], nodes.topology), homes=HomeOptions("hash"))
    graph, db = nodes.graph(0), nodes.connect(1)
    assert (report.format, graph.count("Vertex"), report.edges) == ("adjacency", 325_557, 3_216_152)
    lines = gzip.decompress((folder / "cnr-2000.graph-txt.gz").read_bytes()).split(b"\n")[1:]
    sample = list(range(0, 325_557, 97))
    rows = db.query(
        "UNWIND $ids AS id MATCH (a:Vertex {id: id})-->(b) RETURN a.id, b.id", {"ids": sample}
    ).rows
    assert sorted(map(tuple, rows)) == sorted((a, int(b)) for a in sample for b in lines[a].split())


def test_snb_tiny_schema_and_homes(tmp_path, shared):
    folder = shared / "data/snb-tiny"
    with Nodes(tmp_path, "alibaba4") as nodes:
        load_files(nodes.target, [folder])
        db = nodes.connect(3)
        tables = (folder / "vanilla").rglob("*.csv")
        assert sum(counts(db)) == sum(len(path.read_bytes().splitlines()) - 1 for path in tables)
        assert {tuple(labels) for [labels] in db.query("MATCH (v) RETURN DISTINCT labels(v)").rows} == {
            *((label,) for label in ("Person", "Forum", "Tag", "TagClass")),
            *((label, "Message") for label in ("Post", "Comment")),
            *((label, "Place") for label in ("City", "Country", "Continent")),
            *((label, "Organisation") for label in ("Company", "University")),
        }
        person = scalar(db, "MATCH (p:Person {id: 8796093022220}) RETURN p").properties
        assert (person["speaks"], person["birthday"], len(person["email"])) == (["es", "en"], 558921600000, 2)
        assert scalar(db, "MATCH (m:Message {id: 343597383680}) RETURN [m.content, m.length]") == [None, 0]

        home = {label: homes(nodes, label) for label in ("Person", "Message", "Forum", "Tag")}
        countries = grouped(
            db, "MATCH (p:Person)-[:IS_LOCATED_IN]->()-[:IS_PART_OF]->(c) RETURN p.id, c.name"
        )
        assert home["Person"] == {p: dc_of_country(name, nodes.topology) for p, name in countries.items()}
        for label, edge_type in ("Message", "HAS_CREATOR"), ("Forum", "HAS_MODERATOR"):
            owners = grouped(db, f"MATCH (x:{label})-[:{edge_type}]->(p) RETURN x.id, p.id")
            assert home[label] == {owned: home["Person"][owner] for owned, owner in owners.items()}
        assert list(Counter(home["Tag"].values()).values()) == pytest.approx([16080 / 4] * 4, rel=0.1)


def test_snb_sf01(shared):
    """Only read: tests/cypher/test_snb.py stores it, and checks the answers of queries on it."""
    folder = shared / "data/snb-sf0.1"
    source, by_label, by_type = read_graph([folder], GLOBAL8), Counter(), Counter()

    def counted(batches):
        for batch in batches:
            by_type[batch.types[0]] += len(batch.sources)
            yield batch

    with closing(Intake(Findings())) as intake:
        intake.read_vertices(
            source.vertices(Findings()), lambda batch: np.zeros(len(batch.names), np.int8), int
        )
        intake.read_edges(counted(source.edges(Findings())), int)
    for labels, count in zip(intake.label_sets, np.bincount(intake.label_codes), strict=True):
        by_label.update(dict.fromkeys(labels, count))
    published = {
        "Person": 1528,
        "Forum": 13750,
        "Post": 135701,
        "Comment": 151043,
        "Tag": 16080,
        "Place": 1460,
    }
    assert {label: by_label[label] for label in published} == published
    assert (by_type["KNOWS"], by_type["HAS_MEMBER"]) == (14073, 123268)
    lines = sum(len(path.read_bytes().splitlines()) - 1 for path in folder.rglob("*.csv"))
    assert intake.vertex_count + intake.edge_count == lines
