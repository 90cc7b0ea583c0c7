"""Real nodes, with RocksDB and gRPC on loopback, inside the test's own process. No coordinator, no delays."""

import dataclasses
import os
import random
import socket
import time
from itertools import combinations

import geolayer
from geolayer.budget import Budget
from geolayer.control import Plan
from geolayer.placement import ItemSet, Rule
from geolayer.policy import Policy
from geolayer.topology import Coordinator, DataCentre, Link, Prices, Topology, load_topology
from geolayer_cli.target import Target
from geolayer_node.node import Node
from geolayer_node.settings import Settings

EVERYTHING = ItemSet({Rule()})


def eventually(condition, timeout_s=60):
    """Poll until `condition()` is true, and return it."""
    deadline_s = time.monotonic() + timeout_s
    while not (outcome := condition()):
        assert time.monotonic() < deadline_s, "the condition never held"
        time.sleep(0.01)
    return outcome


def free_addresses(count):
    """Below the ephemeral range, so that no outgoing connection takes one while its node is stopped."""
    ports, rng = set(), random.Random(os.urandom(8))
    while len(ports) < count:
        port = rng.randrange(10_000, 20_000)
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        ports.add(port)
    return [f"127.0.0.1:{port}" for port in ports]


def topology_of(dcs):
    """`dcs` is a count (named a, b, c...; 10 ms apart for each letter) or a built-in topology's name."""
    if isinstance(dcs, str):
        topology = load_topology(dcs)
    else:
        names = [chr(ord("a") + shard) for shard in range(dcs)]
        links = [Link((a, b), 10.0 * (ord(b) - ord(a)), 100.0) for a, b in combinations(names, 2)]
        topology = Topology(
            Prices(0.016, 0.1, 1.4, 0.043), tuple(map(DataCentre, names)), tuple(links), Coordinator()
        )
    addresses = iter(free_addresses(2 * len(topology)))
    placed = [DataCentre(dc.name, next(addresses), next(addresses)) for dc in topology.dcs]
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
        return self[shard].transact(work, Budget.of_seconds(60)).result

    def graph(self, shard):
        """The whole graph as it is now, seen from one node."""
        return self[shard].graph(self[shard].snapshot_ts(), Budget.of_seconds(60))

    def place(self, copies_by_dc, routing="nearest", policy=None):
        """Roll out a placement: an ItemSet for each DC, such as `[EVERYTHING] * 3` or `[ItemSet()] * 3`."""
        self.epoch += 1
        plan = Plan(
            self.epoch, [each.to_bytes() for each in copies_by_dc], routing, policy=policy or Policy()
        )
        for node in self:
            node.tables.stage(plan)
        eventually(lambda: all(node.tables.copied_epoch() == self.epoch for node in self), 300)
        for node in self:
            node.tables.retire(self.epoch)
        self.settle()

    def settle(self):
        """Wait until every running node has heard all that the others have committed."""
        eventually(lambda: not any(node.commits.participant.prepared for node in self))
        ts = max(1, *(node.log.bounds.latest_ts for node in self))
        pairs = [(node, other.shard) for node in self for other in self if other is not node]
        eventually(
            lambda: all(n.peers.reachable(home) and n.streams.watermark_ts(home) >= ts for n, home in pairs)
        )
