"""What depends on real transactions, with the vertices scattered over three DCs."""

import datetime as dt
import random
from collections import Counter

import pytest

from geolayer.errors import ConstraintViolation
from geolayer.values import with_nanosecond
from geolayer_node.cypher.running import merge_search
from tests.cypher.scattered import scattering_nodes
from tests.cypher.tck.notation import comparable
from tests.language.test_merge import CONTENTS, ENDS, outcome, random_statements


@pytest.fixture(scope="module")
def connected(tmp_path_factory):
    with scattering_nodes(tmp_path_factory.mktemp("language"), 3) as nodes:
        yield nodes.connect(0)


@pytest.fixture
def client(connected):
    connected.query("MATCH (n) CALL (n) { DETACH DELETE n } IN TRANSACTIONS OF 50 ROWS")
    return connected


@pytest.mark.parametrize("seed", range(6))
def test_merge_tables_follow_a_transaction(client, seed, monkeypatch):
    statements = random_statements(random.Random(seed))
    expected = outcome(statements, indexed=False)
    monkeypatch.setattr(merge_search, "ROWS_WITHOUT_TABLE", 0)
    client.query(ENDS)
    answers = [client.query(text, {"rows": rows}).rows for text, rows in statements]
    assert (answers, Counter(map(comparable, client.query(CONTENTS).rows))) == expected


def test_a_batch_that_breaks_a_unique_key_is_left_out_whole(client):
    client.query("CREATE CONSTRAINT FOR (k:Key) REQUIRE k.n IS UNIQUE")
    statement = "UNWIND $ns AS n CALL (n) { CREATE (k:Key {n: n}) RETURN k } IN TRANSACTIONS OF 2 ROWS"
    rows = client.query(f"{statement} ON ERROR CONTINUE RETURN k.n", {"ns": [1, 2, 3, 1, 5]}).rows
    assert rows == [[1], [2], [None], [None], [5]]
    with pytest.raises(ConstraintViolation, match="and stay: 1"):
        client.query(f"{statement} RETURN k.n", {"ns": [6, 7, 8, 1]})
    assert client.query("MATCH (k:Key) RETURN k.n ORDER BY k.n").rows == [[1], [2], [5], [6], [7]]


def test_bytes_and_nanoseconds_are_keys(client):
    noon = dt.datetime(2024, 1, 1, 12, tzinfo=dt.UTC)
    values = [noon, with_nanosecond(noon, 1), b"a", "a", [b"a"]]
    client.query("CREATE CONSTRAINT FOR (v:Value) REQUIRE v.v IS UNIQUE")
    client.query("UNWIND $values + $values AS v MERGE (:Value {v: v})", {"values": values})
    found = client.query("UNWIND $values AS v MATCH (n:Value {v: v}) RETURN n.v", {"values": values})
    assert found.rows == [[value] for value in values]
