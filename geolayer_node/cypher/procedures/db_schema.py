"""Neo4j's procedures that describe the graph."""

from __future__ import annotations

from typing import Final

from geolayer.values import Properties, Value
from geolayer_node.cypher.procedures.declaring import Rows, procedure
from geolayer_node.cypher.procedures.survey import Shape, Survey
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.schema_commands import rules_of
from geolayer_node.cypher.semantics.value_types import apoc_type_of

_IN_JAVA: Final = {"INTEGER": "Long", "FLOAT": "Double", "BYTES": "ByteArray"}
_PROPERTY_COLUMNS: Final = "propertyName: string, propertyTypes: list of string, mandatory: boolean"


@procedure("db.labels", "label: string")
def _labels(run: Run) -> Rows:
    """The labels in use."""
    return [(label,) for label in Survey(run, sample=1).labels()]


@procedure("db.relationshipTypes", "relationshipType: string")
def _edge_types(run: Run) -> Rows:
    """The edge types in use."""
    return [(name,) for name in Survey(run).edge_counts()]


@procedure("db.propertyKeys", "propertyKey: string")
def _property_keys(run: Run) -> Rows:
    """The keys of the properties of vertices and edges."""
    survey = Survey(run)
    shapes = (*survey.shapes(lambda _: [()]).values(), *survey.edges.shapes.values())
    return [(key,) for key in sorted({key for shape in shapes for key in shape.holders})]


def _java_type(value: Value) -> str:
    if type(value) is list:
        return _java_type(value[0] if value else "") + "Array"
    name = apoc_type_of(value)
    return _IN_JAVA.get(name, name.title().replace("_", ""))


def _described(shape: Shape) -> Rows:
    if not shape.examples:
        return [(None, None, False)]
    return [
        (key, sorted(set(map(_java_type, examples.values()))), shape.holders[key] == shape.count)
        for key, examples in sorted(shape.examples.items())
    ]


def quoted(name: str) -> str:
    return f"`{name.replace('`', '``')}`"


@procedure(
    "db.schema.nodeTypeProperties", f"nodeType: string, nodeLabels: list of string, {_PROPERTY_COLUMNS}"
)
def _vertex_properties(run: Run) -> Rows:
    """The properties of the vertices with each set of labels."""
    for labels, shape in Survey(run).shapes(lambda record: [tuple(sorted(record.labels))]).items():
        name = "".join(f":{quoted(label)}" for label in labels)
        yield from ((name, list(labels), *row) for row in _described(shape))


@procedure("db.schema.relTypeProperties", f"relType: string, {_PROPERTY_COLUMNS}")
def _edge_properties(run: Run) -> Rows:
    """The properties of the edges of each type."""
    for name, shape in sorted(Survey(run).edges.shapes.items()):
        yield from ((f":{quoted(name)}", *row) for row in _described(shape))


@procedure("db.schema.visualization", "nodes: list, relationships: list")
def _visualization(run: Run) -> Rows:
    """A vertex for each label, joined as the graph's vertices are."""
    rules = rules_of(run.graph.schema())

    def of_label(label: str) -> Properties:
        own = [rule for rule in rules if rule.label == label]
        return {
            "name": label,
            "indexes": [rule.key for rule in own if rule.kind == "index"],
            "constraints": [rule.name for rule in own if rule.kind == "constraint"],
        }

    return [Survey(run).picture(of_label, lambda name: {"name": name})]


PROCEDURES: Final = (
    _labels,
    _edge_types,
    _property_keys,
    _vertex_properties,
    _edge_properties,
    _visualization,
)
