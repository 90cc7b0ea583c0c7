"""Row counts guessed from the statistics. Without statistics every label looks alike."""

from __future__ import annotations

from typing import Final

from geolayer_node.cypher.steps import Link
from geolayer_node.model.graph import Direction, Schema, Statistics

Labels = tuple[str, ...]
OPPOSITE: Final[dict[Direction, Direction]] = {"out": "in", "in": "out", "both": "both"}
ROWS_MAX: Final = 1e15
_SIGNS: Final = {"out": ">", "in": "<", "both": "><"}
_UNKNOWN_VERTICES: Final = 1000.0
_UNKNOWN_DEGREE: Final = 3.0
_RUN_LEVELS: Final = 4  # how far a run of unbounded length is taken to go


class Estimates:
    def __init__(self, schema: Schema, statistics: Statistics) -> None:
        self.unique_keys = frozenset(schema.unique_keys)
        self.indexes = self.unique_keys | frozenset(schema.indexes)
        self._counts = statistics.vertices_by_label
        # Each DC adds up the homes' figures in its own order. Were a tie between two plans to turn on
        # that, pages of one result that are asked for at two DCs would not fit together.
        self._degrees = {
            label: {facet: float(f"{mean:.6g}") for facet, mean in sorted(by_facet.items())}
            for label, by_facet in sorted(statistics.mean_degree.items())
        }

    def rarest(self, labels: Labels) -> str:
        return min(labels, key=lambda label: self.vertices((label,)), default="")

    def vertices(self, labels: Labels) -> float:
        if not self._counts:
            return _UNKNOWN_VERTICES if labels else 10 * _UNKNOWN_VERTICES
        return max(1, min(self._counts.get(label, 0) for label in labels or ("",)))

    def matching(self, labels: Labels, key: str) -> float:
        """How many vertices share one value of `key`."""
        if any((label, key) in self.unique_keys for label in labels):
            return 1.0
        indexed = any((label, key) in self.indexes for label in labels)
        return float(self.vertices(labels) ** (0.2 if indexed else 0.4))

    def _degree(self, label: str, types: Labels, direction: Direction) -> float:
        facets = self._degrees.get(label, {}).items()
        return sum(mean for f, mean in facets if f[0] in _SIGNS[direction] and (not types or f[1:] in types))

    def degree(self, labels: Labels, link: Link) -> float:
        label = self.rarest(labels)
        if not self._degrees:
            return _UNKNOWN_DEGREE
        if label and label in self._degrees:
            return max(0.01, self._degree(label, link.types, link.direction))
        # An unlabelled vertex is probably of the label that has most of these edges.
        degrees = [(self._degree(name, link.types, link.direction), name) for name in self._degrees if name]
        likeliest = max(degrees, key=lambda pair: pair[0] * self.vertices((pair[1],)), default=(0.0, ""))
        return max(0.01, likeliest[0], self._degree("", link.types, link.direction))

    def fan_out(self, labels: Labels, link: Link) -> float:
        """Rows for each vertex that `link` is followed from."""
        first = self.degree(labels, link)
        if link.span is None:
            return first
        fewest, most = link.span
        further = self.degree((), link)
        longest = fewest + _RUN_LEVELS if most is None else min(most, fewest + 2 * _RUN_LEVELS)
        lengths = range(fewest, longest + 1)
        return min(ROWS_MAX, sum(first * further ** min(n - 1, 12) if n else 1.0 for n in lengths))

    def share_with(self, far: Labels, near: Labels, link: Link) -> float:
        """The share of `link`'s edges from `near` vertices that end at `far` ones. It errs upwards."""

        def edges(label: str, direction: Direction) -> float:
            return self._degree(label, link.types, direction) * self.vertices((label,))

        leaving = edges(self.rarest(near), link.direction)
        arriving = edges(self.rarest(far), OPPOSITE[link.direction])
        return max(0.001, min(1.0, arriving / leaving)) if far and leaving else 1.0
