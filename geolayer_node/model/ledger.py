"""Each shard's record of the loads that it has ingested but not yet seen published.

Publishing a load and abandoning it are both transactions that change this record, so exactly one of them
happens, whoever crashes. Only ranges that the record lists as abandoned are ever deleted.
"""

from __future__ import annotations

from typing import Final

import msgspec

from geolayer.cluster.items import root_of
from geolayer.errors import Conflict, StorageError
from geolayer_node.model.graph import Record

LEDGER_VERSION: Final = 1
_PUBLISHED_REMEMBERED: Final = 32  # for loaders that ask after losing the reply

Ranges = list[tuple[int, int]]  # of vertex ids


class Ledger(msgspec.Struct):
    version: int = LEDGER_VERSION
    staged: dict[str, Ranges] = {}  # by load id
    abandoned: dict[str, Ranges] = {}
    published: list[str] = []

    def publish(self, load_id: str) -> None:
        if self.staged.pop(load_id, None) is None:
            raise Conflict("a node gave the load up, after a restart or a lost connection. Run it again.")
        self.published = [*self.published, load_id][-_PUBLISHED_REMEMBERED:]

    def abandon(self, load_id: str) -> None:
        if load_id in self.staged:
            self.abandoned[load_id] = self.staged.pop(load_id)


def ledger_vertex(shard: int) -> int:
    return root_of(shard) + 2


def ledger_from_record(record: Record | None) -> Ledger:
    if record and record.properties["version"] > LEDGER_VERSION:
        raise StorageError("the ledger of loads was written by a later release. Upgrade GeoLayer.")
    return msgspec.convert(record.properties, Ledger) if record else Ledger()
