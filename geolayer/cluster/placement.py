"""Which DCs hold copies of which items: rules, plus exceptions in compressed bitmaps."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Final

import msgspec
import numpy as np
from numpy.typing import NDArray
from pyroaring import BitMap64

from geolayer.cluster.items import (
    CLAIMS,
    KIND_MASK,
    RECORD,
    ROOT_KIND,
    SEQUENCE_BITS,
    SHARD_SHIFT,
    Ids,
    kind_of,
)

ANY_KIND: Final = -1
ANY_FACET: Final = "*"


class Rule(msgspec.Struct, frozen=True, array_like=True, order=True):
    """All items of one kind of vertex and one facet, those created later too. Either may be a wildcard."""

    kind: int = ANY_KIND
    facet: str = ANY_FACET


@dataclass
class ItemSet:
    """The copies that one DC holds. It may name items homed there too; they make no difference."""

    rules: set[Rule] = field(default_factory=set)
    vertices_by_facet: dict[str, BitMap64] = field(default_factory=dict)

    def add(self, facet: str, vertices: Ids | Iterable[int]) -> None:
        if isinstance(vertices, np.ndarray):
            vertices = array("Q", vertices.astype(np.uint64).tobytes())
        self.vertices_by_facet.setdefault(facet, BitMap64()).update(BitMap64(vertices))

    def kinds_by_rule(self, facet: str) -> set[int]:
        """The kinds whose `facet` a rule covers. Every DC holds the roots and the unique keys' hashes."""
        if facet.startswith(CLAIMS):
            return {ANY_KIND}
        kinds = {rule.kind for rule in self.rules if rule.facet in (facet, ANY_FACET)}
        return kinds | {ROOT_KIND} if facet == RECORD else kinds

    def has(self, vertex: int, facet: str) -> bool:
        return self.matcher()(vertex, facet)

    def matcher(self) -> Callable[[int, str], bool]:
        """A quick `has` for many calls, valid while the rules stay as they are."""
        kinds_by_rule, listed = cache(self.kinds_by_rule), self.vertices_by_facet

        def has(vertex: int, facet: str) -> bool:
            kinds = kinds_by_rule(facet)
            return ANY_KIND in kinds or kind_of(vertex) in kinds or vertex in listed.get(facet, ())

        return has

    def has_each(self, vertices: Ids, facet: str) -> NDArray[np.bool_]:
        kinds = self.kinds_by_rule(facet)
        if ANY_KIND in kinds:
            return np.ones(len(vertices), np.bool_)
        found = self.lists_each(vertices, facet)
        if kinds:
            found |= np.isin(vertices >> SEQUENCE_BITS & KIND_MASK, list(kinds))
        return found

    def lists_each(self, vertices: Ids, facet: str) -> NDArray[np.bool_]:
        """Like `has_each`, without the rules."""
        if listed := self.vertices_by_facet.get(facet):
            return np.fromiter(map(listed.__contains__, vertices.tolist()), np.bool_, len(vertices))
        return np.zeros(len(vertices), np.bool_)

    def __or__(self, other: ItemSet) -> ItemSet:
        mine, theirs = self.vertices_by_facet, other.vertices_by_facet
        merged = {
            facet: mine.get(facet, BitMap64()) | theirs.get(facet, BitMap64()) for facet in mine | theirs
        }
        return ItemSet(self.rules | other.rules, merged)

    def homed_in(self, shard: int) -> ItemSet:
        """The rules, and the exceptions that belong to `shard`."""
        narrowed = ItemSet(set(self.rules))
        for facet, vertices in self.vertices_by_facet.items():
            ids = np.frombuffer(vertices.to_array(), np.int64)
            if len(ids := ids[ids >> SHARD_SHIFT == shard]):
                narrowed.add(facet, ids)
        return narrowed

    def to_bytes(self) -> bytes:
        bitmaps = {facet: ids.serialize() for facet, ids in sorted(self.vertices_by_facet.items()) if ids}
        return msgspec.msgpack.encode((sorted(self.rules), bitmaps))

    @classmethod
    def from_bytes(cls, data: bytes) -> ItemSet:
        if not data:
            return cls()
        rules, bitmaps = msgspec.msgpack.decode(data, type=tuple[list[Rule], dict[str, bytes]])
        return cls(set(rules), {facet: BitMap64.deserialize(ids) for facet, ids in bitmaps.items()})


def holder_masks(copies_by_dc: list[ItemSet], vertices: Ids, facet: str = RECORD) -> NDArray[np.uint64]:
    """For each vertex, a bit for every DC that holds its `facet`, the home included."""
    masks = np.uint64(1) << (vertices >> SHARD_SHIFT).astype(np.uint64)
    for dc, copies in enumerate(copies_by_dc):
        masks |= copies.has_each(vertices, facet).astype(np.uint64) << np.uint64(dc)
    return masks
