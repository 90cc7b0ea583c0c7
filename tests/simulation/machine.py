"""One simulated node: the product's storage, commit and replication logic, with its I/O as queued steps.

Whatever follows a sync is a step of its own, so a crash can fall before it.
"""

from collections import deque

from geolayer.cluster.policy import Policy
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.replication.copies import Copies
from geolayer_node.replication.feed import Feed
from geolayer_node.shard.arbiter import Arbiter
from geolayer_node.shard.clock import Clock
from geolayer_node.shard.log import Log
from geolayer_node.shard.messages import ABORTED, Proposal
from geolayer_node.shard.participant import Participant
from geolayer_node.storage.store import Store
from tests.simulation.memory_disk import MemoryDisk

LOG_BYTES = 1500  # a few commits, so that followers often fall off its end


class Machine:
    def __init__(self, world, shard, dcs):
        self.world, self.shard, self._dcs = world, shard, dcs
        self.disk, self.skew_us = MemoryDisk(), 0
        self.boot()

    def boot(self):
        self.store = Store(self.disk, self._dcs, self.shard)
        self.log = Log(self.store, LOG_BYTES)
        self.clock = Clock(self.store, lambda: self.world.now_us + self.skew_us, lambda: self.world.now_us)
        self.participant = Participant(self.store, self.log, self.clock)
        self.arbiter = Arbiter(self.store, self.participant)
        self.copies = Copies(self.store)
        self.epoch = self.store.meta("epoch", int, 0)
        self.after_sync, self.awaiting_votes, self.streams = [], {}, {}

    def sync_and_continue(self):
        self.disk.sync()
        self.after_sync.pop(self.world.rng.randrange(len(self.after_sync)))()

    def begin(self, transaction, proposals, acknowledge):
        self.arbiter.begin(transaction, proposals)
        self.awaiting_votes[transaction] = set(proposals), acknowledge
        for shard, proposal in proposals.items():
            proposal.transaction, proposal.gateway = transaction, self.shard
            if shard != self.shard:
                self.world.send(shard, "prepare", pack(proposal))
        self.vote(transaction, self.shard, self.participant.prepare(proposals[self.shard]))

    def prepare(self, packed):
        proposal = unpack(packed, Proposal)
        vote = self.participant.prepare(proposal)
        self.after_sync.append(
            lambda: self.world.send(proposal.gateway, "vote", proposal.transaction, self.shard, vote)
        )

    def vote(self, transaction, shard, vote):
        self.arbiter.count(transaction, shard, vote)
        if transaction in self.awaiting_votes:
            self.awaiting_votes[transaction][0].discard(shard)
            if not self.awaiting_votes[transaction][0]:
                self.conclude(transaction)

    def conclude(self, transaction):
        """When all have voted, or on a timeout."""
        _, acknowledge = self.awaiting_votes.pop(transaction)
        decision = self.arbiter.decide(transaction)

        def publish():
            for shard in self.arbiter.publish(decision):
                self.world.send(shard, "decide", decision, self.shard)
            if decision.commit_ts != ABORTED:
                acknowledge(decision.commit_ts)

        self.after_sync.append(publish)

    def decide(self, decision, gateway):
        self.participant.apply(decision)

        def release():
            self.participant.release(decision.transaction)
            if gateway is not None:
                self.world.send(gateway, "confirm", decision.transaction, self.shard)

        self.after_sync.append(release)

    def confirm(self, transaction, shard):
        self.arbiter.confirmed(transaction, shard)

    def inquire(self, transaction, shard):
        if decision := self.arbiter.outcome(transaction):
            self.world.send(shard, "decide", decision, None)

    def recover(self):
        for decision, shards in self.arbiter.undelivered.values():
            for shard in shards:
                self.world.send(shard, "decide", decision, self.shard)
        for transaction, prepared in self.participant.prepared.items():
            if prepared.proposal.gateway != self.shard:
                self.world.send(prepared.proposal.gateway, "inquire", transaction, self.shard)

    def want(self, items):
        self.epoch += 1
        self.copies.widen(items, epoch=self.epoch)
        self.streams = {}

    def ask_for_update(self, home):
        """A stream is ordered, like the connection that carries it. It breaks when either end crashes."""
        if home.shard not in self.streams:
            request = self.copies.request(home.shard, self.epoch, Policy())
            self.streams[home.shard] = Feed(home.store, home.log, request), deque()
        feed, in_flight = self.streams[home.shard]
        in_flight.append(feed.next_update(home.participant.watermark_ts(), home.log.bounds.end, None))
        home.disk.sync()

    def receive_update(self, home):
        if home.shard in self.streams and (in_flight := self.streams[home.shard][1]):
            self.copies.receive(home.shard, in_flight.popleft())
