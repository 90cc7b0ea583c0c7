"""What a commit does to items. Homes and the holders of copies apply the same changes."""

from __future__ import annotations

from typing import Final, TypeAlias

import msgspec

from geolayer.cluster.items import RECORD, Ids
from geolayer.errors import LimitExceeded
from geolayer_node.storage.chunks import NO_IDS

CHANGES_BYTES_MAX: Final = 160 << 20  # they travel in one message, to the home and on to its followers


class RecordChange(msgspec.Struct, frozen=True, array_like=True, tag="record"):
    vertex: int
    payload: bytes  # a packed record; empty deletes the vertex
    creates: bool = False  # the item did not exist, so a DC can start its copy from this change

    @property
    def facet(self) -> str:
        return RECORD

    def size_bytes(self) -> int:
        return 20 + len(self.payload)


class ListChange(msgspec.Struct, frozen=True, array_like=True, tag="list"):
    """Removals come first, so an entry is replaced by removing and adding it."""

    vertex: int
    facet: str
    added_keys: Ids = NO_IDS
    added_ids: Ids = NO_IDS
    added_properties: list[bytes] = []  # empty if no entry has any
    removed_keys: Ids = NO_IDS
    removed_ids: Ids = NO_IDS
    creates: bool = False

    def size_bytes(self) -> int:
        entries = len(self.added_ids) + len(self.removed_ids)
        return 50 + len(self.facet) + 16 * entries + sum(map(len, self.added_properties))


Change: TypeAlias = RecordChange | ListChange


class Commit(msgspec.Struct, frozen=True, array_like=True):
    """One home's part of a transaction, at its `offset` in that home's log."""

    offset: int
    ts: int
    changes: list[Change]


def check_size(changes: list[Change]) -> None:
    if sum(change.size_bytes() for change in changes) > CHANGES_BYTES_MAX:
        raise LimitExceeded(
            f"a transaction may change at most {CHANGES_BYTES_MAX >> 20} MiB in one DC. Split it."
        )
