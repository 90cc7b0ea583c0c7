"""Leaves FOLDER/cluster as a crash would, and FOLDER/backup. Prints what they hold, and commands' answers."""

import datetime as dt
import json
import sys
from pathlib import Path
from zoneinfo import ZoneInfo

from common import command
from contents import contents
from geolayer.topology import Coordinator, DataCentre, Link, Prices, Topology

from geolayer import Duration
from geolayer_cli.local_cluster import LocalCluster

MOMENT = dt.datetime(2024, 10, 27, 1, 30, 0, 7)
VALUES = [
    *(True, -(2**63), 2.0, 1.5e300, "", "Zoë 😀", [1, 2], ["a"], Duration(-14, 3, 4_500_001)),
    *(MOMENT, MOMENT.date(), MOMENT.time(), MOMENT.replace(tzinfo=dt.UTC).timetz()),
    *(MOMENT.replace(tzinfo=dt.UTC), MOMENT.replace(tzinfo=ZoneInfo("Europe/Berlin"))),
]
PAY = "MATCH (p:Person {id: 1}) SET p.paid = coalesce(p.paid, 0) + 1 RETURN p.paid"
POLICY = '[[residency]]\nlabel = "Citizen"\nhomed_in = ["a"]\n'


def fill(folder, at, here, there):
    (folder / "edges.txt").write_text("".join(f"0 {n} {n / 2}\n" for n in range(1, 1300)))  # a list in chunks
    answers = {"load": command("load", *at, folder / "edges.txt", "--homes", "hash")}
    here.query("CREATE CONSTRAINT person_id FOR (p:Person) REQUIRE p.id IS UNIQUE")
    here.query("CREATE CONSTRAINT FOR (s:Sample) REQUIRE s.value IS UNIQUE")
    here.query("CREATE INDEX by_seen FOR (p:Person) ON (p.seen)")
    create = "UNWIND range($first, $first + 14) AS i CREATE (:Person {id: i, seen: $values[i % 15]})"
    here.query(create, {"first": 0, "values": VALUES})
    there.query(create, {"first": 15, "values": VALUES}, bookmark=here.bookmark)
    there.query("UNWIND $values AS value CREATE (:Sample {value: value})", {"values": VALUES})
    here.query("CREATE (:Citizen {name: 'kept in a'})", bookmark=there.bookmark)
    here.query("MATCH (p:Person), (q:Person) WHERE q.id = p.id + 15 CREATE (p)-[:KNOWS {since: p.seen}]->(q)")
    return answers


def age(db):
    db.query("MATCH (p:Person) WHERE p.id % 3 = 0 SET p:Third, p.name = toString(p.id)")
    db.query("MATCH (p:Person {id: 4}) REMOVE p.seen")
    db.query("MATCH (p:Person {id: 5}) DETACH DELETE p")
    db.query("MATCH (:Vertex {id: 0})-[e]->(v) WHERE v.id % 100 = 0 DELETE e")
    db.query("MATCH (:Person {id: 2})-[k:KNOWS]->() SET k.weight = 2")


def main(folder):
    dcs = DataCentre("a"), DataCentre("b")
    topology = Topology(Prices(0.016, 0.1, 1.4, 0.043), dcs, (Link(("a", "b"), 20.0, 100.0),), Coordinator())
    cluster = LocalCluster(folder / "cluster", topology, wan=False)
    at = "--dir", cluster.folder
    (folder / "policy.toml").write_text(POLICY)
    try:
        cluster.start()
        command("configure", *at, "--policy", folder / "policy.toml", "--tune-every", 0, "--half-life", 12345)
        with cluster.target.connect("a") as here, cluster.target.connect("b") as there:
            answers = fill(folder, at, here, there)
            cluster.restart("a")  # so that some data is in table files, and the rest only in the log
            answers["rebalance"] = command("rebalance", *at, "--strategy", "full", "--no-validate")
            age(here)
            here.query(PAY, request_id="before the backup")
            answers["backup"] = command("backup", *at, "--out", folder / "backup")
            backed_up = contents(here)
            answers |= {name: command(name, *at) for name in ("verify", "configure", "status")}
            answers["query"] = command("query", *at, "--at", "a", "RETURN 1")
            there.query("CREATE (:Person {id: 100})", bookmark=here.bookmark)
            here.query(PAY, request_id="after the backup", bookmark=there.bookmark)
            stored = contents(here)
            cluster.kill("b")  # it will have to catch up from the release's log
            here.query("CREATE (:Late {n: 1})")
            report = {"backed_up": backed_up, "stored": stored, "answers": answers, "bookmark": here.bookmark}
    finally:
        cluster.kill()
    print(json.dumps(report))


main(Path(sys.argv[1]))
