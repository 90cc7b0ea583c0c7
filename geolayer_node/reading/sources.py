"""Where a node's readers get items from: its shard, its copies and its peers."""

from __future__ import annotations

from typing import Final

from geolayer.cluster.items import root_of
from geolayer.cluster.placement import Rule
from geolayer.plumbing.budget import Budget
from geolayer_node.peers.peers import Peers
from geolayer_node.reading.column_cache import ColumnCache
from geolayer_node.reading.columns import Columns
from geolayer_node.reading.key_hints import KeyHints
from geolayer_node.reading.local_view import LocalView
from geolayer_node.reading.schemas import Schemas
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.replication.replication import Replication
from geolayer_node.shard.shard import Shard
from geolayer_node.storage.bulk import BulkReader

_EVERYTHING: Final = Rule()


class Sources:
    def __init__(self, shard: Shard, peers: Peers, replication: Replication, column_bytes: int) -> None:
        self.shard, self.peers = shard, peers
        self.copies, self.tables = replication.copies, replication.tables
        self.streams, self.census = replication.streams, replication.census
        self.roots = [root_of(number) for number in range(len(self.tables.topology))]
        self.bulk, self.column_cache = BulkReader(shard.store), ColumnCache(shard.store.cache, column_bytes)
        self.key_hints = KeyHints(shard.store)
        self.schemas = Schemas(shard.store)

    def view(self, snapshot: Snapshot, budget: Budget) -> LocalView:
        self.shard.standing.check()
        return LocalView(self.shard.store, self.copies, self.shard.commits, snapshot, budget)

    def columns_at(self, ts: int, budget: Budget) -> Columns:
        return Columns(self.shard.store, self.bulk, self.column_cache, ts, budget)

    def holds_everything(self) -> bool:
        rules = self.tables.routes.copies_by_dc[self.shard.number].rules
        return _EVERYTHING in rules and not self.tables.policy.residency

    def local_view(self, ts: int, budget: Budget) -> LocalView:
        return self.view(Snapshot(ts, ts), budget)
