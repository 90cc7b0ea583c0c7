"""Real nodes, with RocksDB and gRPC on loopback, inside the test's own process. No coordinator, no delays."""

import dataclasses
import time
from itertools import combinations
from string import ascii_lowercase

import geolayer
from geolayer.cluster.control import Plan
from geolayer.cluster.placement import ItemSet, Rule
from geolayer.cluster.policy import Policy
from geolayer.cluster.topology import DataCentre, Link, load_topology
from geolayer.plumbing.budget import Budget
from geolayer_cli.local_cluster.ports import free_addresses
from geolayer_cli.target import Target
from geolayer_node.node import Node
from geolayer_node.reading.columnar_graph import graph_at
from geolayer_node.settings import Settings
from geolayer_node.transactions.runner import transact
from tests.support.cluster import small_topology

EVERYTHING = ItemSet({Rule()})


def eventually(condition, timeout_s=90):
    """Poll until `condition()` is true, and return it. Pauses grow, so a long wait takes little processor."""
    started_s = time.monotonic()
    while not (outcome := condition()):
        waited_s = time.monotonic() - started_s
        assert waited_s < timeout_s, f"still false after {timeout_s} s"
        time.sleep(min(0.01 + waited_s / 10, 0.2))
    return outcome


def topology_of(dcs):
    """`dcs` is a count (named a, b, c...; 10 ms apart for each letter) or a built-in topology's name."""
    if isinstance(dcs, str):
        topology = load_topology(dcs)
    else:
        names = ascii_lowercase[:dcs]
        links = tuple(Link((a, b), 10.0 * (ord(b) - ord(a)), 100.0) for a, b in combinations(names, 2))
        topology = dataclasses.replace(small_topology(names), links=links)
    addresses = iter(free_addresses(3 * len(topology)))
    placed = [
        DataCentre(dc.name, next(addresses), next(addresses), bolt_address=next(addresses))
        for dc in topology.dcs
    ]
    return dataclasses.replace(topology, dcs=tuple(placed))


class Nodes:
    """`with Nodes(tmp_path, 3) as nodes:` then `nodes[0]` is a Node and `nodes.connect(0)` a client."""

    def __init__(self, folder, dcs=3, **settings):
        self.folder, self.topology, self.settings = folder, topology_of(dcs), Settings(**settings)
        self._running, self._clients, self.epoch = {}, [], 0

    def __enter__(self):
        for shard in range(len(self.topology)):
            self.start(shard)
        self.settle()
        return self

    def __exit__(self, *_):
        for client in self._clients:
            client.close()
        for shard in list(self._running):
            self.stop(shard)

    def __getitem__(self, shard):
        return self._running[shard]

    def __iter__(self):
        return iter(list(self._running.values()))

    @property
    def target(self):
        return Target(self.topology, "", tuple(dc.address for dc in self.topology.dcs))

    def start(self, shard):
        dc = self.topology.names[shard]
        self._running[shard] = Node(self.topology, dc, self.folder / dc, self.settings)
        self._running[shard].start()

    def stop(self, shard):
        self._running.pop(shard).stop(grace_s=0)

    def connect(self, shard=0, **options):
        self._clients.append(geolayer.connect(self.topology.dcs[shard].address, **options))
        return self._clients[-1]

    def transact(self, shard, work):
        """Run `work(transaction)` at a node, and return its result."""
        return transact(self[shard].gateway, work, Budget.of_seconds(60)).result

    def graph(self, shard):
        """The whole graph as it is now, seen from one node."""
        return graph_at(self[shard].sources, self[shard].shard.snapshot_ts(), Budget.of_seconds(60))

    def place(self, copies_by_dc, routing="nearest", policy=None):
        """Roll out a placement: an ItemSet for each DC, such as `[EVERYTHING] * 3` or `[ItemSet()] * 3`."""
        self.epoch += 1
        plan = Plan(
            self.epoch, [each.to_bytes() for each in copies_by_dc], routing, policy=policy or Policy()
        )
        for node in self:
            node.replication.tables.stage(plan)
        eventually(lambda: all(node.replication.tables.copied_epoch() == self.epoch for node in self), 300)
        for node in self:
            node.replication.tables.retire(self.epoch)
        self.settle()

    def settle(self):
        """Wait until every running node has heard all that the others have committed."""
        eventually(lambda: not any(node.shard.commits.participant.prepared for node in self))
        ts = max(1, *(node.shard.log.bounds.latest_ts for node in self))
        pairs = [(node, other.shard.number) for node in self for other in self if other is not node]
        eventually(
            lambda: all(
                n.peers.reachable(home) and n.replication.streams.watermark_ts(home) >= ts
                for n, home in pairs
            )
        )
