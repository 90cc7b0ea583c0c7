"""Where a node's readers get items from: its shard, its copies and its peers."""

from __future__ import annotations

from geolayer.plumbing.budget import Budget
from geolayer_node.peers.peers import Peers
from geolayer_node.reading.columns import Columns
from geolayer_node.reading.key_hints import KeyHints
from geolayer_node.reading.local_view import LocalView
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.replication.replication import Replication
from geolayer_node.shard.shard import Shard


class Sources:
    def __init__(self, shard: Shard, peers: Peers, replication: Replication, column_bytes: int) -> None:
        self.shard, self.peers = shard, peers
        self.copies, self.tables = replication.copies, replication.tables
        self.streams, self.census = replication.streams, replication.census
        self.columns = Columns(shard.store, column_bytes)
        self.key_hints = KeyHints(shard.store)

    def view(self, snapshot: Snapshot, budget: Budget) -> LocalView:
        return LocalView(self.shard.store, self.copies, self.shard.commits, snapshot, budget)

    def local_view(self, ts: int, budget: Budget) -> LocalView:
        return self.view(Snapshot(ts, ts), budget)
