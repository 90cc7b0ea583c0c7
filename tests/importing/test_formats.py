"""Each format gives the graph that its files describe."""

import datetime as dt
import decimal
import gzip

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from geolayer.cluster.bulk.from_networkx import networkx_source
from geolayer.errors import InvalidInput, LimitExceeded
from geolayer_cli.importing.accounts import NetworkShape, write_network
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.survey import Locale
from tests.importing.reading import GLOBAL8, drain, read, write


def test_neo4j_headers_with_id_spaces(tmp_path):
    write(
        tmp_path,
        a_csv="personId:ID(Person),name,:LABEL,note:IGNORE\n1,Al,Person;Admin,x\n",
        b_csv=":ID(Film),title,:LABEL\n1,Up,Film\nx1,It,Film\n",
        c_csv=":START_ID(Person),:end_id(FILM),:TYPE,stars:int\n1,1,RATED,5\n1,x1,SAW,\n",
    )
    graph = read([tmp_path])
    assert graph.vertices == [
        (("Person", "Admin"), {"id": 1, "personId": 1, "name": "Al"}),
        (("Film",), {"id": "1", "title": "Up"}),
        (("Film",), {"id": "x1", "title": "It"}),
    ]
    assert graph.edges == [(1, "RATED", "1", {"stars": 5}), (1, "SAW", "x1", {})]
    assert graph.unique_keys == [("Person", "id"), ("Admin", "id"), ("Film", "id")]


def test_a_label_in_two_id_spaces_gets_no_unique_key(tmp_path):
    graph = read(write(tmp_path, a_csv=":ID(A),:LABEL\n1,A;Thing\n", b_csv=":ID(B),:LABEL\n1,B;Thing\n"))
    assert graph.unique_keys == [("A", "id"), ("B", "id")]


def test_neptune_headers(tmp_path):
    graph = read(
        write(
            tmp_path,
            e_csv="~id,~from,~to,~label,w:Double\ne1,007,7,knows,0.5\n",
            v_csv="~id,~label,seen:Date,nick:String(single)\n007,spy,2024-01-31T01:00,J\n7,spy,,\n",
        )
    )
    seen = dt.datetime(2024, 1, 31, 1, tzinfo=dt.UTC)
    assert graph.vertices == [(("spy",), {"id": "007", "seen": seen, "nick": "J"}), (("spy",), {"id": "7"})]
    assert graph.edges == [("007", "knows", "7", {"w": 0.5})]


def test_plain_headers_take_their_meaning_from_names(tmp_path):
    write(
        tmp_path,
        Person_csv="personId,name\n1,Al\n",
        Account_csv="id,iban\n1,DE1\n4613937818241074769,DE2\n",
        owns_csv="Person.id,account_id\n1,4613937818241074769\n",
        AccountPayIntoAccount_csv="fromId,toId\n4613937818241074769,1\n",
    )
    assert read([tmp_path]).edges == [
        (4613937818241074769, "PAY_INTO", 1, {}),
        (1, "OWNS", 4613937818241074769, {}),
    ]


def test_a_table_of_edges_alone_implies_its_vertices(tmp_path):
    graph = read(write(tmp_path, edges_csv="Source,Target,weight\nal,bo,1\nbo,7,2.5\n"))
    assert graph.vertices == [(("Vertex",), {"id": name}) for name in ("al", "bo", "7")]
    assert graph.edges == [("al", "EDGE", "bo", {"weight": 1.0}), ("bo", "EDGE", "7", {"weight": 2.5})]


MAPPING = """
[[vertices]]
file = "a.csv"
label = "Customer"
id = "Customer No"
types = { zip = "string" }
rename = { "Full Name" = "name" }
ignore = ["notes"]

[[vertices]]
file = "b.csv"
label = "Shop"

[[edges]]
file = "c.csv"
type = "PAID"
source = "payer"
target = "payee"
source_label = "Customer"
target_label = "Shop"
"""


def test_a_mapping_settles_what_names_do_not(tmp_path):
    paths = write(
        tmp_path,
        a_csv="customer no,Full Name,zip,notes\n1,Al,10115,x\n",
        b_csv="id\n1\n2\n",
        c_csv="payee,payer\n2,1\n",
        d_csv="from,to\n1,1\n",
        e_csv="id\n1\n",
    )
    with pytest.raises(InvalidInput, match=r"d\.csv, line 1, column 1 .*ids of b or e\?.*mapping"):
        read([paths[1], *paths[3:]])
    write(tmp_path, graph_toml=MAPPING)
    graph = read([tmp_path])
    assert graph.vertices[0] == (("Customer",), {"id": 1, "customer no": 1, "name": "Al", "zip": "10115"})
    assert graph.edges == [(1, "PAID", 2, {})]
    write(tmp_path, graph_toml=MAPPING.replace("source_label", "sorce_label"))
    with pytest.raises(InvalidInput, match=r"graph\.toml: .*sorce_label"):
        read([tmp_path])


def test_parquet_keeps_its_types(tmp_path):
    moment = dt.datetime(2024, 1, 31, 1, 2, 3, 4)
    vertices = {
        "id": pa.array([1, 2], pa.int32()),
        "code": pa.array(["12", ""]).dictionary_encode(),
        "at": pa.array([moment, None], pa.timestamp("ns")),
        "tags": [["a"], []],
    }
    parquet.write_table(pa.table(vertices), tmp_path / "Item.parquet")
    parquet.write_table(
        pa.table({"src": [1], "dst": [2.0], "sum": [decimal.Decimal("1.10")]}), tmp_path / "e.parquet"
    )
    with pytest.raises(InvalidInput, match=r"e\.parquet, row 1, column 3 .*--type sum=string"):
        read([tmp_path])
    graph = read([tmp_path], types={"sum": "string"})
    assert graph.format == "parquet"
    assert [own for _, own in graph.vertices] == [
        {"id": 1, "code": "12", "at": moment, "tags": ["a"]},
        {"id": 2, "code": "", "tags": []},
    ]
    assert graph.edges == [(1, "E", 2, {"sum": "1.10"})]
    with pytest.raises(InvalidInput, match="as Parquet"):
        read(write(tmp_path, cut_parquet=(tmp_path / "e.parquet").read_bytes()[:50]))


def test_the_decimal_mark_of_text_does_not_apply_to_parquets_numbers(tmp_path):
    columns = {"id": [1], "sum": [decimal.Decimal("1.500")], "text": ["1.500"]}
    parquet.write_table(pa.table(columns), tmp_path / "t.parquet")
    graph = read([tmp_path], types={"sum": "float", "text": "float"}, locale=Locale(decimal=","))
    assert (graph.column("sum"), graph.column("text")) == ([1.5], [1500.0])


def test_graphml_as_networkx_writes_it(tmp_path):
    original = nx.MultiDiGraph()
    original.graph["node_default"] = {"colour": "grey"}
    original.add_node("007", colour="red & <blue>", age=0, spy=True)
    original.add_node("7")
    original.add_edges_from([("007", "7", {"weight": 0.5}), ("007", "7", {})])
    nx.write_graphml_xml(original, tmp_path / "g.xml")
    graph = read([tmp_path / "g.xml"])
    assert [own for _, own in graph.vertices] == [
        {"id": "007", "colour": "red & <blue>", "age": 0, "spy": True},
        {"id": "7", "colour": "grey"},
    ]
    assert graph.edges == [("007", "EDGE", "7", {"weight": 0.5}), ("007", "EDGE", "7", {})]


def test_graphml_values_with_tags_inside_or_nothing(tmp_path):
    text = """<graphml><key id="a"><default>usual</default></key><graph>
        <node id="1"><data key="a">x <b>y</b> z</data></node>
        <node id="2"><data key="a"/></node><node id="3"/></graph></graphml>"""
    assert read(write(tmp_path, g_graphml=text)).column("a") == ["x y z", None, "usual"]


def test_graphml_with_labels_edges_first_and_a_declared_encoding(tmp_path):
    text = """<?xml version="1.0" encoding="windows-1251"?><graphml><graph>
        <edge source="1" target="2" label="KNOWS"/>
        <node id="1" labels=":Person:Admin"><data key="name">Тамара</data></node>
        <node id="2"><data key="labelV">Bot</data></node></graph></graphml>"""
    graph = read(write(tmp_path, g_graphml=text.encode("cp1251")))
    assert graph.vertices == [(("Person", "Admin"), {"id": 1, "name": "Тамара"}), (("Bot",), {"id": 2})]
    assert graph.edges == [(1, "KNOWS", 2, {})]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE g [<!ENTITY a "aa">]><graphml/>', "line 1, column .*entities are not supported"),
        ("<html/>", "not a <graphml>"),
        ("<graphml>\n<node id='1'>\n</graphml>", "line 3, column 3: mismatched tag"),
        ("<graphml>" + "<graph>" * 200, "nested over 100 deep"),
        ("<graphml>\n<node/></graphml>", "line 2: the <node> has no id"),
        ("<graphml><node id='1'/>\n<edge source='1' target='x'/></graphml>", "line 2: no vertex .* 'x'"),
        (
            "<graphml><key id='n' attr.type='int'/><node id='1'>\n<data key='n'>x</data></node></graphml>",
            r"line 2, column 1 \(n\): 'x' is not a whole number",
        ),
    ],
)
def test_bad_graphml_gets_its_cause(tmp_path, text, message):
    with pytest.raises(InvalidInput, match=message):
        read(write(tmp_path, g_graphml=text))


@pytest.mark.parametrize(
    "content",
    [
        "# From\tTo\n30\t9223372036854775807\r\n\n-1  30",
        "30,9223372036854775807\n-1,30\n",
        gzip.compress(b"Votes\n% more\n30 9223372036854775807\n-1 30\n", mtime=0),
        "30 9223372036854775807\n-1 30\n".encode("utf-16"),
    ],
)
def test_an_edge_list_however_it_is_saved(tmp_path, content):
    graph = read(write(tmp_path, g_txt=content))
    assert (graph.format, graph.column("id")) == ("snap", [-1, 30, 2**63 - 1])
    assert graph.edges == [(30, "EDGE", 2**63 - 1, {}), (-1, "EDGE", 30, {})]


def test_bad_lines_of_an_edge_list_are_counted_once(tmp_path):
    paths = write(tmp_path, g_txt="1 2 0.5\n1 x 1.0\n3 4\n5 6 1,5\n2 1 2\n")
    with pytest.raises(InvalidInput, match=r"g\.txt, line 3: expected 3 values.*--skip-bad-rows"):
        read(paths)
    graph = read(paths, skip=True)
    assert graph.edges == [(1, "EDGE", 2, {"weight": 0.5}), (2, "EDGE", 1, {"weight": 2.0})]
    assert graph.column("id") == [1, 2]
    assert graph.findings.skipped_by_cause == {"wrong number of cells": 1, "bad cell": 2}


@pytest.mark.parametrize("format", [None, "adjacency"])
def test_neighbours_parted_by_commas_are_not_read_as_one_id(tmp_path, format):
    with pytest.raises(InvalidInput, match="line 2, column 2: '100,300' is not a whole number"):
        read(write(tmp_path, g_txt="100\t200\n200\t100,300\n"), format=format)


@pytest.mark.parametrize(("line", "column"), [("1,,3", 2), (",1,3", 1)])
def test_an_empty_cell_does_not_shift_the_next_into_its_place(tmp_path, line, column):
    with pytest.raises(InvalidInput, match=f"line 3, column {column}"):
        read(write(tmp_path, g_txt=f"1,2,0.5,,\n,,\n{line}\n"), format="snap")


@pytest.mark.parametrize("named", [["g"], ["g.e"], ["g.v", "g.e"], ["."]])
def test_graphalytics_keeps_isolated_vertices(tmp_path, named):
    write(tmp_path, g_v="1\n2\n9", g_e="1 2 0.5\n", g_properties="graph.g.directed = false\n")
    source = read_graph([tmp_path / name for name in named], GLOBAL8)
    graph = drain(source)
    assert (graph.format, graph.column("id"), source.undirected) == ("graphalytics", [1, 2, 9], True)
    assert graph.edges == [(1, "EDGE", 2, {"weight": 0.5})]


@pytest.mark.parametrize(
    ("text", "ids", "pairs"),
    [
        ("1 2 3\n2 5\n4\n", [1, 2, 3, 4, 5], [(1, 2), (1, 3), (2, 5)]),
        ("4\n1 2\n\n0\n\n", [0, 1, 2, 3], [(0, 1), (0, 2), (2, 0)]),  # the count, then a line for each vertex
        ("2\n1 2 3\n3 1\n", [1, 2, 3], [(1, 2), (1, 3), (3, 1)]),  # it only looks like that
    ],
)
def test_adjacency_lists_with_and_without_a_count(tmp_path, text, ids, pairs):
    graph = read(write(tmp_path, g_txt=text))
    assert (graph.format, graph.column("id"), graph.pairs) == ("adjacency", ids, pairs)


def test_a_cut_off_webgraph_file_is_refused(tmp_path):
    (tmp_path / "g.graph-txt").write_text("5\n1\n0\n")
    with pytest.raises(InvalidInput, match="states 5 vertices, but has lines for 2"):
        read([tmp_path])


@pytest.mark.parametrize(
    "ids", [(1, 2, 3), (1, 10**15, -4), ("a", "b", "c")], ids=["dense", "sparse", "text"]
)
def test_duplicates_and_missing_ends(tmp_path, ids):
    a, b, absent = ids
    nodes, edges = write(
        tmp_path, nodes_csv=f"id,n\n{a},1\n{b},2\n{a},3\n", edges_csv=f"from,to\n{a},{b}\n{b},{absent}\n"
    )
    with pytest.raises(
        InvalidInput, match=r"nodes\.csv, line 4, column 1 \(id\): .* already used at .*line 2"
    ):
        read([nodes, edges])
    graph = read([nodes, edges], skip=True)
    assert (graph.column("n"), graph.pairs) == ([1, 2], [(a, b)])
    assert graph.findings.skipped_by_cause == {"duplicate id": 1, "edge to a missing vertex": 1}
    assert "edges.csv, line 3, column 2 (to)" in graph.findings.skipped_examples[1]


def test_an_unprintable_label_and_oversized_properties_are_refused(tmp_path):
    with pytest.raises(InvalidInput, match=r"line 3: 'a\\x1fb' cannot be a label"):
        read(write(tmp_path, t_csv=":ID,:LABEL\n1,a\n2,a\x1fb\n"))
    with pytest.raises(LimitExceeded, match="line 2: the properties take"):
        read(write(tmp_path, t_csv="id,x\n1," + "x" * (9 << 20)))


def test_paths_that_name_no_one_graph(tmp_path):
    with pytest.raises(InvalidInput, match="no such file"):
        read([tmp_path / "absent.csv"])
    write(tmp_path, README_txt="Each row has an id\n")
    with pytest.raises(InvalidInput, match="holds no graph files"):
        read([tmp_path])
    write(tmp_path, a_csv="id\n1\n", b_graphml="<graphml/>")
    with pytest.raises(InvalidInput, match=r"a\.csv is csv and b\.graphml is graphml.*--format"):
        read([tmp_path])
    assert read([tmp_path], format="csv").column("id") == [1]


def test_networkx_attributes():
    original = nx.MultiGraph()
    original.add_node((0, 1), labels=["Cell", "Start"], size=np.float32(0.5), gone=None, shape=np.arange(2))
    original.add_edge((0, 1), "b", type="NEXT", at=np.datetime64("2024-01-31T00:00:00.000001000"))
    original.add_edge((0, 1), "b", seen=np.array(["2024-01-31"], "datetime64[ns]"))
    graph = drain(networkx_source(original, "Node", "LINK"))
    assert graph.vertices == [
        (("Cell", "Start"), {"id": [0, 1], "size": 0.5, "shape": [0, 1]}),
        (("Node",), {"id": "b"}),
    ]
    assert graph.edges == [
        ([0, 1], "NEXT", "b", {"at": dt.datetime(2024, 1, 31, 0, 0, 0, 1)}),
        ([0, 1], "LINK", "b", {"seen": [dt.datetime(2024, 1, 31)]}),
    ]
    original.add_node("c", extra={"a": 1})
    with pytest.raises(InvalidInput, match=r"node 'c': its attribute 'extra' .* not a dict"):
        drain(networkx_source(original, "Node", "LINK"))


def test_the_generator_is_seeded_and_has_the_shape_asked_for(tmp_path):
    def generated(name, seed):
        return write_network(tmp_path / name, GLOBAL8, NetworkShape(2003, 10_000, 0.25, seed))

    first, again, other = (
        [path.read_bytes() for path in generated(*each)] for each in (("a", 1), ("b", 1), ("c", 2))
    )
    assert first == again != other
    graph = read([tmp_path / "a"])
    regions, (sources, targets) = np.array(graph.column("region")), np.array(graph.pairs).T
    assert (len(regions), len(sources), set(regions)) == (2003, 10_000, set(GLOBAL8.names))
    assert (sources != targets).all()
    assert (regions[sources] != regions[targets]).mean() == pytest.approx(0.25, abs=0.02)
    assert np.array(graph.column("hub"))[targets].mean() > 0.1
