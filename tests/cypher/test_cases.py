"""Runs cases.txt, in memory and on real nodes."""

import re
from pathlib import Path

import pytest

from geolayer.errors import QueryError
from tests.cypher.memory_graph import MemoryGraph
from tests.cypher.scattered import scattering_nodes
from tests.cypher.tck.notation import comparable, read_value

TOWNS = """
    CREATE (a:Town {name: 'a'}), (b:Town {name: 'b'}), (c:Town {name: 'c'}), (d:Town {name: 'd'}),
           (a)-[:ROAD {km: 1}]->(b)-[:ROAD {km: 2}]->(c)-[:ROAD {km: 1}]->(d),
           (a)-[:ROAD {km: 5}]->(c), (a)-[:ROAD {km: 9}]->(d)
"""


def read_blocks():
    """For each block, its statements, each with the lines of its answer."""
    text = re.sub(r"(?m)^#.*\n", "", Path(__file__).with_name("cases.txt").read_text("utf-8"))
    return [re.findall(r"(.+)\n((?:(?:=>|!!) .*\n)*)", block + "\n") for block in text.strip().split("\n\n")]


def check(block, query):
    query(TOWNS)
    for statement, answer in block:
        if answer.startswith("!!"):
            with pytest.raises(QueryError, match=re.escape(answer[3:].strip())):
                query(statement)
        else:
            expected = [read_value(line[3:]) for line in answer.splitlines()]
            assert comparable(query(statement)) == comparable(expected), statement


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with scattering_nodes(tmp_path_factory.mktemp("cases"), 3) as nodes:
        yield nodes.connect(0)


@pytest.mark.parametrize("block", read_blocks(), ids=lambda block: block[0][0][:30])
def test_block(block, client):
    check(block, MemoryGraph().query)
    client.query("MATCH (n) DETACH DELETE n")
    check(block, lambda text: client.query(text).rows)


def test_an_error_has_its_line_and_column():
    with pytest.raises(QueryError) as raised:
        MemoryGraph().query("MATCH (n)\n// a comment\n  RETURN m")
    assert (raised.value.line, raised.value.column, raised.value.detail) == (3, 10, "UndefinedVariable")


def test_a_parameter_stays_a_value():
    graph, text = MemoryGraph(), "'}) DETACH DELETE n //"
    graph.query(TOWNS)
    assert graph.query("MATCH (n {name: $name}) RETURN n", {"name": text}) == []
    assert graph.query("CREATE (n {name: $name}) RETURN n.name", {"name": text}) == [[text]]
    assert graph.query("MATCH (n) RETURN count(*)") == [[5]]
