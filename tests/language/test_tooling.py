"""What tools ask for: update counters, the schema's state and its errors."""

import pytest

from geolayer.errors import QueryError
from geolayer_node.cypher import SchemaRuleExists, prepare
from geolayer_node.cypher.procedures import survey
from geolayer_node.model.counters import Counters
from geolayer_node.model.graph import Build, Schema
from tests.cypher.memory_graph import MemoryGraph

GIVEN = "CREATE (:A {x: 1, y: 2})-[:R {w: 1}]->(:B)"


@pytest.mark.parametrize(
    ("statement", "counts"),
    [
        (
            "CREATE (:A:B {x: 1, y: null})-[:R {w: 1}]->()",
            {"nodes_created": 2, "relationships_created": 1, "properties_set": 2, "labels_added": 2},
        ),
        ("MATCH (a:A) SET a.x = 1, a.absent = null", {"properties_set": 1}),
        ("MATCH (a:A) SET a = {x: 5, z: 1}", {"properties_set": 3}),
        ("MATCH (a:A)-[r]->() SET a += {x: null, z: 1} REMOVE r.w, r.absent", {"properties_set": 3}),
        ("MATCH (a:A) SET a:A:C REMOVE a:A:D", {"labels_added": 1, "labels_removed": 1}),
        (
            "MATCH (n)--() UNWIND [1, 2] AS twice DETACH DELETE n",
            {"nodes_deleted": 2, "relationships_deleted": 1},
        ),
        (
            "UNWIND [1, 2, 2] AS x MERGE (:A {x: x})",
            {"nodes_created": 1, "labels_added": 1, "properties_set": 1},
        ),
        ("MERGE (:A {x: 1})", {}),
        ("CREATE INDEX FOR (a:A) ON (a.x)", {"indexes_added": 1}),
        ("CREATE CONSTRAINT FOR (a:A) REQUIRE a.x IS UNIQUE", {"constraints_added": 1}),
        ("DROP INDEX absent IF EXISTS", {}),
    ],
)
def test_changes_are_counted(statement, counts):
    graph = MemoryGraph()
    graph.query(GIVEN)
    graph.counters = Counters()
    graph.query(statement)
    assert graph.counters.nonzero() == counts


@pytest.mark.parametrize(
    ("statement", "clash"),
    [
        ("CREATE INDEX i FOR (a:A) ON (a.x)", "EquivalentSchemaRule"),
        ("CREATE CONSTRAINT c FOR (a:A) REQUIRE a.y IS UNIQUE", "EquivalentSchemaRule"),
        ("CREATE INDEX other FOR (a:A) ON (a.x)", "Index"),
        ("CREATE INDEX other FOR (a:A) ON (a.y)", "Constraint"),
        ("CREATE CONSTRAINT i FOR (a:A) REQUIRE a.z IS UNIQUE", "IndexWithName"),
        ("CREATE INDEX c FOR (a:A) ON (a.z)", "ConstraintWithName"),
    ],
)
def test_a_rule_that_exists_says_how_it_clashes(statement, clash):
    graph = MemoryGraph()
    graph.query("CREATE INDEX i FOR (a:A) ON (a.x)")
    graph.query("CREATE CONSTRAINT c FOR (a:A) REQUIRE a.y IS UNIQUE")
    with pytest.raises(SchemaRuleExists) as raised:
        graph.query(statement)
    assert (raised.value.clash, raised.value.detail) == (f"{clash}AlreadyExists", "AlreadyExists")


def test_show_keeps_its_first_columns_in_place():
    assert prepare("SHOW INDEXES").columns[:5] == [
        "name", "entityType", "labelsOrTypes", "properties", "owningConstraint",
    ]  # fmt: skip
    assert prepare("SHOW CONSTRAINTS").columns[:5] == [
        "name",
        "type",
        "entityType",
        "labelsOrTypes",
        "properties",
    ]


def test_an_index_that_is_being_built_shows_and_is_awaited():
    graph = MemoryGraph()
    graph.alter_schema(Schema(builds=(Build("index", "A", "x", 0, 1), Build("index", "A", "y", 0, 1, True))))
    assert graph.query("SHOW INDEXES YIELD properties, state") == [[["x"], "POPULATING"]]
    with pytest.raises(QueryError, match="still being built"):
        graph.query("CALL db.awaitIndexes(0)")


def test_a_large_graph_is_described_from_a_sample(monkeypatch):
    monkeypatch.setattr(survey, "SURVEY_VERTICES_MAX", 10)
    graph = MemoryGraph()
    graph.query("UNWIND range(1, 30) AS n CREATE (:A {x: n})")
    graph.query("MATCH (a:A {x: 30}) SET a.late = true CREATE (a)-[:R]->(:B {y: 1})")
    graph.analyse()
    assert graph.query("CALL db.labels()") == [["A"], ["B"]]
    assert graph.query("CALL db.relationshipTypes()") == [["R"]]
    assert graph.query("CALL apoc.meta.data({sample: 5}) YIELD property, count") == [["x", 5], ["y", 1]]
