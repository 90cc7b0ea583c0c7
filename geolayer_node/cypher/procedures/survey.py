"""What kinds of vertices and edges the graph holds: from all of a small one, and a sample of a large one."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Final

import numpy as np

from geolayer.cluster.items import OUT, Ids
from geolayer.values import Edge, Properties, Value, Vertex
from geolayer_node.cypher.limits import SAMPLE_EDGES, SAMPLE_VERTICES, SURVEY_VERTICES_MAX
from geolayer_node.cypher.running.context import Run
from geolayer_node.model.graph import WHOLE_RECORD, Hop, Lookahead, Record

_LABELS: Final = Lookahead(keys=("",))
_VERTICES_AT_ONCE: Final = 2000  # whose edges are held together


@dataclass
class Shape:
    """The properties of some vertices or edges."""

    count: int = 0
    holders: Counter[str] = field(default_factory=Counter)  # by key
    examples: dict[str, dict[object, Value]] = field(default_factory=dict)  # by key: a value of each type

    def add(self, properties: Properties) -> None:
        self.count += 1
        self.holders.update(properties.keys())
        for key, value in properties.items():
            item = value[0] if type(value) is list and value else value
            kind = type(value), type(item), getattr(item, "tzinfo", None) is None
            self.examples.setdefault(key, {}).setdefault(kind, value)


@dataclass
class EdgeSurvey:
    shapes: dict[str, Shape] = field(default_factory=lambda: defaultdict(Shape))  # by type
    links: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # label, type, label


class Survey:
    def __init__(self, run: Run, sample: int = SAMPLE_VERTICES) -> None:
        self._run, self._graph, self._sample = run, run.graph, sample
        self._is_whole = self._graph.count("") <= SURVEY_VERTICES_MAX

    @cached_property
    def records(self) -> dict[int, Record]:
        if self._is_whole:
            vertices = self._graph.scan("", WHOLE_RECORD)
        else:
            labels = {"", *self._graph.statistics().vertices_by_label}
            vertices = np.unique(np.concatenate([self._sample_of(label) for label in labels]))
        self._run.budget.check_room(500 * len(vertices))
        found = zip(vertices.tolist(), self._graph.records(vertices), strict=True)
        return {vertex: record for vertex, record in found if record}

    def _sample_of(self, label: str) -> Ids:
        self._run.budget.check()
        return self._graph.scan(label, WHOLE_RECORD, self._sample)[: self._sample]

    def labels(self) -> list[str]:
        return sorted({label for record in self.records.values() for label in record.labels})

    def shapes(
        self, groups_of: Callable[[Record], Iterable[tuple[str, ...]]]
    ) -> dict[tuple[str, ...], Shape]:
        shapes: dict[tuple[str, ...], Shape] = defaultdict(Shape)
        for record in self.records.values():
            self._run.budget.check()
            for group in groups_of(record):
                shapes[group].add(record.properties)
        return dict(sorted(shapes.items()))

    @cached_property
    def edges(self) -> EdgeSurvey:
        survey, sources = EdgeSurvey(), np.array(list(self.records), np.int64)
        for start in range(0, len(sources), _VERTICES_AT_ONCE):
            self._add_edges(survey, sources[start : start + _VERTICES_AT_ONCE])
        return survey

    def _add_edges(self, survey: EdgeSurvey, sources: Ids) -> None:
        found = self._graph.expand(sources, Hop((), "out", _LABELS, limit=SAMPLE_EDGES))
        self._run.budget.check_room(500 * len(found.ids))
        for source, code, target, properties in zip(
            sources[found.origins].tolist(),
            found.facet_codes.tolist(),
            self._graph.records(found.neighbours, _LABELS),
            found.properties(np.arange(len(found.ids))),
            strict=True,
        ):
            self._run.budget.check()
            edge_type, far_labels = found.facets[code][1:], target.labels if target else ()
            survey.shapes[edge_type].add(properties)
            for near in self.records[source].labels:
                for far in far_labels or ("",):
                    survey.links[near, edge_type, far] += 1

    def edge_counts(self) -> dict[str, int]:
        """By type. For a large graph they are estimates, and may name types that the sample missed."""
        if self._is_whole:
            sources = np.array(list(self.records), np.int64)
            return {
                name: int(self._graph.degrees(sources, Hop((name,), "out")).sum())
                for name in sorted(self.edges.shapes)
            }
        statistics = self._graph.statistics()
        counts = Counter({name: shape.count for name, shape in self.edges.shapes.items()})
        for label, degrees in statistics.mean_degree.items():
            vertices = statistics.vertices_by_label.get(label, 0)
            counts |= Counter({f[1:]: round(mean * vertices) for f, mean in degrees.items() if f[0] == OUT})
        return dict(sorted(counts.items()))

    def picture(
        self, of_label: Callable[[str], Properties], of_type: Callable[[str], Properties]
    ) -> tuple[list[Properties], list[Properties]]:
        """A vertex for each label and an edge for each link. Within the statement they are maps."""
        vertices = {label: Vertex(-n, (label,), of_label(label)) for n, label in enumerate(self.labels(), 1)}
        links = [link for link in sorted(self.edges.links) if link[2] in vertices]
        edges = [
            Edge(-n, edge_type, vertices[near].id, vertices[far].id, of_type(edge_type))
            for n, (near, edge_type, far) in enumerate(links, 1)
        ]
        return list(map(self._stand_in, vertices.values())), list(map(self._stand_in, edges))

    def _stand_in(self, element: Vertex | Edge) -> Properties:
        properties = dict(element.properties)
        self._run.budget.charge(500)
        self._run.stand_ins[id(properties)] = properties, element
        return properties
