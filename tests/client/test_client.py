import asyncio
import datetime as dt
import decimal
import functools
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from prometheus_client import generate_latest

import geolayer
from geolayer_cli.local_cluster.ports import free_addresses
from geolayer_node.api import queries
from tests.support.inprocess import eventually

USERS = "MATCH (u:User) RETURN u.name AS name, u.id AS id ORDER BY name"
ENDLESS = "".join(f"UNWIND range(1, 20000) AS {name} " for name in "abc") + "RETURN count(a + b + c)"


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


def test_a_stream_that_fails_halfway_raises_and_does_not_just_end(nodes):
    rows = nodes.connect().stream(
        "UNWIND range(1, 20000) AS a UNWIND range(1, 20000) AS b RETURN a", timeout=2
    )
    assert next(rows) == [1]
    with pytest.raises(geolayer.DeadlineExceeded):
        for _ in rows:
            pass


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


def test_nothing_listening_is_a_clear_error():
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


def test_a_full_node_pushes_back_and_the_client_waits_its_turn(nodes, monkeypatch):
    replies, entered, release = queries.replies, threading.Semaphore(0), threading.Event()

    def held(*arguments):
        entered.release()
        release.wait()
        yield from replies(*arguments)

    db = nodes.connect()
    monkeypatch.setattr(queries, "replies", held)
    with ThreadPoolExecutor(9) as pool:
        try:
            calls = [pool.submit(db.query, "RETURN 1") for _ in range(9)]
            assert all(entered.acquire(timeout=30) for _ in range(8))
            with pytest.raises(geolayer.Overloaded):
                db.query("CREATE (:Never)", timeout=2)
        finally:
            release.set()
        assert [call.result().rows for call in calls] == [[[1]]] * 9


def test_slow_and_failed_queries_are_logged_and_counted_without_their_parameters(nodes, caplog):
    with pytest.raises(geolayer.DeadlineExceeded):
        nodes.connect(1).query(ENDLESS, {"pin": "4711"}, timeout=1)
    record = eventually(
        lambda: [each for each in caplog.records if getattr(each, "statement", "") == ENDLESS]
    )[0]
    assert "4711" not in record.getMessage() + record.statement
    metrics = generate_latest(nodes[1].metrics.registry).decode()
    assert 'geolayer_replication_lag_seconds{home="a"}' in metrics
    assert 'error="DeadlineExceeded"} 1.0' in metrics or 'error="Cancelled"} 1.0' in metrics


def test_the_asyncio_client_does_what_the_blocking_one_does(nodes):
    async def session():
        async with await geolayer.connect_async(nodes.topology.dcs[0].address) as db:
            vertex = await db.put(None, {"n": 1}, labels=["Async"])
            one, users = await asyncio.gather(db.get(vertex), db.query(USERS))
            streamed = [row async for row in db.stream(USERS)]
            await db.delete(vertex)
            with pytest.raises(geolayer.QueryError):
                await db.transaction(["RETURN 1", "RETURN nothing"])
            return one.properties, users.rows, streamed, await db.get(vertex), await db.resolve("unused")

    users = nodes.connect().query(USERS).rows
    assert asyncio.run(session()) == ({"n": 1}, users, users, None, False)
