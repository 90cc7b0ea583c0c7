import asyncio
import datetime as dt
import decimal
import functools
import subprocess
import sys
import threading

import numpy as np
import pytest
from prometheus_client import generate_latest

import geolayer
from geolayer.client import session
from geolayer_cli.local_cluster.ports import free_addresses
from geolayer_node.sessions.query import Query
from geolayer_node.sessions.request import Request

USERS = "MATCH (u:User) RETURN u.name AS name, u.id AS id ORDER BY name"


def test_importing_the_client_loads_nothing_heavy():
    script = "import sys, geolayer; print(sorted({'numpy', 'scipy', 'pyarrow', 'rich'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_statements_of_a_transaction_see_each_other_and_fail_together(nodes):
    db = nodes.connect(1)
    create, count = ("CREATE (:Note {n: $n})", {"n": 1}), "MATCH (n:Note) RETURN count(n)"
    with pytest.raises(geolayer.QueryError):
        db.transaction([create, "MATCH (n:Note) RETURN 1 / (n.n - 1)"])
    assert [result.rows for result in db.transaction([count, create, count])] == [[[0]], [], [[1]]]


def test_a_result_larger_than_any_message_streams(nodes):
    rows = nodes.connect().stream("UNWIND range(1, 3000) AS n RETURN n, $text", {"text": "x" * 2000})
    assert [n for n, _ in rows] == list(range(1, 3001))


def test_a_stream_that_fails_halfway_raises_and_does_not_just_end(nodes, monkeypatch):
    """Its one small page must also reach the client while the node is still at work."""
    run_on, has_arrived = Query.run_on, threading.Event()

    def stalling(*arguments):
        yield from run_on(*arguments)
        has_arrived.wait()
        raise geolayer.DeadlineExceeded("too late")

    monkeypatch.setattr(Query, "run_on", stalling)
    rows = nodes.connect().stream("RETURN 1", timeout=300)
    try:
        assert next(rows) == [1]
    finally:
        has_arrived.set()
    with pytest.raises(geolayer.DeadlineExceeded, match="too late"):
        next(rows)


def test_a_read_streams_though_its_names_contain_words_that_write(nodes):
    text = "UNWIND range(1, 20000) AS asset UNWIND range(1, 20000) AS created_at RETURN asset"
    assert next(nodes.connect().stream(text)) == [1]


def test_a_query_error_keeps_its_kind_and_place(nodes):
    with pytest.raises(geolayer.QueryError) as raised:
        nodes.connect().query("MATCH (u)\nRETURN v")
    error = raised.value
    assert (error.kind, error.detail, error.line, error.column) == ("SyntaxError", "UndefinedVariable", 2, 8)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": {"x": decimal.Decimal(1)}}, "integer cents"),
        ({"parameters": {"x": {1: 2}}}, "not a string"),
        ({"parameters": {"x": "\ud800"}}, "Unicode"),
        ({"parameters": {"x": functools.reduce(lambda inner, _: {"k": inner}, range(99), 0)}}, "nested"),
        ({"parameters": [1]}, "dict"),
        ({"consistency": "linear"}, "Choose from"),
        ({"bookmark": "nonsense"}, "not a bookmark"),
        ({"bookmark": "b1-7000000000000000"}, "future"),
        ({"timeout": 0}, "above 0"),
        ({"slo_ms": -1}, "slo_ms"),
    ],
)
def test_a_bad_argument_is_refused_with_its_cause(nodes, options, words):
    db = nodes.connect()
    with pytest.raises(geolayer.Error, match=words):
        db.query("RETURN $x", **options)
    assert db.query("RETURN $x", {"x": np.arange(2)}).rows == [[[0, 1]]]


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_numpy_times_arrive_as_times(nodes, unit):
    times = {
        "at": np.array(["2024-02-29T12:00"], f"M8[{unit}]"),
        "span": np.timedelta64(2, "s").astype(f"m8[{unit}]"),
    }
    assert nodes.connect().query("RETURN $at, $span", times).rows == [
        [[dt.datetime(2024, 2, 29, 12)], geolayer.Duration(microseconds=2_000_000)]
    ]


def test_nothing_listening_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(session, "_RECONNECT_S", 0)
    (address,) = free_addresses(1)
    with pytest.raises(geolayer.Unavailable, match=f"{address} did not answer"):
        geolayer.connect(address)


def test_tables_keep_large_integers_exact_beside_nulls(nodes):
    result = nodes.connect().query(USERS)
    assert result.to_arrow().to_pydict() == {"name": ["Ines", "Kofi"], "id": [9007199254740993, None]}
    assert result.to_pandas()["id"][0].item() == 9007199254740993


def test_profile_shows_who_served_each_round(nodes):
    stats = nodes.connect(0).query("PROFILE " + USERS).stats
    assert stats.plan
    assert [(each["straggler"], each["parts"][0]["items"]) for each in stats.rounds] == [("b", 2)]
    assert stats.wan_bytes == stats.rounds[0]["parts"][0]["bytes"] > 0


def test_slow_and_failed_queries_are_logged_and_counted_without_their_parameters(nodes, caplog, monkeypatch):
    text = "RETURN 1 / size($pin[9..])"
    monkeypatch.setattr(Request, "elapsed_ms", 501)
    with pytest.raises(geolayer.QueryError):
        nodes.connect(1).query(text, {"pin": [4711]})
    (record,) = [each for each in caplog.records if getattr(each, "statement", "") == text]
    assert "4711" not in record.getMessage() + record.statement
    metrics = generate_latest(nodes[1].metrics.registry).decode()
    assert 'geolayer_replication_lag_seconds{home="a"}' in metrics
    assert 'geolayer_request_errors_total{error="QueryError"}' in metrics


def test_stats_count_what_statements_changed(nodes):
    db = nodes.connect()
    made = db.query("CREATE (:Counted {n: 1})-[:TO]->(:Counted)").stats.counters
    assert made == {"labels_added": 2, "nodes_created": 2, "properties_set": 1, "relationships_created": 1}
    assert db.query("MATCH (c:Counted) RETURN c").stats.counters == {}


def test_the_asyncio_client_does_what_the_blocking_one_does(nodes):
    async def calls():
        async with await geolayer.connect_async(nodes.topology.dcs[0].address) as db:
            vertex = await db.put(None, {"n": 1}, labels=["Async"])
            one, users = await asyncio.gather(db.get(vertex), db.query(USERS))
            streamed = [row async for row in db.stream(USERS)]
            await db.delete(vertex)
            with pytest.raises(geolayer.QueryError):
                await db.transaction(["RETURN 1", "RETURN nothing"])
            return one.properties, users.rows, streamed, await db.get(vertex), await db.resolve("unused")

    users = nodes.connect().query(USERS).rows
    assert asyncio.run(calls()) == ({"n": 1}, users, users, None, False)
