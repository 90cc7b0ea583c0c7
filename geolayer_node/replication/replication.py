"""The parts of replication, joined to each other."""

from __future__ import annotations

from geolayer.cluster.topology import Topology
from geolayer_node.peers.peers import Peers
from geolayer_node.replication.census import Census
from geolayer_node.replication.copies import Copies
from geolayer_node.replication.pacing import Pacer
from geolayer_node.replication.streams import Streams
from geolayer_node.replication.tables import Tables
from geolayer_node.shard.shard import Shard


class Replication:
    def __init__(self, shard: Shard, peers: Peers, topology: Topology) -> None:
        self.pacer = Pacer()
        self.copies = Copies(shard.store, self.pacer.paced)
        self.tables = Tables(shard.store, topology, self.copies)
        self.census = Census(shard.store)
        self.streams = Streams(shard, peers, self.copies, self.tables, self.census, self.pacer)
        shard.commits.on_commit = self.streams.announce
        self.tables.on_wanted_change = self.streams.resubscribe
