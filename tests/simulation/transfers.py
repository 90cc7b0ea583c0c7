"""Moves money between accounts in three DCs. Transfer n moves n + 1, and may be repeated from anywhere."""

import numpy as np

from geolayer.cluster.items import RECORD, shard_of, vertex_id
from geolayer_node.model.graph import Record
from geolayer_node.shard.messages import Read
from geolayer_node.storage.changes import ListChange, RecordChange
from geolayer_node.storage.records import LATEST_TS, pack_record

ACCOUNTS = [vertex_id(shard, 1, number) for shard in range(3) for number in range(3)]
PAID = ">PAID"
OPENING = Record((), {"balance": 0})


def transfer(world, gateway, number, source, target):
    """Its reads, its changes, and what it does to the ledger."""
    reads, changes = [], [ListChange(source, PAID, np.array([target]), np.array([number]))]
    for vertex, amount in ((source, -(number + 1)), (target, number + 1)):
        home = world.machines[shard_of(vertex)]
        ts, record = (home.store.records([vertex], LATEST_TS) | gateway.store.records([vertex], LATEST_TS))[
            vertex
        ]
        facets = tuple({*record.facets, PAID}) if vertex == source else record.facets
        changed = Record((), {"balance": record.properties["balance"] + amount}, facets)
        reads.append(Read(RECORD, np.array([vertex]), np.array([ts])))
        changes.append(RecordChange(vertex, pack_record(changed)))

    def book(ledger):
        ledger.add(source, PAID, (target, number))
        for vertex, amount in ((source, -(number + 1)), (target, number + 1)):
            ledger.put(vertex, {"balance": ledger.latest(vertex, RECORD)["balance"] + amount})

    return reads, changes, book
