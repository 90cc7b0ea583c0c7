"""Each shard's record of the loads that it has ingested but not yet seen published.

Publishing a load and abandoning it are both transactions that change this record, so exactly one of them
happens, whoever crashes. Only ranges that the record lists as abandoned are ever deleted.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Final

import msgspec

from geolayer.errors import Conflict, StorageError
from geolayer.items import root_of
from geolayer_node.graph import WHOLE_RECORD, Record

if TYPE_CHECKING:
    from geolayer_node.transactions.transaction import Transaction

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


def read_ledgers(transaction: Transaction, shards: list[int]) -> list[Ledger]:
    """All in one round."""
    found = transaction.reader.records(list(map(ledger_vertex, shards)), WHOLE_RECORD)
    return [ledger_from_record(found[ledger_vertex(shard)].record) for shard in shards]


def write_ledger(transaction: Transaction, shard: int, ledger: Ledger) -> None:
    transaction.put_system_record(ledger_vertex(shard), Record((), msgspec.to_builtins(ledger)))
