"""What a statement has changed, counted as Neo4j counts it."""

from __future__ import annotations

import msgspec


class Counters(msgspec.Struct, omit_defaults=True, gc=False):
    nodes_created: int = 0
    nodes_deleted: int = 0
    relationships_created: int = 0
    relationships_deleted: int = 0
    properties_set: int = 0
    labels_added: int = 0
    labels_removed: int = 0
    indexes_added: int = 0
    indexes_removed: int = 0
    constraints_added: int = 0
    constraints_removed: int = 0

    def nonzero(self) -> dict[str, int]:
        counts: dict[str, int] = msgspec.to_builtins(self)
        return counts

    def add(self, other: Counters) -> None:
        for name, count in other.nonzero().items():
            setattr(self, name, getattr(self, name) + count)
