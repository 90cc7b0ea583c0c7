"""The APOC procedures by which LangChain learns a graph's schema."""

from __future__ import annotations

from collections import defaultdict
from typing import Final

from geolayer.values import Properties, Value
from geolayer_node.cypher.limits import SAMPLE_VERTICES, SURVEY_VERTICES_MAX
from geolayer_node.cypher.procedures.catalog import is_building
from geolayer_node.cypher.procedures.declaring import Rows, procedure
from geolayer_node.cypher.procedures.survey import Shape, Survey
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.schema_commands import rules_of
from geolayer_node.cypher.semantics.comparison import group_key
from geolayer_node.cypher.semantics.signatures import Argument
from geolayer_node.cypher.semantics.value_types import apoc_type_of
from geolayer_node.model.graph import Lookahead

_CONFIG: Final = Argument("config", "map", {})


def _survey(run: Run, config: Properties | None) -> Survey:
    sample = (config or {}).get("sample", SAMPLE_VERTICES)
    is_bounded = type(sample) is int and 0 < sample < SURVEY_VERTICES_MAX  # APOC's -1 asks for all
    return Survey(run, sample if is_bounded else SURVEY_VERTICES_MAX)


def _property_rows(name: str, shape: Shape, element: str, run: Run) -> Rows:
    schema = run.graph.schema()
    for key, examples in sorted(shape.examples.items()):
        value = next(iter(examples.values()))
        is_unique = element == "node" and (name, key) in schema.unique_keys
        is_indexed = is_unique or (element == "node" and (name, key) in schema.indexes)
        kind = apoc_type_of(value)
        yield name, key, shape.holders[key], is_unique, is_indexed, False, kind, kind == "LIST", [], element


@procedure(
    "apoc.meta.data",
    "label: string, property: string, count: integer, unique: boolean, index: boolean, existence: boolean, "
    "type: string, array: boolean, other: list of string, elementType: string",
    _CONFIG,
)
def _data(run: Run, config: Properties | None) -> Rows:
    """A row for each property of each label and edge type, and for each edge type that leaves a label."""
    survey = _survey(run, config)
    for (label,), shape in survey.shapes(lambda record: [(name,) for name in record.labels]).items():
        yield from _property_rows(label, shape, "node", run)
    for edge_type, shape in sorted(survey.edges.shapes.items()):
        yield from _property_rows(edge_type, shape, "relationship", run)
    reached: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for (near, edge_type, far), count in sorted(survey.edges.links.items()):
        reached[near, edge_type][far] = count
    for (near, edge_type), counts in reached.items():
        rest = (
            max(counts.values()),
            False,
            False,
            False,
            "RELATIONSHIP",
            False,
            [far for far in counts if far],
        )
        yield near, edge_type, *rest, "node"
        yield edge_type, near, *rest, "relationship"


@procedure("apoc.meta.graph", "nodes: list, relationships: list", _CONFIG)
def _graph(run: Run, config: Properties | None) -> Rows:
    """A vertex for each label, joined as the graph's vertices are, with counts."""
    survey = _survey(run, config)
    counts = survey.edge_counts()
    yield survey.picture(
        lambda label: {"name": label, "count": run.graph.count(label)},
        lambda name: {"type": name, "count": counts[name]},
    )


def _values(run: Run, label: str, key: str, limit: int | None) -> tuple[list[Value], int]:
    """Those of up to `limit` vertices, and how many vertices were read."""
    ahead = Lookahead((key,))
    vertices = run.graph.scan(label, ahead, limit)[:limit]
    run.budget.check_room(200 * len(vertices))
    values = run.graph.column(vertices, key, ahead).tolist()
    return [value for value in values if value is not None], len(vertices)


@procedure(
    "apoc.schema.nodes",
    "name: string, label: string, properties: list of string, status: string, type: string, size: integer, "
    "valuesSelectivity: float",
    _CONFIG,
)
def _schema_nodes(run: Run, config: Properties | None) -> Rows:
    """The indexes and constraints, with the number of entries and the share of those that differ."""
    schema = run.graph.schema()
    for rule in sorted(rules_of(schema.declared())):
        values, vertices = _values(run, rule.label, rule.key, SURVEY_VERTICES_MAX)
        size = round(run.graph.count(rule.label) * len(values) / max(1, vertices))
        selectivity = len(set(map(group_key, values))) / len(values) if values else 1.0
        status = "POPULATING" if is_building(rule, schema) else "ONLINE"
        for kind in ("RANGE", "UNIQUENESS")[: 1 + (rule.kind == "constraint")]:
            yield f":{rule.label}({rule.key})", rule.label, [rule.key], status, kind, size, selectivity


@procedure(
    "apoc.schema.properties.distinct", "value: list", Argument("label", "string"), Argument("key", "string")
)
def _distinct(run: Run, label: str | None, key: str | None) -> Rows:
    """The different values of a property among the vertices with a label."""
    values = _values(run, label, key, None)[0] if label and key else []
    return [(list({group_key(value): value for value in values}.values()),)]


PROCEDURES: Final = (_data, _graph, _schema_nodes, _distinct)
