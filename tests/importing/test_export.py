"""What is exported loads back as the same graph, with the same homes and schema."""

import datetime as dt
import math
from zoneinfo import ZoneInfo

import pytest

from geolayer.errors import InvalidInput, Unavailable
from geolayer.values import Duration, with_nanosecond
from geolayer_cli.exporting.export import export_graph
from geolayer_cli.importing.accounts import NetworkShape, write_network
from geolayer_cli.importing.load import load_files
from tests.importing.stored import contents, counts
from tests.support.inprocess import Nodes

MOMENT = dt.datetime(2024, 10, 27, 2, 30, 0, 7)
VALUES = [
    *(True, 0, -(2**63), 1.0, -0.0, 1.234, 1e-300, 1.5e300, math.inf, math.nan),
    *("", " a ", "007", "a\r\nb", "a\nb", 'x,"y";\\', "e\u0301", "null", "\ufeff\0😀", "1/2/2024"),
    *(MOMENT.date(), dt.date(1, 1, 1), MOMENT, MOMENT.time(), MOMENT.replace(tzinfo=dt.UTC).timetz()),
    *(MOMENT.replace(tzinfo=zone, fold=fold) for zone, fold in ((dt.UTC, 0), (ZoneInfo("Europe/Berlin"), 1))),
    *(Duration(), Duration(-14, 3, 4_500_001)),
    *(with_nanosecond(MOMENT, 5), with_nanosecond(MOMENT.time(), 999), Duration(0, 0, -5, 1)),
    *(with_nanosecond(MOMENT.replace(tzinfo=ZoneInfo("Asia/Tokyo")), 1), b"", b"\0\xff;"),
    *([], [1, 2], [0.5], ["a", "b c"], ["a;b"], [""], [1, "a"], [MOMENT.date()], [True]),
]
KEYS = ["a b", " a", "a:int", "~id", ":ID", "a,b", "a\nb", "#0", "ID", "id", "É"]


def create_awkward_graph(transaction):
    alone = {f"p{number}": value for number, value in enumerate(VALUES)}
    first = transaction.create_vertex(["B", "A"], {"name": "alone", **alone})
    previous = transaction.create_vertex([], {"name": "keys", **dict.fromkeys(KEYS, 1)})
    transaction.create_edge(first, " odd, type", first, alone)
    for number, value in enumerate(VALUES):
        labels = [["../up;down "], ["a"], ["A"]][number % 3]
        vertex = transaction.create_vertex(labels, {"name": str(number), "mixed": value})
        transaction.create_edge(previous, "NEXT", vertex, {"mixed": value} if number % 2 else {})
        transaction.create_edge(previous, "NEXT", vertex, {})
        previous = vertex


def test_awkward_values_names_and_the_schema_load_back_the_same(nodes, tmp_path):
    load_files(nodes.target, write_network(tmp_path / "network", nodes.topology, NetworkShape(50, 3000)))
    nodes.transact(1, create_awkward_graph)
    db = nodes.connect(1)
    db.query("CREATE INDEX by_region FOR (a:Account) ON (a.region)")
    db.query("MATCH (a:Account {id: 7}) DETACH DELETE a")
    original = contents(db, "name")
    report = export_graph(nodes.target, tmp_path / "out")
    assert (report.vertices, report.edges) == (len(original[0]), original[1].total())
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(report.files)
    with Nodes(tmp_path / "second", 3) as second:
        load_files(second.target, [tmp_path / "out"])
        assert contents(second.connect(), "name") == original
        assert second.graph(0).schema() == nodes.graph(0).schema()


def test_a_graph_with_only_a_schema(nodes, tmp_path):
    db = nodes.connect()
    db.query("CREATE INDEX by_name FOR (p:P) ON (p.name)")
    schema = nodes.graph(0).schema()
    assert export_graph(nodes.target, tmp_path / "out").files == ["graph.toml"]
    db.query("DROP INDEX by_name")
    assert load_files(nodes.target, [tmp_path / "out"]).vertices == 0
    assert nodes.graph(0).schema() == schema


def test_a_failed_export_leaves_no_files_and_overwrites_none(nodes, tmp_path):
    with pytest.raises(InvalidInput, match="not an empty folder"):
        export_graph(nodes.target, tmp_path)
    nodes.stop(2)
    with pytest.raises(Unavailable):
        export_graph(nodes.target, tmp_path / "out")
    assert not any((tmp_path / "out").iterdir())


def test_an_export_is_one_cut_of_a_changing_graph(nodes, tmp_path):
    load_files(nodes.target, write_network(tmp_path / "network", nodes.topology, NetworkShape(30, 200)))
    db = nodes.connect()
    report = export_graph(nodes.target, tmp_path / "out", lambda *_: db.query("MATCH (a) DETACH DELETE a"))
    assert (report.vertices, report.edges) == (30, 200)
    assert counts(db) == (0, 0)
