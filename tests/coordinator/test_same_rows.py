"""A placement changes what a query costs, never what it returns."""

import csv
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

from geolayer_cli.demo.driver import drive
from geolayer_cli.demo.users import Population
from geolayer_cli.demo.workloads import SOCIAL
from tests.coordinator.live import ask
from tests.support.cluster import running_cluster


def rows_of(folder, name):
    with next(folder.rglob(f"{name}_0_0.csv")).open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file, delimiter="|", quoting=csv.QUOTE_NONE))[1:]


def pairs_of(folder, name):
    return [(int(row[0]), int(row[1])) for row in rows_of(folder, name)]


def expected_answers(folder):
    """Queries with their rows, worked out from the files with none of the product's code."""
    first_name = {int(row[0]): row[1] for row in rows_of(folder, "person")}
    place_name = {int(row[0]): row[1] for row in rows_of(folder, "place")}
    city, country = (
        dict(pairs_of(folder, "person_isLocatedIn_place")),
        dict(pairs_of(folder, "place_isPartOf_place")),
    )
    comments_by = Counter(person for _, person in pairs_of(folder, "comment_hasCreator_person"))
    friends = defaultdict(set)
    for a, b in pairs_of(folder, "person_knows_person"):
        friends[a].add(b)
        friends[b].add(a)
    by_degree = sorted(friends, key=lambda person: (len(friends[person]), person))
    by_country = Counter(place_name[country[place]] for place in city.values())
    yield (
        "MATCH (:Person)-[:IS_LOCATED_IN]->()-[:IS_PART_OF]->(c:Country) "
        "RETURN c.name, count(*) AS n ORDER BY n DESC, c.name LIMIT 10",
        {},
        sorted(by_country.items(), key=lambda row: (-row[1], row[0]))[:10],
    )
    for person in by_degree[len(by_degree) // 2], by_degree[-1]:
        near = friends[person].union(*(friends[friend] for friend in friends[person])) - {person}
        yield (
            "MATCH (:Person {id: $id})-[:KNOWS]-(f)-[:IS_LOCATED_IN]->(c) "
            "RETURN f.id, f.firstName, c.name ORDER BY f.id",
            {"id": person},
            [(friend, first_name[friend], place_name[city[friend]]) for friend in sorted(friends[person])],
        )
        yield (
            "MATCH (p:Person {id: $id})-[:KNOWS*1..2]-(f) WHERE f <> p "
            "RETURN DISTINCT f.id AS id ORDER BY id",
            {"id": person},
            [(other,) for other in sorted(near)],
        )
        yield (
            "MATCH (:Person {id: $id})-[:KNOWS]-(f)<-[:HAS_CREATOR]-(:Comment) "
            "WITH f, count(*) AS n WHERE n > 2 RETURN f.id, n ORDER BY f.id",
            {"id": person},
            [(friend, comments_by[friend]) for friend in sorted(friends[person]) if comments_by[friend] > 2],
        )


def check_every_dc(cluster, answers):
    """Returns the WAN rounds that it took."""

    def check(dc):
        rounds = 0
        with cluster.target.connect(dc, failover=False) as db:
            for text, params, expected in answers:
                result = db.query(text, params, timeout=90)
                assert list(map(tuple, result.rows)) == expected, f"at {dc}: {text}"
                rounds += result.stats.wan_rounds
        return rounds

    with ThreadPoolExecutor(8) as pool:
        return sum(pool.map(check, cluster.target.topology.names))


def test_every_dc_gives_the_files_answers_under_each_placement_and_after_kill_9(tmp_path, shared):
    data = shared / "data" / "snb-tiny"
    answers = list(expected_answers(data))
    assert all(expected for _, _, expected in answers)
    with running_cluster(tmp_path, "global8") as cluster:
        ask(cluster, "load", data)
        rounds_at_home = check_every_dc(cluster, answers)
        assert rounds_at_home >= 8 * len(answers)

        # The demo's writes for this graph change none of the answers.
        timings = drive(cluster.target, Population(cluster.target, SOCIAL).users(2, 50, seed=1))
        assert {timing.statement.name for timing in timings} == {
            template.name for template in SOCIAL.templates
        }

        assert 1 < ask(cluster, "rebalance", "--strategy", "paper")["predicted"]["copies_by_bytes"] < 8
        assert check_every_dc(cluster, answers) < rounds_at_home

        pids = {node["pid"] for node in ask(cluster, "status")["nodes"]}
        cluster.kill()
        cluster.start()
        status = ask(cluster, "status")
        assert pids.isdisjoint(node["pid"] for node in status["nodes"])
        assert (status["epoch"], status["choice"]["strategy"]) == (1, "paper")
        assert check_every_dc(cluster, answers) < rounds_at_home

        ask(cluster, "rebalance", "--strategy", "full")
        assert check_every_dc(cluster, answers) == 0

        ask(cluster, "rebalance", "--strategy", "home")
        assert check_every_dc(cluster, answers) >= 8 * len(answers)
