"""neomodel and LangChain, unchanged, against three DCs."""

import pytest
from neo4j.exceptions import ConstraintError


@pytest.fixture
def neomodel(nodes):
    import neomodel  # here, since every run of the suite would otherwise wait for it

    neomodel.db.set_connection(f"neo4j://neo4j:unused@{nodes[1].bolt_server.address}")
    yield neomodel
    neomodel.db.close_connection()


def test_neomodel_keeps_a_model_with_relationships_and_a_unique_property(neomodel):
    class Residence(neomodel.StructuredRel):
        since = neomodel.IntegerProperty()

    class Country(neomodel.StructuredNode):
        code = neomodel.StringProperty(unique_index=True, required=True)

    class Citizen(neomodel.StructuredNode):
        uid = neomodel.UniqueIdProperty()
        name = neomodel.StringProperty(unique_index=True)
        age = neomodel.IntegerProperty(index=True)
        country = neomodel.RelationshipTo(Country, "LIVES_IN", model=Residence)

    for model in (Country, Citizen, Citizen):  # the second time, all exists already
        neomodel.db.install_labels(model)
    assert {"age", "name"} <= {index["properties"][0] for index in neomodel.db.list_indexes(True)}

    ghana, ines = Country(code="GH").save(), Citizen(name="Ines", age=30).save()
    ines.country.connect(ghana, {"since": 2020})
    with pytest.raises(neomodel.UniqueProperty):
        Citizen(name="Ines").save()
    # A later statement's key may be checked only at the commit, where neomodel passes the driver's error on.
    with pytest.raises((neomodel.UniqueProperty, ConstraintError)), neomodel.db.transaction:
        Citizen(name="Undone").save()
        Citizen(name="Ines").save()
    with neomodel.db.transaction:
        Citizen(name="Kofi", age=40).save().country.connect(ghana)

    assert [each.name for each in Citizen.nodes.order_by("-age")] == ["Kofi", "Ines"]
    found = Citizen.nodes.get(age__lt=35)
    assert found.country.single() == ghana and found.country.relationship(ghana).since == 2020
    assert Country.nodes.bulk_get_or_create({"code": "GH"}) == [ghana]
    found.age += 1
    found.save()
    ines.refresh()
    assert ines.age == 31
    ines.country.disconnect(ghana)
    assert [each.name for each in Citizen.nodes if each.country.is_connected(ghana)] == ["Kofi"]
    ines.delete()
    assert len(Citizen.nodes) == 1


@pytest.mark.parametrize("base_label", [False, True])
def test_langchain_reads_the_schema_and_adds_documents(nodes, monkeypatch, base_label):
    for variable in ("LANGSMITH_TRACING", "LANGCHAIN_TRACING_V2"):
        monkeypatch.setenv(variable, "false")
    from langchain_core.documents import Document
    from langchain_neo4j import Neo4jGraph
    from langchain_neo4j.graphs.graph_document import GraphDocument, Node, Relationship

    nodes.connect(0).query("MATCH (n) DETACH DELETE n")
    nodes.connect(0).query("CREATE (:Film {title: 'Up', year: 2009})")
    nodes.settle()
    with Neo4jGraph(f"neo4j://{nodes[2].bolt_server.address}", "neo4j", "unused") as graph:
        assert {"property": "year", "type": "INTEGER"} in graph.structured_schema["node_props"]["Film"]
        curie, prize = (
            Node(id="Curie", type="Person", properties={"born": 1867}),
            Node(id="Nobel", type="Prize"),
        )
        won = Relationship(source=curie, target=prize, type="WON", properties={"year": 1903})
        document = GraphDocument(nodes=[curie, prize], relationships=[won], source=Document("Curie won."))
        for _ in range(2):  # it merges
            graph.add_graph_documents([document], include_source=True, baseEntityLabel=base_label)
        assert graph.query(
            "MATCH (:Document)-[:MENTIONS]->(p:Person)-[w:WON]->(z:Prize) RETURN p.born, w.year, z.id"
        ) == [{"p.born": 1867, "w.year": 1903, "z.id": "Nobel"}]
        graph.refresh_schema()
        assert "(:Person)-[:WON]->(:Prize)" in graph.schema
        graph.query("UNWIND [1, 2] AS i CALL { WITH i CREATE (:Batched {i: i}) } IN TRANSACTIONS")
        assert graph.query("MATCH (b:Batched) RETURN count(b) AS n") == [{"n": 2}]
