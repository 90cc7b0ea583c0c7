"""Makes every public call of the client, blocking and async, at the nodes NEAR and FAR."""

import asyncio
import datetime as dt
import inspect
import sys
from contextlib import contextmanager

import common  # noqa: F401  (checks which code this is)
import networkx

import geolayer
from geolayer import Delete, DeleteEdge, Duration, Key, Put, PutEdge

NEAR, FAR = sys.argv[1:]
VALUES = {
    "list": [None, True, 1, 1.5, "é"],
    "map": {"day": dt.date(2024, 1, 31), "time": dt.time(1, 2, 3, 4), "span": Duration(1, 2, 3)},
    "moment": dt.datetime(2024, 1, 31, 1, 2, 3, 4, dt.UTC),
}


@contextmanager
def raises(kind):
    try:
        yield
    except kind:
        return
    raise AssertionError(f"no {kind.__name__}")


class Either:
    """Lets one script await the calls of either client, and notes which it has made."""

    def __init__(self, client):
        self._client, self._used = client, {"close"}

    def __getattr__(self, name):
        self._used.add(name)
        if not callable(member := getattr(self._client, name)):
            return member

        async def call(*arguments, **options):
            result = member(*arguments, **options)
            if inspect.isasyncgen(result):
                return [row async for row in result]
            return await result if inspect.isawaitable(result) else result

        return call

    def unused(self):
        return {name for name in dir(type(self._client)) if not name.startswith("_")} - self._used


async def query(db):
    result = await db.query("RETURN $v AS v", {"v": VALUES}, consistency="strong", slo_ms=200, timeout=120.0)
    assert (result.columns, list(result), result.stats.wan_rounds >= 0) == (["v"], [[VALUES]], True)
    result = await db.query("UNWIND [1, 2] AS n RETURN n", consistency="eventual", bookmark=db.bookmark)
    assert result.to_arrow().to_pydict() == result.to_pandas().to_dict("list") == {"n": [1, 2]}
    assert (await db.query("PROFILE MATCH (n:Absent) RETURN n")).stats.plan
    assert list(await db.stream("UNWIND range(1, 3000) AS n RETURN n")) == [[n] for n in range(1, 3001)]
    try:
        await db.query("RETURN\nunknown")
    except geolayer.QueryError as error:
        assert (error.kind, error.detail, error.line) == ("SyntaxError", "UndefinedVariable", 2)
    else:
        raise AssertionError("no QueryError")


async def write(db, label):
    await db.query(f"CREATE CONSTRAINT FOR (n:{label}) REQUIRE n.id IS UNIQUE")
    one, two = Key(label, "id", 1), Key(label, "id", 2)
    first = await db.put(one, {"n": 1}, labels=["Extra"])
    batch = [Put(two, {"n": 2}, if_exists=False), PutEdge(first, "TO", two, {"w": 0.5})]
    written = await db.write(batch, request_id=f"{label} batch")
    assert (await db.write(batch, request_id=f"{label} batch")).edge_ids == written.edge_ids
    assert (await db.resolve(f"{label} batch"), await db.resolve(f"{label} never")) == (True, False)
    vertex = await db.get(one)
    assert (vertex.id, set(vertex.labels), vertex.properties) == (first, {label, "Extra"}, {"id": 1, "n": 1})
    assert await db.get_many([first, Key(label, "id", 9)]) == [vertex, None]
    [[path]] = (await db.query(f"MATCH p = (:{label})-->() RETURN p")).rows
    assert path.edges == (geolayer.Edge(written.edge_ids[0], "TO", first, written.vertex_ids[0], {"w": 0.5}),)
    with raises(geolayer.ConditionFailed):
        await db.write([Put(one, {"n": 5}, if_properties={"n": 0})])
    with raises(geolayer.ConstraintViolation):
        await db.query(f"CREATE (:{label} {{id: 1}})")
    count = f"MATCH (n:{label}) RETURN count(n)"
    results = await db.transaction([(f"CREATE (:{label} {{id: $id}})", {"id": 3}), count])
    assert results[1].rows == [[3]]
    await db.write([DeleteEdge(one, "TO", two), Delete(two)])
    await db.delete(vertex, detach=True)
    with geolayer.connect(FAR, bookmark=db.bookmark, failover=False) as far:
        assert (db.dc, far.dc, far.query(count).rows) == ("a", "b", [[1]])


async def load_and_analyze(db):
    report = await db.load(networkx.path_graph(5), label="Stop", edge_type="NEXT", undirected=True)
    assert (report.vertices, report.edges_by_type) == (5, {"NEXT": 8})
    analysis = await db.analyze("bfs", source=0, labels=["Stop"], on_progress=lambda _: None)
    assert sorted(map(tuple, analysis.rows)) == [(n, n) for n in range(5)]


async def main():
    with geolayer.connect(NEAR) as client:
        blocking = Either(client)
        await query(blocking)
        await write(blocking, "Blocking")
        await load_and_analyze(blocking)
    async with await geolayer.connect_async(NEAR) as client:
        awaited = Either(client)
        await query(awaited)
        await write(awaited, "Awaited")
    assert not blocking.unused() | awaited.unused()


asyncio.run(main())
