"""The official driver, unchanged, against three DCs."""

import asyncio
import datetime as dt
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import neo4j
import pytest
import pytz
from neo4j import exceptions
from neo4j.time import Date, DateTime, Duration, Time

from geolayer.cluster.placement import ItemSet
from geolayer.errors import OutcomeUnknown
from geolayer_node.sessions.transaction import OpenTransaction
from tests.bolt.wire import ALL, Wire, kinds, run
from tests.support.inprocess import EVERYTHING, eventually

LONDON = pytz.timezone("Europe/London")
STORABLE = [
    *(True, -(2**63), 0.1, "żółw 🐢", b"\0\xff", [1, 2], ["a"] * 70_000),
    Date(1, 1, 1),
    Time(1, 2, 3, 123_456_789),
    Time(1, 2, 3, 4, pytz.FixedOffset(-210)),
    DateTime(1969, 12, 31, 23, 59, 59, 999_999_999),
    DateTime(2024, 2, 29, 12, 0, 0, 1, pytz.FixedOffset(345)),
    LONDON.localize(DateTime(2024, 7, 1, 12, 0, 0, 7)),
    Duration(months=-14, days=3, seconds=-5, nanoseconds=-1),
]


def value(driver, text, **parameters):
    return driver.execute_query(text, parameters).records[0][0]


def test_values_are_stored_in_one_dc_and_read_in_another(drivers):
    properties = {f"p{number}": each for number, each in enumerate(STORABLE)}
    with drivers[0].session() as session:
        session.run("CREATE (n:Values) SET n = $properties", properties=properties).consume()
        bookmarks = session.last_bookmarks()
    with drivers[2].session(bookmarks=bookmarks) as session:
        stored = dict(session.run("MATCH (n:Values) RETURN n").single()["n"])
    assert stored == properties
    assert stored["p12"].tzinfo.zone == "Europe/London"


def test_the_hour_that_comes_twice_keeps_its_place(drivers):
    for hour in (0, 1):
        moment = dt.datetime(2024, 10, 27, hour, 30, tzinfo=dt.UTC)
        answer = value(drivers[0], "RETURN [$t, $t.epochSeconds]", t=moment.astimezone(LONDON))
        assert [answer[0].to_native().timestamp(), answer[1]] == [moment.timestamp()] * 2


def test_a_path_keeps_its_directions_and_its_repeats(drivers):
    drivers[0].execute_query(
        "CREATE (a:Stop {n: 1})-[:GO {m: 1}]->(b:Stop {n: 2})<-[:GO {m: 2}]-(c:Stop {n: 3}),"
        " (a)-[:GO {m: 3}]->(c)"
    )
    path, edge, name = value(
        drivers[0], "MATCH p = (a:Stop {n: 1})-[e {m: 1}]->()<--()<--(a) RETURN [p, e, elementId(e)]"
    )
    assert [vertex["n"] for vertex in path.nodes] == [1, 2, 3, 1]
    assert [(each.start_node["n"], each["m"], each.end_node["n"]) for each in path] == [
        (1, 1, 2),
        (3, 2, 2),
        (1, 3, 3),
    ]
    assert (edge.type, edge.element_id) == ("GO", name) and edge == path.relationships[0]


def test_the_summary_has_counters_kind_and_plan(drivers):
    def summary(text):
        return drivers[0].execute_query(text).summary

    made = summary("CREATE (:Counted {a: 1})-[:TO]->(:Counted)")
    counters = made.counters
    assert (counters.nodes_created, counters.relationships_created, counters.properties_set) == (2, 1, 1)
    assert (made.query_type, made.database, counters.contains_updates) == ("w", "neo4j", True)
    indexed = summary("CREATE INDEX FOR (n:Counted) ON (n.a)")
    assert (indexed.query_type, indexed.counters.indexes_added) == ("s", 1)
    assert not summary("RETURN 1").counters.contains_updates
    assert "Counted" in summary("EXPLAIN MATCH (n:Counted) RETURN n").plan["args"]["string-representation"]
    assert summary("PROFILE MATCH (n:Counted) RETURN n").profile["identifiers"] == ["n"]


def test_a_long_result_comes_in_portions(drivers):
    with drivers[0].session(fetch_size=7000) as session:
        assert session.run("UNWIND range(1, 20000) AS i RETURN i").value() == list(range(1, 20_001))


def test_a_transaction_sees_its_own_writes_and_can_roll_back(drivers):
    count = "MATCH (n:Draft) RETURN count(n)"
    with drivers[1].session() as session:
        for end, kept in (("rollback", 0), ("commit", 1)):
            transaction = session.begin_transaction()
            transaction.run("CREATE (:Draft)")
            assert transaction.run(count).single()[0] == 1 and value(drivers[1], count) == 0
            getattr(transaction, end)()
            assert value(drivers[1], count) == kept
        with pytest.raises(exceptions.ClientError, match="AccessMode"):
            session.execute_read(lambda transaction: transaction.run("CREATE (:Draft)").consume())


def test_a_conflict_is_retried_by_the_driver_and_no_update_is_lost(nodes, drivers):
    drivers[0].execute_query("CREATE (:Tally {n: 0})")
    nodes.settle()
    seen = []

    def add_one(transaction):
        seen.append(transaction.run("MATCH (t:Tally) RETURN t.n").single()[0])
        if len(seen) == 1:
            drivers[0].execute_query("MATCH (t:Tally) SET t.n = t.n + 10")
        transaction.run("MATCH (t:Tally) SET t.n = $n", n=seen[-1] + 1).consume()

    with drivers[1].session(max_transaction_retry_time=120, initial_retry_delay=0.01) as session:
        session.execute_write(add_one)
    assert seen == [0, 10] and value(drivers[1], "MATCH (t:Tally) RETURN t.n") == 11


def test_an_unknown_outcome_is_not_retried(drivers, monkeypatch):
    commit, tries = OpenTransaction.commit, []

    def commit_unheard(transaction, call):
        commit(transaction, call)
        raise OutcomeUnknown("no answer came.")

    monkeypatch.setattr(OpenTransaction, "commit", commit_unheard)
    with (
        drivers[0].session(max_transaction_retry_time=5, initial_retry_delay=0.01) as session,
        pytest.raises(exceptions.DatabaseError, match="no answer came"),
    ):
        session.execute_write(lambda transaction: tries.append(transaction.run("CREATE (:Once)").consume()))
    assert len(tries) == 1


@pytest.mark.parametrize("copies", [ItemSet(), EVERYTHING], ids=["no copies", "copies"])
def test_uncontended_work_never_conflicts(nodes, drivers, copies):
    """Turn by turn: at one DC with no bookmarks, then between DCs with them."""
    nodes.place([copies] * 3)
    label, tries = f"Turn{nodes.epoch}", []

    def read_then_write(transaction):
        tries.append(transaction.run(f"MATCH (t:{label}) RETURN t.n").single()[0])
        transaction.run(f"MATCH (t:{label}) SET t.n = $n", n=tries[-1] + 1).consume()

    drivers[0].execute_query(f"CREATE (:{label} {{n: 0}})")
    nodes.settle()
    bookmarks = neo4j.GraphDatabase.bookmark_manager()
    for turn, (first, second) in enumerate([(1, 1)] * 3 + list(product(range(3), repeat=2))):
        manager = bookmarks if turn >= 3 else None
        drivers[first].execute_query(f"MATCH (t:{label}) SET t.n = t.n + 1", bookmark_manager_=manager)
        with drivers[second].session(bookmark_manager=manager) as session:
            session.execute_write(read_then_write)
    assert tries == list(range(1, 24, 2))
    nodes.place([ItemSet()] * 3)


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE (:Cost {id: $new})",
        "MATCH (n:Cost {id: $old}) SET n.seen = true",
        "MERGE (n:Cost {id: $new}) RETURN n.id",
        "MATCH (n:Cost {id: $old}) CREATE (n)-[:TO]->(:Plain)",
    ],
)
def test_a_one_statement_write_takes_no_more_rounds_than_over_grpc(nodes, drivers, statement):
    drivers[0].execute_query("CREATE CONSTRAINT IF NOT EXISTS FOR (n:Cost) REQUIRE n.id IS UNIQUE")
    client, metrics = nodes.connect(1), nodes[1].metrics.registry

    def rounds_so_far():
        return sum(
            metrics.get_sample_value("geolayer_wan_rounds_total", {"op": op}) for op in ("read", "write")
        )

    def rounds_of(write):
        drivers[0].execute_query("MATCH (n:Cost) DETACH DELETE n")
        drivers[0].execute_query("CREATE (:Cost {id: 1})")
        nodes.settle()
        before = rounds_so_far()
        write(statement, {"old": 1, "new": 2})
        return rounds_so_far() - before

    rounds_of(client.query)  # both then meet the same caches
    assert rounds_of(drivers[1].execute_query) <= rounds_of(client.query)


def test_wan_rounds_are_in_the_summary_and_reads_reach_the_planner(nodes, drivers):
    drivers[0].execute_query("CREATE (:Far {n: 1})")
    log = nodes[2].gateway.access_log
    far = neo4j.Query("MATCH (f:Far) RETURN f.n", {"consistency": "strong", "slo_ms": 123, "app": "mine"})

    def auto_commit():
        with drivers[2].session() as session:
            return session.run(far).consume()

    for read in (
        auto_commit,
        lambda: drivers[2].execute_query(far).summary,
        lambda: drivers[2].execute_query(far, routing_="r").summary,
    ):
        log.drain()
        costs = read().metadata
        assert (
            costs["wan_rounds"] >= 1
            and costs["wan_bytes"] > 0
            and costs["dcs"][0] == "c"
            and "a" in costs["dcs"]
        )
        assert [each.slo_ms for each in log.drain()] == [123]


def test_a_commit_reports_its_own_rounds(nodes, drivers):
    drivers[0].execute_query("CREATE (:Distant)")
    nodes.settle()
    with Wire(nodes[1].bolt_server.address) as wire:
        *_, committed = wire.succeed(
            (kinds.BEGIN, {}),
            run("CREATE (:Near)"),
            ALL,
            run("MATCH (d:Distant) SET d.n = 1"),
            ALL,
            (kinds.COMMIT,),
        )
    assert committed["bookmark"] and "a" in committed["dcs"] and committed["wan_rounds"] >= 1


def test_bookmarks_carry_across_dcs_and_protocols(nodes, drivers):
    client = nodes.connect(0)
    client.query("CREATE (:Relay {n: 0})")
    for turn in range(1, 10):
        written = client.query("MATCH (r:Relay) SET r.n = $n", {"n": turn}).bookmark
        bookmarks = neo4j.Bookmarks.from_raw_values([written, "b1-0000000000000001"])
        with drivers[1 + turn % 2].session(bookmarks=bookmarks, default_access_mode="READ") as session:
            assert session.run("MATCH (r:Relay) RETURN r.n").single()[0] == turn


def test_a_new_session_sees_what_its_node_has_acknowledged(nodes):
    with Wire(nodes[1].bolt_server.address) as writer, Wire(nodes[1].bolt_server.address) as reader:
        for turn in range(1, 10):
            writer.rows("CREATE (:Seen)")
            assert writer.rows("MATCH (s:Seen) RETURN count(s)", mode="r") == [[turn]]
            writer.rows("CREATE (:Heard)")
            assert reader.rows("MATCH (h:Heard) RETURN count(h)") == [[turn]]


def test_threads_share_a_driver(drivers):
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(
            lambda n: value(drivers[0], "CREATE (t:Thread {n: $n}) RETURN t.n", n=n), range(40)
        )
        assert list(answers) == list(range(40))
    assert value(drivers[0], "MATCH (t:Thread) RETURN count(t)") == 40


def test_the_async_driver_works_and_its_cancellation_reaches_the_node(nodes):
    async def create(transaction, n):
        return (await (await transaction.run("CREATE (a:Async {n: $n}) RETURN a.n", n=n)).single())[0]

    async def main():
        async with neo4j.AsyncGraphDatabase.driver(f"neo4j://{nodes[2].bolt_server.address}") as driver:

            async def write(n):
                async with driver.session() as session:
                    return await session.execute_write(create, n)

            assert await asyncio.gather(*map(write, range(5))) == list(range(5))
            assert (await driver.execute_query("MATCH (a:Async) RETURN sum(a.n)")).records[0][0] == 10
            endless = "UNWIND range(1, 999999) AS a UNWIND range(1, 999999) AS b RETURN sum(b % 7)"
            running = asyncio.create_task(driver.execute_query(neo4j.Query(endless, timeout=0)))
            await asyncio.to_thread(eventually, lambda: nodes[2].client_server.admission.taken)
            running.cancel()
            await asyncio.wait([running])

    asyncio.run(main())
    eventually(
        lambda: not (nodes[2].client_server.admission.taken or len(nodes[2].sessions.open_transactions))
    )
