"""What the rest of a plan will ask of the vertices in a slot. At run time this becomes a `Lookahead`."""

from __future__ import annotations

from typing import Final

import msgspec

from geolayer_node.cypher.steps import RowLimit
from geolayer_node.cypher.syntax.tree import Expression
from geolayer_node.model.graph import Direction

_HOPS_MAX: Final = 8  # from one vertex
_DEPTH_MAX: Final = 8


class Comparison(msgspec.Struct, frozen=True):
    key: str
    operator: str
    value: Expression  # a constant or a parameter


class Need(msgspec.Struct, frozen=True):
    """Every row whose vertex lacks one of `labels` or fails one of `comparisons` is sure to be dropped."""

    keys: frozenset[str] | None = frozenset()
    labels: tuple[str, ...] = ()
    comparisons: tuple[Comparison, ...] = ()
    hops: tuple[NeededHop, ...] = ()

    def __or__(self, other: Need) -> Need:
        keys = None if self.keys is None or other.keys is None else self.keys | other.keys
        hops = (*self.hops, *(hop for hop in other.hops if not any(hop is mine for mine in self.hops)))
        return Need(keys, self.labels + other.labels, self.comparisons + other.comparisons, hops[-_HOPS_MAX:])

    def unconditional(self) -> Need:
        return Need(self.keys, hops=self.hops)

    def cut(self, depth: int = _DEPTH_MAX) -> Need:
        hops = [msgspec.structs.replace(hop, then=hop.then.cut(depth - 1)) for hop in self.hops if depth]
        return Need(self.keys, self.labels, self.comparisons, tuple(hops))


class NeededHop(msgspec.Struct, frozen=True):
    types: tuple[str, ...]
    direction: Direction
    then: Need
    repeat_min: int = 1
    repeat_max: int = 1
    limit: RowLimit | None = None


NOTHING: Final = Need()
EVERYTHING: Final = Need(keys=None)
LABELS: Final = Need(keys=frozenset(("",)))  # no property has this key, but it makes the record wanted
