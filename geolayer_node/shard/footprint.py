"""The locks of a prepared transaction, and when two sets of them collide."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import repeat
from typing import Final

from geolayer.cluster.items import CLAIMS, INDEX, RECORD, Ids, is_edge_list
from geolayer_node.shard.messages import Proposal
from geolayer_node.storage.changes import ListChange, RecordChange

KEY_LOCKS_MAX: Final = 2000  # a larger change locks its whole index
_ALL_KEYS: Final = -1
_ITEMS_PER_CALL: Final = 16_384  # no other thread runs during one


def index_locks(root: int, facet: str, keys: list[int]) -> list[Hashable]:
    """The locks under which these keys of an index may change."""
    return [(root, facet, key) for key in (_ALL_KEYS, *keys)]


def _add_items(locks: set[Hashable], vertices: Ids, facet: str) -> None:
    for start in range(0, len(vertices), _ITEMS_PER_CALL):
        locks.update(zip(vertices[start : start + _ITEMS_PER_CALL].tolist(), repeat(facet)))


@dataclass(slots=True)
class Footprint:
    """Locks are named (vertex, facet), (root, facet, key) within an index, or by a request id.

    Appends to one list do not collide with each other, so a hub takes many edges at once.
    """

    reads: set[Hashable] = field(default_factory=set)
    appends: set[Hashable] = field(default_factory=set)
    writes: set[Hashable] = field(default_factory=set)

    @classmethod
    def of(cls, proposal: Proposal) -> Footprint:
        footprint = cls()
        for read in proposal.reads:
            _add_items(footprint.reads, read.vertices, read.facet)
        for assignment in proposal.assignments:
            _add_items(footprint.writes, assignment.vertices, RECORD)
        for probe in proposal.probes:
            footprint.reads.update(index_locks(probe.root, probe.facet, [probe.key]))
        for change in proposal.changes:
            if isinstance(change, RecordChange):
                footprint.writes.add((change.vertex, RECORD))
                continue
            footprint.appends.add((change.vertex, change.facet))
            if is_edge_list(change.facet):
                footprint.reads.add((change.vertex, RECORD))  # its vertex must go on existing
            if change.facet[0] in (INDEX, CLAIMS):
                footprint._lock_keys(change)
        if proposal.receipt:
            footprint.writes.add(proposal.receipt.request_id)
        return footprint

    def changes(self, name: Hashable) -> bool:
        return name in self.writes or name in self.appends

    def collides_with(self, other: Footprint) -> bool:
        return not (
            self.writes.isdisjoint(other.writes)
            and self.writes.isdisjoint(other.reads)
            and self.reads.isdisjoint(other.writes)
            and self.reads.isdisjoint(other.appends)
            and self.appends.isdisjoint(other.reads)
        )

    def _lock_keys(self, change: ListChange) -> None:
        if len(change.added_keys) + len(change.removed_keys) > KEY_LOCKS_MAX:
            self.writes.add((change.vertex, change.facet, _ALL_KEYS))
            return
        self.reads.add((change.vertex, change.facet, _ALL_KEYS))
        locks = self.writes if change.facet[0] == CLAIMS else self.appends
        keys = change.added_keys.tolist() + change.removed_keys.tolist()
        locks.update((change.vertex, change.facet, key) for key in keys)
