"""Reads and writes the shards' ledgers of loads inside a transaction."""

from __future__ import annotations

import msgspec

from geolayer_node.model.graph import WHOLE_RECORD, Record
from geolayer_node.model.ledger import Ledger, ledger_from_record, ledger_vertex
from geolayer_node.transactions.transaction import Transaction


def read_ledgers(transaction: Transaction, shards: list[int]) -> list[Ledger]:
    """All in one round."""
    found = transaction.reader.records(list(map(ledger_vertex, shards)), WHOLE_RECORD)
    return [ledger_from_record(found[ledger_vertex(shard)].record) for shard in shards]


def write_ledger(transaction: Transaction, shard: int, ledger: Ledger) -> None:
    transaction.put_system_record(ledger_vertex(shard), Record((), msgspec.to_builtins(ledger)))
