"""The demo's mixes of pattern queries and writes, one for each kind of graph.

Every statement may use these parameters:

    $own      the key of a vertex that is homed in the user's DC
    $any      the key of any vertex; half of them follow a worldwide fashion, and half the DC's own
    $number   from 1 to 999
    $fresh    an integer that no vertex has as its key
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Final


@dataclass(frozen=True)
class Template:
    name: str
    share: float
    text: str
    is_write: bool = False
    slo_ms: float | None = None


@dataclass(frozen=True)
class Workload:
    keys_query: str  # gives the key and the id of each vertex that a statement may start from
    templates: tuple[Template, ...]


ACCOUNTS: Final = Workload(
    "MATCH (a:Account) RETURN a.id, id(a)",
    (
        Template(
            "look up", 0.20, "MATCH (a:Account {id: $any}) RETURN a.name, a.region, a.blocked", slo_ms=150
        ),
        Template(
            "statement",
            0.25,
            "MATCH (:Account {id: $own})-[t:TRANSFER]->(b) "
            "RETURN b.name, t.amount, t.timestamp ORDER BY t.timestamp DESC LIMIT 10",
        ),
        Template(
            "blocked payers",
            0.25,
            "MATCH (:Account {id: $any})<-[t:TRANSFER]-(payer:Account {blocked: true}) "
            "RETURN payer.name, sum(t.amount)",
        ),
        Template(
            "money flow",
            0.25,
            "MATCH (:Account {id: $any})-[:TRANSFER]->()-[t:TRANSFER]->(c) "
            "RETURN c.region, count(*), sum(t.amount)",
        ),
        Template(
            "transfer",
            0.05,
            "MATCH (a:Account {id: $own}), (b:Account {id: $any}) "
            "CREATE (a)-[:TRANSFER {amount: toFloat($number), timestamp: timestamp()}]->(b) "
            "SET a.balance = a.balance - $number, b.balance = b.balance + $number",
            is_write=True,
        ),
    ),
)

SOCIAL: Final = Workload(
    "MATCH (p:Person) RETURN p.id, id(p)",
    (
        Template(
            "profile",
            0.25,
            "MATCH (p:Person {id: $any})-[:IS_LOCATED_IN]->(city) RETURN p.firstName, p.lastName, city.name",
            slo_ms=150,
        ),
        Template(
            "friends",
            0.25,
            "MATCH (:Person {id: $any})-[k:KNOWS]-(friend) "
            "RETURN friend.firstName, k.creationDate ORDER BY k.creationDate DESC",
        ),
        Template(
            "feed",
            0.20,
            "MATCH (:Person {id: $own})-[:KNOWS]-(friend)<-[:HAS_CREATOR]-(m:Message) "
            "RETURN friend.firstName, m.id ORDER BY m.creationDate DESC LIMIT 10",
        ),
        Template(
            "people to meet",
            0.25,
            "MATCH (p:Person {id: $own})-[:KNOWS]-()-[:KNOWS]-(other) WHERE other <> p "
            "RETURN other.id, other.firstName, count(*) AS shared ORDER BY shared DESC LIMIT 10",
        ),
        Template(
            "post",
            0.03,
            "MATCH (p:Person {id: $own}) "
            "CREATE (p)<-[:HAS_CREATOR]-(:Post:Message {id: $fresh, creationDate: timestamp()})",
            is_write=True,
        ),
        Template("visit", 0.02, "MATCH (p:Person {id: $own}) SET p.lastSeen = timestamp()", is_write=True),
    ),
)

PLAIN: Final = Workload(
    "MATCH (v:Vertex) RETURN v.id, id(v)",
    (
        Template(
            "neighbours", 0.40, "MATCH (:Vertex {id: $any})-[:EDGE]->(b) RETURN b.id LIMIT 50", slo_ms=250
        ),
        Template("followers", 0.25, "MATCH (:Vertex {id: $own})<-[:EDGE]-(b) RETURN max(b.id)"),
        Template(
            "two hops", 0.30, "MATCH (:Vertex {id: $any})-[:EDGE]->()-[:EDGE]->(c) RETURN count(DISTINCT c)"
        ),
        Template(
            "link",
            0.03,
            "MATCH (a:Vertex {id: $own}), (b:Vertex {id: $any}) CREATE (a)-[:EDGE]->(b)",
            is_write=True,
        ),
        Template("score", 0.02, "MATCH (v:Vertex {id: $own}) SET v.score = $number", is_write=True),
    ),
)

ANY_GRAPH: Final = Workload(
    "MATCH (v) RETURN id(v) AS key, id(v)",
    (
        Template("vertex", 0.30, "MATCH (v) WHERE id(v) = $any RETURN v", slo_ms=150),
        Template("neighbours", 0.40, "MATCH (v)--(b) WHERE id(v) = $any RETURN b LIMIT 20"),
        Template("two hops", 0.25, "MATCH (v)-->()-->(c) WHERE id(v) = $own RETURN c LIMIT 50"),
        Template("touch", 0.05, "MATCH (v) WHERE id(v) = $own SET v.touched = $number", is_write=True),
    ),
)

WORKLOAD_BY_FORMAT: Final = {"snb": SOCIAL, "snap": PLAIN, "graphalytics": PLAIN, "adjacency": PLAIN}
