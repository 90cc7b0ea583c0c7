"""How many WAN rounds a statement takes."""

import pytest

from geolayer.cluster.placement import ItemSet
from tests.support.inprocess import EVERYTHING, Nodes

GRAPH = """
UNWIND range(0, 59) AS n CREATE (p:Person {id: n, age: 20 + n % 7, bio: $long})
WITH collect(p) AS people
CREATE (city:City {name: 'Lund'})
WITH people, city
UNWIND range(0, 59) AS n
WITH people, city, n, people[n] AS person
CREATE (person)-[:LIVES_IN]->(city)
WITH people, n, person
UNWIND [1, 7, 19] AS step
WITH person, step, people[(n * 3 + step) % 60] AS friend
CREATE (person)-[:KNOWS {since: step}]->(friend)
"""
START = "MATCH (p:Person {id: 5})"
TRAVERSALS = [
    f"{START}-[:KNOWS]->()-[:KNOWS]->()-[:KNOWS]->(far) RETURN far.bio",
    f"{START}-[:KNOWS]->(a:Person)<-[:KNOWS]-(b)-[:LIVES_IN]->(c) WHERE b.age > 21 RETURN a, b.id, c.name",
    f"{START}-->(a)--(b)-->(c) RETURN c LIMIT 5",
    f"{START}-[:KNOWS*3]->(far) RETURN far.age, count(*)",
    f"{START}-[:KNOWS*]->(far) RETURN count(DISTINCT far.age)",
    "MATCH path = (:Person {id: 5})-[:KNOWS*1..3]->() RETURN path",
    "MATCH path = (:Person {id: 5})-[:KNOWS*3]->(:Person {age: 21}) RETURN [n IN nodes(path) | n.bio]",
    f"{START}-[:KNOWS]->(a) WITH a ORDER BY a.age LIMIT 2 MATCH (a)-[:KNOWS]->()-[:KNOWS]->(c) RETURN c.bio",
    f"{START}-[:KNOWS]->(a) WITH collect(a) AS all UNWIND all AS b MATCH (b)-[:KNOWS*2]->(c) RETURN c.id",
    f"{START}-[:KNOWS]->(a) OPTIONAL MATCH (a)-[:KNOWS]->(b {{age: 22}})-[:LIVES_IN]->(c) RETURN b.bio, c",
    f"{START}-[:KNOWS]->(a) WHERE (a)-[:KNOWS]->()-[:LIVES_IN]->(:City) RETURN a.id",
    f"{START}-[:KNOWS]->(a) RETURN [(a)-[:KNOWS]->(b) | [b.bio, COUNT {{ (b)--() }}]]",
    f"{START}-[:KNOWS]->(a) CALL (a) {{ MATCH (a)-[:KNOWS]->(b) RETURN b ORDER BY b.age LIMIT 1 }} RETURN b",
    f"{START}-[k:KNOWS]->() RETURN endNode(k).bio",
    "MATCH path = shortestPath((:Person {id: 5})-[:KNOWS*..3]->(b)) RETURN b.id, length(path)",
    f"{START}, (q:Person {{id: 6}}) RETURN p.bio, q.bio",
    f"{START} MATCH (q:Person) WHERE q.id IN [6, 7] MATCH (q)-[:KNOWS]->(r) RETURN p.age, r.bio",
    f"{START}-[k:KNOWS]->(:Person {{id: 16}}) RETURN k.since",
    f"{START}-[k:KNOWS]-(q:Person {{id: 16}})-[:KNOWS]->(r) RETURN endNode(k).bio, r.bio",
    f"{START}-->(q:Person {{id: 16}}) RETURN q.bio",
    "UNWIND [[5, 16], [5, 22], [6, 19], [6, 20]] AS pair "
    "MATCH (a:Person {id: pair[0]})-[:KNOWS]->(b:Person {id: pair[1]}) RETURN a.id, b.id",
]


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """The graph is homed in a. b has no copies, and c has them all."""
    with Nodes(tmp_path_factory.mktemp("rounds"), 3) as nodes:
        home = nodes.connect(0)
        home.query("CREATE CONSTRAINT FOR (p:Person) REQUIRE p.id IS UNIQUE")
        home.query(GRAPH, {"long": "x" * 300})
        nodes.place([ItemSet(), ItemSet(), EVERYTHING])
        nodes.bookmark = home.bookmark
        yield nodes


@pytest.mark.parametrize("text", TRAVERSALS)
def test_a_traversal_takes_no_round_when_local_and_one_when_in_one_other_dc(nodes, text):
    results = [nodes.connect(shard, bookmark=nodes.bookmark).query(text) for shard in range(3)]
    assert results[0].rows
    if "LIMIT" not in text:  # which leaves a choice of rows
        assert len({repr(sorted(map(repr, result.rows))) for result in results}) == 1
    assert [result.stats.wan_rounds for result in results] == [0, 1, 0]
    assert results[1].stats.dcs == ["b", "a"]


def test_rounds_do_not_grow_with_the_rows_of_a_write(nodes):
    text = """
        UNWIND $ids AS id
        MERGE (p:Person {id: id}) ON MATCH SET p.seen = coalesce(p.seen, 0) + 1
        WITH p MATCH (p)-[:KNOWS]->(friend)
        SET friend.poked = p.age
        MERGE (p)-[:POKED]->(friend)
    """
    client = nodes.connect(1, bookmark=nodes.bookmark)
    few, many = (client.query(text, {"ids": ids}).stats.wan_rounds for ids in ([10, 11], list(range(20, 60))))
    assert many <= few <= 5


def test_an_update_of_two_remote_vertices_reads_in_one_round(nodes):
    text = "MATCH (a:Person {id: 1}), (b:Person {id: 2}) SET a.coins = 1, b.coins = a.age"
    client = nodes.connect(1, bookmark=nodes.bookmark)
    assert client.query(text).stats.wan_rounds == 2  # the other commits


def test_a_value_that_fails_in_a_dropped_row_is_not_an_error(nodes):
    text = "UNWIND [5, -1] AS n MATCH (a:Person {id: n}) MATCH (b:Person {id: 36 / (n + 1)}) RETURN b.id"
    assert nodes.connect(1, bookmark=nodes.bookmark).query(text).rows == [[6]]


def test_profile_shows_the_plan_and_each_round(nodes):
    stats = nodes.connect(1, bookmark=nodes.bookmark).query(f"PROFILE {TRAVERSALS[0]}").stats
    assert stats.plan[0] == "IndexSeek (p:Person) id = 5"
    ((part,),) = [each["parts"] for each in stats.rounds]
    assert part["dc"] == stats.rounds[0]["straggler"] == "a"
    assert part["items"] > 10
    assert part["bytes"] > 100
