"""One simulated node: the product's storage, commit and replication logic, with its I/O as queued steps.

A task yields before each sync and between the steps of large work, so anything can happen there.
"""

from collections import deque
from contextlib import closing

from geolayer.cluster.policy import Policy
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.replication.copies import Copies
from geolayer_node.replication.feed import Feed
from geolayer_node.shard.arbiter import Arbiter
from geolayer_node.shard.clock import Clock
from geolayer_node.shard.forgetting import Forgetting
from geolayer_node.shard.log import Log
from geolayer_node.shard.messages import ABORTED, Proposal
from geolayer_node.shard.participant import Participant
from geolayer_node.shard.standing import Standing
from geolayer_node.storage.store import Store
from tests.simulation.memory_disk import MemoryDisk

LOG_BYTES = 3000  # a few commits, so that followers often fall off its end
HISTORY_US = 1_000_000


class Machine:
    def __init__(self, world, shard, dcs, pairs=(), skew_us=0):
        self.world, self.shard, self.dcs = world, shard, dcs
        self.disk, self.skew_us = MemoryDisk(pairs), skew_us
        self.boot()

    def boot(self):
        self.store = Store(self.disk, self.dcs, self.shard)
        self.log = Log(self.store, LOG_BYTES)
        self.clock = Clock(self.store, lambda: self.world.now_us + self.skew_us, lambda: self.world.now_us)
        self.standing = Standing(self.store, self.log, self.clock)
        self.participant = Participant(self.store, self.log, self.clock)
        self.arbiter = Arbiter(self.store, self.participant)
        self.forgetting = Forgetting(self.store, self.log, self.clock, self.participant.receipts, HISTORY_US)
        self.copies = Copies(self.store)
        self.epoch = self.store.meta("epoch", int, 0)
        self.tasks, self.awaiting_votes, self.streams, self.snapshots = [], {}, {}, []

    def work(self):
        """One step of one task."""
        task = self.world.rng.choice(self.tasks)
        if next(task, "done") == "done":
            self.tasks.remove(task)

    def begin(self, transaction, proposals, acknowledge):
        self.arbiter.begin(transaction, proposals)
        begun_ts, own = self.clock.tick(), self._prepare(proposals[self.shard])
        for shard, proposal in proposals.items():
            proposal.transaction, proposal.gateway, proposal.begun_ts = transaction, self.shard, begun_ts
            if shard != self.shard:
                self.world.send(shard, "prepare", pack(proposal))
        self.awaiting_votes[transaction] = set(proposals), acknowledge, own
        self.tasks.append(own)

    def prepare(self, packed):
        self.tasks.append(self._prepare(unpack(packed, Proposal)))

    def _prepare(self, proposal):
        with closing(self.participant.preparing(proposal)) as steps:
            while (vote := next(steps)) is None or (vote.kind == "busy" and self.world.rng.random() < 0.7):
                yield
        if proposal.gateway == self.shard:
            self.vote(proposal.transaction, self.shard, vote)
        else:
            yield from self._sync()
            self.world.send(proposal.gateway, "vote", proposal.transaction, self.shard, vote)

    def vote(self, transaction, shard, vote):
        self.arbiter.count(transaction, shard, vote)
        if transaction in self.awaiting_votes:
            self.awaiting_votes[transaction][0].discard(shard)
            if not self.awaiting_votes[transaction][0] or vote.kind != "yes":
                self.conclude(transaction)

    def conclude(self, transaction):
        """When all have voted, when one refuses, or on a timeout."""
        silent, acknowledge, own = self.awaiting_votes.pop(transaction)
        if self.shard in silent:
            own.close()
        self.tasks.append(self._publish(self.arbiter.decide(transaction), acknowledge))

    def _publish(self, decision, acknowledge):
        yield from self._sync()
        for shard in self.arbiter.publish(decision):
            self.world.send(shard, "decide", decision, self.shard)
        if decision.transaction in self.participant.prepared:
            yield from self._carry_out(decision, None)
        if decision.commit_ts != ABORTED:
            acknowledge(decision.commit_ts)

    def decide(self, decision, gateway):
        self.tasks.append(self._carry_out(decision, gateway))

    def _carry_out(self, decision, gateway):
        while not self.participant.apply(decision):
            self.world.tally["slices"] += 1
            yield
        if decision.commit_ts != ABORTED:
            yield from self._sync()
        self.participant.release(decision.transaction)
        if gateway is not None:
            self.world.send(gateway, "confirm", decision.transaction, self.shard)

    def _sync(self):
        yield
        self.disk.sync()

    def take_snapshot(self):
        self.snapshots.append((self.world.now_us, self.clock.now()))
        return self.snapshots[-1][1]

    def forget(self):
        before_ts = self.store.horizon_ts
        self.forgetting.forget(0)
        for taken_us, ts in self.snapshots:
            if self.world.now_us - taken_us < HISTORY_US:
                assert self.store.horizon_ts <= max(ts, before_ts), "history expired early"

    def confirm(self, transaction, shard):
        self.arbiter.confirmed(transaction, shard)

    def inquire(self, transaction, begun_ts, shard):
        self.standing.hear_of_transaction(begun_ts)
        if decision := self.arbiter.outcome(transaction):
            self.world.send(shard, "decide", decision, None)

    def recover(self):
        for decision, shards in self.arbiter.undelivered.values():
            for shard in shards:
                self.world.send(shard, "decide", decision, self.shard)
        for transaction, prepared in self.participant.prepared.items():
            if prepared.proposal.gateway != self.shard:
                self.world.send(
                    prepared.proposal.gateway, "inquire", transaction, prepared.proposal.begun_ts, self.shard
                )

    def want(self, items):
        self.epoch += 1
        self.copies.widen(items, epoch=self.epoch)
        self.streams = {}

    def hear_from(self, peer):
        progress = peer.copies.progress[self.shard]
        self.standing.hear(peer.shard, progress.watermark_ts, progress.offset, progress.store_id)

    def ask_for_update(self, home):
        """A stream is ordered, like the connection that carries it. It breaks when either end crashes."""
        if home.shard not in self.streams:
            home.hear_from(self)
            request = self.copies.request(home.shard, self.epoch, Policy())
            self.streams[home.shard] = Feed(home.store, home.log, request), deque()
        feed, in_flight = self.streams[home.shard]
        in_flight.append(feed.next_update(home.participant.watermark_ts(), home.log.bounds.end, None))
        home.disk.sync()

    def receive_update(self, home):
        if home.shard in self.streams and (in_flight := self.streams[home.shard][1]):
            self.clock.observe(in_flight[0].watermark_ts)
            self.copies.receive(home.shard, in_flight.popleft())
