"""LOAD CSV reads what people save, and nothing outside its folder."""

import csv
import gzip
import io
import os
import random

import pytest

from geolayer.errors import QueryError
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher.limits import CSV_FIELDS_MAX, CSV_ROW_CHARACTERS_MAX
from tests.cypher.memory_graph import MemoryGraph

WITH_HEADERS = "LOAD CSV WITH HEADERS FROM $url AS row RETURN row, linenumber()"
TEXT = 'id,name,note\n1, "Zoë ""Z"", Jr.",""\n  \n2,"two\nlines",\n3\n,,\n'
ROWS = [
    [{"id": "1", "name": 'Zoë "Z", Jr.', "note": ""}, 2],
    [{"id": "2", "name": "two\nlines", "note": None}, 4],
    [{"id": "3", "name": None, "note": None}, 6],
]


def load(folder, content, statement=WITH_HEADERS, budget=None):
    (folder / "a b.csv").write_bytes(content)
    return MemoryGraph().query(statement, {"url": "file:///a%20b.csv"}, budget, import_folder=folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_encodings_and_gzip(tmp_path, encoding, packed):
    assert load(tmp_path, packed(TEXT.encode(encoding))) == ROWS


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_it_reads_what_the_csv_module_writes(tmp_path, ending):
    rng, written = random.Random(1), io.StringIO()
    rows = [["".join(rng.choices('a;" ,\\\r\n', k=rng.randint(1, 5))) for _ in range(3)] for _ in range(200)]
    csv.writer(written, delimiter=";", lineterminator=ending, quoting=csv.QUOTE_ALL).writerows(rows)
    statement = "LOAD CSV FROM $url AS row FIELDTERMINATOR ';' RETURN *"
    assert load(tmp_path, written.getvalue().encode(), statement) == [[row] for row in rows]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a\nb\ncaf\xe9\n", "line 3, this is not text in UTF-8"),
        (b'a\n"open\nb\n', "line 2, a quote is never closed"),
        (b'a\n"x"y\n', "follows a closing quote"),
        (b"a;b\n1;2\n", "Add FIELDTERMINATOR ';'"),
        (b"a,a\n1,2\n", "two columns are named 'a'"),
        (b"a,b\n1,2,3\n", "line 2, field 3 has no name in the header"),
        (b"A title,\na,b\n1,2\n", "line 2, field 2 has no name"),
        (b"," * CSV_FIELDS_MAX, "more than 10,000 fields"),
        (gzip.compress(b"a" * (CSV_ROW_CHARACTERS_MAX + 1)), "the row passes"),
        (gzip.compress(b"a\n1\n")[:-6], "damaged"),
    ],
    ids=lambda part: part if type(part) is str else "",
)
def test_a_faulty_file_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(QueryError, match=message):
        load(tmp_path, content)


def test_a_file_may_be_larger_than_the_memory_cap(tmp_path):
    content, budget = (b"x" * 2000 + b"\n") * 2000, Budget.of_seconds(600, 1 << 20)
    statement = "LOAD CSV FROM $url AS row WITH size(row[0]) AS n WHERE n > 0 RETURN sum(n)"
    assert load(tmp_path, content, statement, budget) == [[4_000_000]]


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("file:///../outside.csv", "without `..`"),
        ("file:///inner/%2e%2e%2f%2e%2e%2foutside.csv", "without `..`"),
        ("file:///a%00.csv", "without `..`"),
        ("file:///{outside}", "no such file"),
        ("file:///link.csv", "symbolic link"),
        ("file:///up/outside.csv", "symbolic link"),
        ("file:///pipe", "not a plain file"),
        ("file:///inner", "not a plain file"),
        ("file:///" + "n" * 300, "too long"),
        ("file://{outside}", "no such file"),
        ("{outside}", "only files in the import folder"),
        ("other:///a.csv", "only files in the import folder"),
    ],
)
def test_nothing_outside_the_folder_is_read(tmp_path, url, message):
    folder, outside = tmp_path / "import", tmp_path / "outside.csv"
    (folder / "inner").mkdir(parents=True)
    outside.write_text("a\n1\n")
    (folder / "link.csv").symlink_to(outside)
    (folder / "up").symlink_to(tmp_path)
    os.mkfifo(folder / "pipe")
    with pytest.raises(QueryError, match=message):
        MemoryGraph().query(WITH_HEADERS, {"url": url.format(outside=outside)}, import_folder=folder)
