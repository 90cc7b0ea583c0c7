"""Tables as people save them give the same graph as clean ones, or a message that settles the doubt."""

import datetime as dt
import gzip
import re
import unicodedata

import pytest

from geolayer.errors import InvalidInput
from geolayer.values import Duration
from geolayer_cli.importing import tables
from geolayer_cli.importing.survey import Locale
from geolayer_cli.importing.tables import TextOptions
from tests.importing.reading import read, write

CLEAN = "id,name,score,born\n1,Zoë,1234.5,1990-02-03\n2,Bo,0,1985-12-25\n"
PEOPLE = [
    (("people",), {"id": 1, "name": "Zoë", "score": 1234.5, "born": dt.date(1990, 2, 3)}),
    (("people",), {"id": 2, "name": "Bo", "score": 0.0, "born": dt.date(1985, 12, 25)}),
]
SAVED_AS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": CLEAN.replace(",", ";").replace("1234.5", "1.234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , "),
    "capitals": CLEAN.replace("id,name,score,born", "ID,NAME,SCORE,BORN"),
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "title": "People by id\nId,7\n\n" + CLEAN,
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "pandas' row numbers": ",id,name,score,born\n0,1.0,Zoë,1234.5,1990-02-03\n1,2.0,Bo,0,1985-12-25\n",
    "day first": CLEAN.replace("1990-02-03", "03/02/1990").replace("1985-12-25", "25/12/1985"),
    "month first": CLEAN.replace("1990-02-03", "2/3/1990").replace("1985-12-25", "12/25/1985"),
    "dots": CLEAN.replace("1990-02-03", "03.02.1990").replace("1985-12-25", "1985/12/25"),
    "month names": CLEAN.replace("1990-02-03", "3 Feb 1990").replace("1985-12-25", '"December 25, 1985"'),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_the_way_of_saving_makes_no_difference(tmp_path, way):
    assert repr(read(write(tmp_path, people_csv=SAVED_AS[way])).vertices) == repr(PEOPLE)


def values_of(tmp_path, heading, *cells, **options):
    rows = "".join(f"{number}\t{cell}\n" for number, cell in enumerate(cells))
    return read(write(tmp_path, t_tsv=f":ID\t{heading}\n{rows}"), **options).column("x")


NOON = dt.datetime(2024, 1, 31, 12, 30)


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("x", ["0", "", "-5"], [0, None, -5]),
        ("x", ["007", "12"], ["007", "12"]),
        ("x", ["+4915112345678", "12"], ["+4915112345678", "12"]),
        ("x", ["9223372036854775807", "1"], [2**63 - 1, 1]),
        ("x", ["9223372036854775808", "1"], ["9223372036854775808", "1"]),
        ("x", ["9007199254740993", "1.5"], ["9007199254740993", "1.5"]),
        ("x", ["9,007,199,254,740,993", "1"], ["9,007,199,254,740,993", "1"]),
        ("x", ["0x1F", "0x20"], ["0x1F", "0x20"]),
        ("x", ["1e3", ".5"], [1000.0, 0.5]),
        ("x", ["TRUE", "false"], [True, False]),
        ("x", ["NA", "Nan", "null"], ["NA", "Nan", "null"]),
        (
            "x",
            ['"a\nb"', '"C:\\dir\\"', '"say ""hi"""', '5" nail'],
            ["a\nb", "C:\\dir\\", 'say "hi"', '5" nail'],
        ),
        ("x", ['" kept "', " trimmed ", '""'], [" kept ", "trimmed", None]),
        ("x", ["2024-01-31 12:30:00", "1/31/2024 12:30 PM"], [NOON, NOON]),
        ("x", ["2024-01-31 12:30:00 UTC"], [NOON.replace(tzinfo=dt.UTC)]),
        ("x:string", ["1", "true"], ["1", "true"]),
        ("x : Long", ["007", "12.0", "1.2E+3"], [7, 12, 1200]),
        ("x:boolean", ["Yes", "0"], [True, False]),
        ("x:int[]", ["1;2", "", "3"], [[1, 2], None, [3]]),
        ("x:String[]", ["a; b"], [["a", "b"]]),
        ("x:datetime", ["2024-01-31T12:30"], [NOON.replace(tzinfo=dt.UTC)]),
        ("x:localtime", ["12:30", "12:05 am"], [dt.time(12, 30), dt.time(0, 5)]),
        ("x:duration", ["P1Y2M3DT4.5S"], [Duration(14, 3, 4_500_000)]),
        ("x:json", ['[1, "a"]', '{"date": "2024-01-31"}'], [[1, "a"], NOON.date()]),
    ],
)
def test_cells_keep_their_meaning(tmp_path, heading, cells, expected):
    assert repr(values_of(tmp_path, heading, *cells)) == repr(expected)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("x:int", ["1", "1.5"]),
        ("x:int", ["1", "0x1F"]),
        ("x:int", ["1", "4.61394E+18"]),  # a spreadsheet has dropped its last digits
        ("x:int", ["1", "9223372036854775808"]),
        ("x:float", ["1", "1e999"]),
        ("x:date", ["2024-01-31", "2024-02-30"]),
        ("x:date", ["2024-01-31", "2024-01-31 12:00"]),
        ("x:date", ["31/01/2024", "01/31/2024"]),
        ("x:datetime", ["2024-01-31", "2024-01-31T00:00Z[No/Where]"]),
        ("x:int[]", ["1", "1;a"]),
        ("x:json", ["1", "[" * 5000]),
        ("x", ["1.5", "n/a"]),
        ("x", ["1", "#DIV/0!"]),
        ("x", ["1.5", "about 2", "3"]),
    ],
)
def test_a_bad_cell_is_reported_with_its_place(tmp_path, heading, cells):
    with pytest.raises(InvalidInput, match=r"t\.tsv, line 3, column 2 \(x.*is not .*--type x=string"):
        values_of(tmp_path, heading, *cells)


@pytest.mark.parametrize(
    ("cell", "option", "settled", "expected"),
    [
        ("01/02/2024", "--date-order", {"locale": Locale(day_first=False)}, dt.date(2024, 1, 2)),
        ("1,234", "--decimal", {"locale": Locale(decimal=",")}, 1.234),
        ("1,234", "--decimal", {"types": {"x": "string"}}, "1,234"),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, cell, option, settled, expected):
    with pytest.raises(InvalidInput, match=f"line 2, column 2 .*'{cell}'.*{option}"):
        values_of(tmp_path, "x", cell)
    assert values_of(tmp_path, "x", cell, **settled) == [expected]


def test_another_column_settles_the_decimal_mark(tmp_path):
    assert read(write(tmp_path, t_csv="id;a;b\n1;1.234;2,5\n")).column("a") == [1234.0]
    with pytest.raises(InvalidInput, match="--decimal"):
        read(write(tmp_path, t_csv="id;a\n1;1.234\n"))


def test_a_type_after_a_special_name_makes_it_a_property(tmp_path):
    graph = read(write(tmp_path, t_csv="id,rdf:type:string,dc:type:IGNORE\n1,a,b\n"))
    assert graph.vertices == [(("t",), {"id": 1, "rdf:type": "a"})]


def test_spellings_of_no_value_can_be_named(tmp_path):
    assert values_of(tmp_path, "x", "1.5", "n/a", text=TextOptions(nulls=("n/a",))) == [1.5, None]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Тамара", "cp1251"), ("山田太郎", "cp932"), ("Małgorzata", "cp1250")]
)
def test_other_code_pages_are_not_guessed(tmp_path, name, encoding):
    paths = write(tmp_path, t_csv=f"id,name\n1,{name}\n".encode(encoding))
    with pytest.raises(InvalidInput, match=r"line 2: byte .* --encoding"):
        read(paths, text=TextOptions(encoding_option="--encoding"))
    assert read(paths, text=TextOptions(encoding)).column("name") == [name]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"name,age\nAl,3\n", "no header with a column of ids"),
        (b'id,x\n1,a\n2,"never closed\n3,c\n', "line 3: a quoted cell is not closed"),
        (b"id,x\n1,a,b\n", "line 2: the header has 2 cells and this row 3"),
        (b"id,x,\n1,a,b\n", "line 2, column 3: 'b' is in a column with no name"),
        (b"id,x,x\n1,a,b\n", "column 3 .*an earlier column has this name"),
        (b"id,rdf:type\n1,a\n", "line 1, column 2 .*vertices has no use for"),
        (b":START_ID,:END_ID,:TYPE,rdfs:label\n1,2,A,b\n", "line 1, column 4 .*edges has no use for"),
        (b"~from,~to,~home\n1,2,london\n", "line 1, column 3 .*edges has no use for"),
        (b":ID,x:nmber\n1,2\n", "line 1, column 2 .*there is no type 'nmber'"),
        (b"id,x\n1,2\nTotal,2\n", "line 3, column 1 .*'Total'"),
        ("id,x\n1,é\n".encode() + b"2,\xe9\n", "line 3: byte 0xe9"),
        (gzip.compress(b"id\n" + b"1\n" * 100, mtime=0)[:-12], "cannot read"),
    ],
)
def test_a_broken_file_gets_its_cause(tmp_path, content, message):
    with pytest.raises(InvalidInput, match=message):
        read(write(tmp_path, t_csv=content))


@pytest.mark.parametrize("block_characters", [1, 7, 50])
def test_rows_and_lines_do_not_depend_on_where_blocks_end(tmp_path, monkeypatch, block_characters):
    monkeypatch.setattr(tables, "BLOCK_CHARACTERS", block_characters)
    text = 'Title\n\nid,x,n:int\n1,plain,1\n2,"two\n\nlines",2\n\n3,short\n4,d,bad\n5,007,5\n'
    graph = read(write(tmp_path, t_csv=text), skip=True)
    assert graph.column("x") == ["plain", "two\n\nlines", "007"]
    assert re.findall(r"line (\d+)", " ".join(graph.findings.skipped_examples)) == ["9", "10"]


def test_a_late_cell_decides_the_type_of_the_whole_column(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_CHARACTERS", 20)
    assert values_of(tmp_path, "x", *["12"] * 30, "007") == ["12"] * 30 + ["007"]
