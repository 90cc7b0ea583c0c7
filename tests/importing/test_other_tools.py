"""Files as other tools write them load as those tools mean them, or get a note or a refusal that says why."""

import bz2
import datetime as dt
import re

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
from pyarrow import parquet

from geolayer.cluster.bulk.properties import storable
from geolayer.errors import InvalidInput, LimitExceeded
from geolayer.values import Duration, with_nanosecond
from geolayer_cli.importing.tables import TextOptions
from tests.importing.reading import read, write

RATINGS = "userId,movieId,rating\n1,1,4.0\n1,2,3.5\n2,1,5.0\n"


def named(graph):
    return [(labels[0], properties["id"]) for labels, properties in graph.vertices]


def test_ends_with_different_names_get_a_note_and_can_be_kept_apart(tmp_path):
    paths = write(tmp_path, ratings_csv=RATINGS)
    assert re.search("userId to movieId, which share one id space.*--bipartite", read(paths).notes)
    mapping = '[[edges]]\nfile = "ratings.csv"\nsource_label = "User"\ntarget_label = "Movie"'
    for graph in read(paths, bipartite=True), read(write(tmp_path, m_toml=mapping)):
        assert named(graph) == [("User", 1), ("User", 2), ("Movie", 1), ("Movie", 2)]
        assert graph.unique_keys == [("User", "id"), ("Movie", "id")]
        assert "id space" not in graph.notes
    paths += write(tmp_path, users_csv="id\n1\n2\n")
    assert "load a table of each" in read(paths).notes
    with pytest.raises(InvalidInput, match=r"users\.csv has vertices"):
        read(paths, bipartite=True)


@pytest.mark.parametrize(
    "header", ["from,to", "person1_id,person2_id", "from_user_id,to_user_id", "node_1,node_2"]
)
def test_ends_that_name_the_same_thing_need_no_note(tmp_path, header):
    graph = read(write(tmp_path, edges_csv=f"{header}\n1,2\n2,3\n"))
    assert (graph.pairs, graph.notes) == ([(1, 2), (2, 3)], "")


def test_matrix_market_as_scipy_writes_it(tmp_path):
    def loaded(rows, **options):
        scipy.io.mmwrite(tmp_path / "m.mtx", scipy.sparse.coo_array(rows), **options)
        return read([tmp_path])

    graph = loaded([[0, 0.5, 0, 0], [0, 0, 1.5, 0], [0] * 4, [0] * 4])
    assert (graph.format, graph.column("id"), graph.undirected) == ("mtx", [1, 2, 3, 4], False)
    assert graph.edges == [(1, "EDGE", 2, {"weight": 0.5}), (2, "EDGE", 3, {"weight": 1.5})]
    assert read([tmp_path / "m.mtx"], format="snap").edges == graph.edges
    graph = loaded([[0, 1], [1, 0]], field="pattern", symmetry="symmetric")
    assert (graph.edges, graph.undirected) == ([(2, "EDGE", 1, {})], True)
    graph = loaded([[7, 0]])
    assert (named(graph), graph.pairs) == ([("Row", 1), ("Column", 1), ("Column", 2)], [(1, 1)])


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("array real general\n1 1\n0.5\n", "is Matrix Market's 'matrix array real general'"),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 1\n", "general or symmetric"),
        ("coordinate pattern general\n3 3 2\n1 2\n", "line 2: it states 2 entries, and 1 follow"),
        ("coordinate pattern general\n3 3 1\n1 4\n", "line 3, column 2: no vertex .* 4"),
        ("coordinate pattern general\n1 2\n", "line 2: .*numbers of rows, columns and entries"),
        ("coordinate pattern general\n", "numbers of rows, columns and entries"),
        ("coordinate pattern general\n99999999999 1 0\n", "at most 50,000,000 rows"),
    ],
)
def test_a_matrix_that_cannot_be_loaded_gets_its_cause(tmp_path, rest, message):
    with pytest.raises((InvalidInput, LimitExceeded), match=message):
        read(write(tmp_path, m_txt="%%MatrixMarket matrix " + rest))


def test_a_first_line_that_may_be_counts_gets_a_note(tmp_path):
    assert "line 1 was read as an edge" in read(write(tmp_path, g_txt="4 3\n1 2\n2 3\n3 4\n")).notes
    assert read(write(tmp_path, g_txt="4 1\n1 2\n2 3\n3 4\n")).notes == ""


def test_konects_sides_count_separately(tmp_path):
    graph = read(write(tmp_path, out_bip="% bip unweighted\n% 3 2 2\n1 1\n1 2\n2 1\n"))
    assert named(graph) == [("Source", 1), ("Source", 2), ("Target", 1), ("Target", 2)]
    assert graph.pairs == [(1, 1), (1, 2), (2, 1)]


@pytest.mark.parametrize(
    "content",
    [
        "% sym unweighted\n1 2\n2 3\n",
        "# Undirected graph: ca.txt\n1 2\n2 3\n",
        "Source,Target,Type\n1,2,Undirected\n",
        '<graphml><node id="1"/><edge source="1" target="1" directed="false"/></graphml>',
    ],
)
def test_a_file_that_says_it_is_undirected_gets_a_note(tmp_path, content):
    assert "is undirected" in read(write(tmp_path, g_txt=content)).notes


@pytest.mark.parametrize(
    ("things", "thing"),
    [("cities", "city"), ("Categories", "category"), ("addresses", "address"), ("people", "person")],
)
def test_a_table_is_named_after_its_ids_in_any_plural(tmp_path, things, thing):
    tables = {f"{things}_csv": f"{thing}ID,name,countryID\n1,Oslo,1\n2,Lund,1\n"}
    write(tmp_path, **tables, countries_csv="id\n1\n9\n", near_csv=f"{thing}_id,country_id\n2,9\n")
    graph = read([tmp_path])
    assert ((things,), {"id": 1, f"{thing}ID": 1, "name": "Oslo", "countryID": 1}) in graph.vertices
    assert graph.edges == [(2, "NEAR", 9, {})]


def test_yeds_captions_become_labels(tmp_path):
    text = """<graphml xmlns:y="http://www.yworks.com/xml/graphml"><key id="d" yfiles.type="nodegraphics"/>
        <key id="own" attr.name="label"/><graph>
        <node id="a"><data key="d"><y:ShapeNode><y:NodeLabel/><y:NodeLabel>Ann<y:LabelModel>
          </y:LabelModel></y:NodeLabel></y:ShapeNode></data></node>
        <node id="b"><data key="own">Bo</data><data key="d"><y:NodeLabel>drawn</y:NodeLabel></data></node>
        <node id="c"><data key="d"><y:ShapeNode/></data></node>
        <edge source="a" target="b"><data key="d"><y:EdgeLabel>manages</y:EdgeLabel></data></edge>
        </graph></graphml>"""
    graph = read(write(tmp_path, g_graphml=text))
    assert graph.column("label") == ["Ann", "Bo", None]
    assert graph.edges == [("a", "EDGE", "b", {"label": "manages"})]
    assert "yEd" in graph.notes


@pytest.mark.parametrize(
    "content",
    [
        "9001,1,2,250\n9002,1,3,75\n9003,2,3,10\n",
        "9001,1,2,250\n9002,1,3,\n9003,2,3,10\n",
        "% asym positive\n1 2 1 1082040961\n3 4 1 1082155839\n5 6 1\n",
        "1\t2\n2\t\n3\t1\n4\t1\n",
        "1\t2\t5\n2\t3\t\n3\t1\t7\n",
        "7\n1 2\n1 3\n",
    ],
)
def test_a_table_of_numbers_is_not_guessed_to_be_adjacency_lists(tmp_path, content):
    paths = write(tmp_path, g_txt=content)
    with pytest.raises(InvalidInput, match=r"expected [23] values.*--columns.*--format adjacency"):
        read(paths)
    assert read(paths, format="adjacency").format == "adjacency"


def test_lists_of_one_length_are_adjacency_lists_if_each_neighbour_has_one(tmp_path):
    graph = read(write(tmp_path, g_txt="1 2 3 4\n2 1 3 4\n3 1 2 4\n4 1 2 3\n"))
    assert (len(graph.edges), "read as adjacency lists" in graph.notes) == (12, True)


def test_stray_quotes_do_not_swallow_rows(tmp_path):
    paths = write(tmp_path, Song_tsv='id\ttitle\n1\t"Heroes\n2\tChanges\n3\tBlue Monday 12"\n4\tFame\n')
    with pytest.raises(InvalidInput, match=r"line 2: .* runs to line 4.*--no-quotes"):
        read(paths)
    plain = TextOptions(quoting=False)
    assert read(paths, text=plain).column("title") == ['"Heroes', "Changes", 'Blue Monday 12"', "Fame"]
    assert read(paths, text=TextOptions(quoting=True)).column("id") == [1, 4]
    paths = write(tmp_path, Title_tsv='id\ttitle\n1\t"Weird" Tales\n')
    with pytest.raises(InvalidInput, match="--no-quotes"):
        read(paths)
    assert read(paths, text=plain).column("title") == ['"Weird" Tales']


def test_a_folder_names_what_it_leaves_out(tmp_path):
    write(tmp_path, people_csv="id\n1\n2\n", knows_dat="from,to\n1,2\n", README_md="x", SOURCE_txt="x")
    (tmp_path / "more").mkdir()
    assert "left out knows.dat, more/." in read([tmp_path]).notes
    graph = read([tmp_path, tmp_path / "knows.dat"])
    assert (graph.pairs, "left out more/." in graph.notes) == ([(1, 2)], True)
    write(tmp_path, graph_toml='[[edges]]\nfile = "knows.dat"')
    assert "left out more/, people.csv." in read([tmp_path]).notes


@pytest.mark.parametrize(
    "header",
    [
        '"_id","_labels","name","since","_start","_end","_type","roles","since"',
        "_id:id,_labels:label,name,since,_start:id,_end:id,_type:label,roles,since:long",
    ],
)
def test_apocs_csv(tmp_path, header):
    rows = (
        '"0",":Admin:Person","Ann","x",,,,,\n"1",":Person","[Bo]","",,,,,\n'
        ',,,,"0","1","KNOWS","[""a"",""b""]","1993"\n'
    )
    graph = read(write(tmp_path, export_csv=f"{header}\n{rows}2,short\n"), skip=True)
    assert graph.vertices == [
        (("Admin", "Person"), {"id": 0, "name": "Ann", "since": "x"}),
        (("Person",), {"id": 1, "name": "[Bo]"}),
    ]
    assert graph.edges == [(0, "KNOWS", 1, {"roles": ["a", "b"], "since": 1993})]
    assert graph.findings.skipped_by_cause == {"wrong number of cells": 1}


def test_apocs_csv_with_its_columns_moved(tmp_path):
    text = "_type,name,_end,_start,_labels,_id\n,Ann,,,:Person,0\nLIKES,,0,0,,\n"
    graph = read(write(tmp_path, export_csv=text))
    assert (graph.column("name"), graph.edges) == (["Ann"], [(0, "LIKES", 0, {})])


def test_nanoseconds_and_bytes_are_kept(tmp_path):
    kinds = {"at": pa.timestamp("ns"), "time": pa.time64("ns"), "span": pa.duration("ns")}
    columns = {name: pa.array([1001, None], kind) for name, kind in kinds.items()}
    parquet.write_table(pa.table({"id": [1, 2], **columns, "raw": [b"\xff", None]}), tmp_path / "t.parquet")
    text = "id,at,time:localtime,span:duration,raw:bytes\n"
    text += "1,1/1/1970 0:00:00.000001001,0:00:00.000001001,PT0.000001001S,/w==\n2,,,,\n"
    at = with_nanosecond(dt.datetime(1970, 1, 1, microsecond=1), 1)
    expected = {"at": at, "time": with_nanosecond(at.time(), 1), "span": Duration(0, 0, 1, 1), "raw": b"\xff"}
    for path in tmp_path / "t.parquet", *write(tmp_path, t_csv=text):
        assert [own for _, own in read([path]).vertices] == [{"id": 1, **expected}, {"id": 2}]
    assert storable(np.array([1001], "datetime64[ns]")) == [at]


def test_the_columns_of_a_file_with_no_header_can_be_named(tmp_path):
    mapping = '[[vertices]]\nfile = "Airport.csv"\nid = "id"\n'
    table, toml = write(tmp_path, Airport_csv='1,"North Field","NOF"\n2,"South Field",\\N\n', m_toml=mapping)
    with pytest.raises(InvalidInput, match="--columns"):
        read([table])
    with pytest.raises(InvalidInput, match="columns = "):
        read([toml])
    toml.write_text(mapping + 'columns = ["id", "name", "code"]')
    graph = read([toml])
    assert graph.vertices[0] == (("Airport",), {"id": 1, "name": "North Field", "code": "NOF"})
    assert "--null '\\N'" in graph.notes
    options = TextOptions(nulls=("\\N",), columns=("id", ":IGNORE", "code"))
    assert read([table], text=options).column("code") == ["NOF", None]


@pytest.mark.parametrize(
    "content",
    [
        "% asym positive\n1 2 7\n3 4 8\n",
        "a,b,c\n1,2,7\n3,4,8\n",
        "1\t2\t7\n3\t4\t8",
        "Report,,\n\n1,2,7\n3,4,8",
    ],
)
def test_named_columns_under_comments_or_in_place_of_a_header(tmp_path, content):
    graph = read(write(tmp_path, edges_txt=content), text=TextOptions(columns=("from", "to", "time")))
    assert graph.edges == [(1, "EDGE", 2, {"time": 7}), (3, "EDGE", 4, {"time": 8})]


def test_headers_in_files_of_their_own(tmp_path):
    write(tmp_path, people_header_csv="personId:ID,name,:LABEL\n", knows_header_csv=":START_ID,:END_ID\n")
    write(tmp_path, people_part1_csv="1,Ann,Person\n", people_part2_csv="2,Bo,Person\n", knows_csv="1,2\n")
    graph = read([tmp_path])
    assert (graph.column("name"), graph.edges) == (["Ann", "Bo"], [(1, "KNOWS", 2, {})])
    own_tables = write(tmp_path, order_header_csv="id,n\n1,a\n", order_csv="id,n\n1,b\n")
    assert read(own_tables).column("n") == ["a", "b"]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('{"type":"node","id":"0","labels":["User"],"properties":{"name":"Ann"}}\n', "APOC's JSON"),
        ('{\n  "nodes": [{"id": 1}]}', "JSON"),
        ("\n".join(nx.generate_gml(nx.path_graph(2))), "GML"),
        ("\n".join(nx.generate_gexf(nx.path_graph(2))), "GEXF"),
        ("\n".join(nx.generate_pajek(nx.path_graph(2))), "Pajek"),
        ("\n".join(nx.generate_edgelist(nx.path_graph(3))), "NetworkX's edge list"),
        ("digraph G {\n1 -> 2\n}", "DOT"),
        ("c roads\np sp 2 1\na 1 2 5\n", "DIMACS"),
        ("<urn:a> <urn:b> <urn:c> .\n", "RDF"),
        (":begin\nCREATE (:X);\n", "Cypher script.*geolayer shell"),
        ("ann bo\nbo cy\n", "edge list of names.*--columns"),
        (bz2.compress(b"1 2\n"), "bzip2"),
        (b"PK\x03\x04\xff\x00", "workbook"),
    ],
    ids=lambda value: value[:4] if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, name):
    with pytest.raises(InvalidInput, match=f"g.dat .*{name}"):
        read(write(tmp_path, g_dat=content))


def test_an_edge_list_of_names(tmp_path):
    graph = read(write(tmp_path, names_txt="ann bo\nbo cy\n"), text=TextOptions(columns=("from", "to")))
    assert graph.pairs == [("ann", "bo"), ("bo", "cy")]


def test_codes_and_versions_stay_text_and_prices_do_not(tmp_path):
    graph = read(
        write(tmp_path, t_csv="id,code,version,price\n1,2310009E13,1.10,1.10\n2,1110002E22,1.1,2.5\n")
    )
    assert graph.vertices[0][1] == {"id": 1, "code": "2310009E13", "version": "1.10", "price": 1.1}
    assert "--type version=float" in graph.notes


def test_a_weight_that_a_float_would_round_stays_whole(tmp_path):
    paths = write(tmp_path, g_txt="x y\n1 x 1\n1 2 1700000000123456789\n2 3 1700000000123456790\n3 4 1e20\n")
    weights = [properties["weight"] for *_, properties in read(paths, skip=True).edges]
    assert repr(weights) == repr([1700000000123456789, 1700000000123456790, 1e20])


@pytest.mark.parametrize(("verbatim", "expected"), [(False, "Zo\xeb"), (True, "Zoe\u0308")])
def test_accents_are_composed_in_every_format(tmp_path, verbatim, expected):
    parquet.write_table(pa.table({"id": [1], "name": ["Zoe\u0308"]}), tmp_path / "t.parquet")
    xml = '<graphml><node id="1"><data key="name">Zoe\u0308</data></node></graphml>'
    for path in tmp_path / "t.parquet", *write(tmp_path, g_graphml=xml, t_csv="id,name\n1,Zoe\u0308\n"):
        assert read([path], text=TextOptions(verbatim=verbatim)).column("name") == [expected]


def test_only_neptune_escapes_a_lists_delimiter(tmp_path):
    for header, expected in ("~id", ["a", "b;c"]), (":ID", ["a", "b\\", "c"]):
        graph = read(write(tmp_path, t_csv=f"{header},tags:String[]\nv1,a;b\\;c\nv2,\n"))
        assert graph.column("tags") == [expected, None]


@pytest.mark.parametrize("end", ["\r\n", "\r", "\n"])
@pytest.mark.parametrize("cell", ['"a\r\nb\rc"', "plain"])
def test_verbatim_keeps_line_ends_inside_cells(tmp_path, end, cell):
    graph = read(write(tmp_path, t_csv=f"id,t{end}1,{cell}{end}2,z{end}"), text=TextOptions(verbatim=True))
    assert graph.column("t") == [cell.strip('"'), "z"]


@pytest.mark.parametrize("labels", ["Person:Admin", "Person::Admin", ":Person:Admin"])
def test_several_labels_in_labelv(tmp_path, labels):
    text = f'<graphml><node id="n0"><data key="labelV">{labels}</data></node></graphml>'
    assert read(write(tmp_path, g_graphml=text)).vertices == [(("Person", "Admin"), {"id": "n0"})]
