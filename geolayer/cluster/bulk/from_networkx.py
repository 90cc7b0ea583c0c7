"""A NetworkX graph as a source. It needs no import of NetworkX."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from geolayer.cluster.bulk.findings import Findings, shown
from geolayer.cluster.bulk.properties import storable
from geolayer.cluster.bulk.source import (
    BATCH_ROWS,
    ID_KEY,
    EdgeBatch,
    GraphSource,
    Origin,
    VertexBatch,
    as_names,
    coded,
)
from geolayer.errors import InvalidInput
from geolayer.values import Properties


def networkx_source(graph: Any, label: str, edge_type: str) -> GraphSource:
    """A node's attribute `labels` overrides `label`, and an edge's attribute `type` `edge_type`."""
    if not all(hasattr(graph, name) for name in ("nodes", "edges", "is_directed")):
        raise InvalidInput(
            f"a {type(graph).__name__} is not a NetworkX graph. Load files with `geolayer load`."
        )
    origin = Origin("the NetworkX graph")
    has_own_ids = any(ID_KEY in attributes for _, attributes in graph.nodes(data=True))

    def vertices(findings: Findings) -> Iterator[VertexBatch]:
        for batch in _batched(graph.nodes(data=True)):
            names, labels, properties = [], [], []
            for node, attributes in batch:
                try:
                    own = _properties({ID_KEY: node, **attributes})
                    labels.append(_names(own.pop("labels", label or [])))
                except ValueError as error:
                    findings.bad_row("bad value", f"node {shown(node)}: {error}.")
                    continue
                names.append(node)
                properties.append(own)
            key = "" if has_own_ids else ID_KEY
            yield VertexBatch(origin, "", as_names(names), properties, *coded(labels), key=key)

    def edges(findings: Findings) -> Iterator[EdgeBatch]:
        for batch in _batched(graph.edges(data=True)):
            sources, targets, types, properties = [], [], [], []
            for source, target, attributes in batch:
                try:
                    own = _properties(attributes)
                    if not isinstance(own_type := own.pop("type", edge_type), str):
                        raise ValueError("its attribute 'type' names the edge type, and must be text")
                except ValueError as error:
                    findings.bad_row("bad value", f"edge {shown((source, target))}: {error}.")
                    continue
                sources.append(source)
                targets.append(target)
                types.append(own_type)
                properties.append(own)
            yield EdgeBatch(origin, ("", ""), as_names(sources), as_names(targets), properties, *coded(types))

    return GraphSource("networkx", vertices, edges)


def _batched(rows: Iterable[Any]) -> Iterator[list[Any]]:
    remaining = iter(rows)
    return iter(lambda: list(islice(remaining, BATCH_ROWS)), [])


def _properties(attributes: Mapping[Any, Any]) -> Properties:
    properties = {}
    for key, value in attributes.items():
        if not isinstance(key, str):
            raise ValueError(f"the name of the attribute {shown(key)} is not text")
        try:
            if value is not None:
                properties[str(key)] = storable(value)
        except ValueError as error:
            raise ValueError(f"its attribute {shown(key)} cannot be stored, as {error}") from None
    return properties


def _names(labels: Any) -> tuple[str, ...]:
    names = labels if isinstance(labels, list) else [labels]
    if not all(isinstance(name, str) for name in names):
        raise ValueError("its attribute 'labels' must be text, or a list of texts")
    return tuple(dict.fromkeys(names))
