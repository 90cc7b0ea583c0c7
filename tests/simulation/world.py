"""A seeded schedule of transfers and reads under loss, duplication, reordering, crashes and moving copies.

The receipts that exist at the end say which transfers happened, and when. Every read made along the way
must agree with that ledger.
"""

import random
from collections import Counter, defaultdict
from itertools import permutations

import numpy as np

from geolayer.cluster.items import RECORD, shard_of, vertex_id
from geolayer.cluster.placement import ItemSet, Rule
from geolayer.errors import LimitExceeded
from geolayer_node.model.graph import Record
from geolayer_node.shard.messages import Proposal, Read, Receipt
from geolayer_node.storage import garbage
from geolayer_node.storage.changes import ListChange, RecordChange
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.lists import NO_LIST
from geolayer_node.storage.records import BEGINNING_TS, LATEST_TS, pack_record, write_version
from tests.simulation.machine import Machine

DCS = ("a", "b", "c")
ACCOUNTS = [vertex_id(shard, 1, number) for shard in range(len(DCS)) for number in range(3)]
PAID = ">PAID"
STEPS = 400


class World:
    def __init__(self, seed):
        self.rng, self.now_us = random.Random(seed), 10**9
        self.machines = [Machine(self, shard, DCS) for shard in range(len(DCS))]
        self.network, self.transfers, self.acknowledged, self.observed = [], [], [], []
        self.tally = Counter()
        for vertex in ACCOUNTS:
            store = self.machines[shard_of(vertex)].store
            batch = store.batch()
            write_version(batch, vertex, BEGINNING_TS, pack_record(Record((), {"balance": 0})))
            store.write(batch)
            store.disk.sync()

    def run(self):
        weights = {
            self._transfer: 8, self._deliver: 40, self._sync: 40, self._replicate: 20, self._read: 10,
            self._recover: 4, self._time_out: 1, self._crash: 1, self._move_copies: 2, self._forget: 1,
        }  # fmt: skip
        for step in self.rng.choices(list(weights), list(weights.values()), k=STEPS):
            self.now_us += self.rng.randrange(20_000)
            step(self.rng.choice(self.machines))
        self._heal()
        self._check()
        return self.tally

    def send(self, shard, method, *arguments):
        self.network.append((shard, method, arguments))

    def _deliver(self, _, faults=True):
        if self.network:
            shard, method, arguments = message = self.network.pop(self.rng.randrange(len(self.network)))
            if faults and self.rng.random() < 0.1:
                self.network.append(message)
            if not (faults and self.rng.random() < 0.1):
                getattr(self.machines[shard], method)(*arguments)

    def _sync(self, machine):
        if machine.after_sync:
            machine.sync_and_continue()

    def _recover(self, machine):
        machine.recover()

    def _time_out(self, machine):
        for transaction in list(machine.awaiting_votes):
            machine.conclude(transaction)

    def _crash(self, machine):
        machine.disk.crash(self.rng)
        machine.skew_us = self.rng.randrange(-3_000_000, 300_000)
        machine.boot()
        for other in self.machines:
            other.streams.pop(machine.shard, None)
        self.tally["crashes"] += 1

    def _replicate(self, machine):
        home = self.rng.choice([other for other in self.machines if other is not machine])
        if self.rng.random() < 0.7:
            machine.ask_for_update(home)
        for _ in range(self.rng.randrange(3)):
            machine.receive_update(home)

    def _move_copies(self, machine):
        items = ItemSet({Rule(facet=facet) for facet in (RECORD, PAID) if self.rng.random() < 0.2})
        for facet in (RECORD, PAID):
            items.add(facet, self.rng.sample(ACCOUNTS, 4))
        machine.want(items)
        if self.rng.random() < 0.5:
            machine.ask_for_update(self.machines[machine.shard - 1])  # in flight while copies are deleted
            machine.copies.narrow(items)

    def _forget(self, machine):
        machine.log.trim()
        garbage.collect(machine.store, self.now_us - 1_000_000)

    def _transfer(self, gateway):
        """A new one, or a repeat of one that may still be running elsewhere. Transfer n moves n + 1."""
        if not self.transfers or self.rng.random() < 0.7:
            self.transfers.append(self.rng.sample(ACCOUNTS, 2))
            number = len(self.transfers) - 1
        else:
            number = self.rng.randrange(len(self.transfers))
        source, target = self.transfers[number]
        proposals = defaultdict(Proposal, {gateway.shard: Proposal()})
        for vertex, amount in ((source, -(number + 1)), (target, number + 1)):
            home = self.machines[shard_of(vertex)]
            ts, record = (
                home.store.records([vertex], LATEST_TS) | gateway.store.records([vertex], LATEST_TS)
            )[vertex]
            facets = (PAID,) if vertex == source else record.facets
            changed = Record((), {"balance": record.properties["balance"] + amount}, facets)
            proposals[home.shard].reads.append(Read(RECORD, np.array([vertex]), np.array([ts])))
            proposals[home.shard].changes.append(RecordChange(vertex, pack_record(changed)))
        proposals[shard_of(source)].changes.append(
            ListChange(source, PAID, np.array([target]), np.array([number]))
        )
        proposals[number % len(DCS)].receipt = Receipt(str(number), b"transfer")
        self.tally["attempts"] += 1
        gateway.begin(
            str(self.tally["attempts"]), proposals, lambda ts: self.acknowledged.append((number, ts))
        )

    def _read(self, machine):
        for vertex in self.rng.sample(ACCOUNTS, 3):
            if shard_of(vertex) == machine.shard:
                ts = self.now_us - self.rng.choice([0, 0, 500_000])
                if not any(
                    each.footprint.changes((vertex, RECORD)) for each in machine.participant.undecided_at(ts)
                ):
                    self._observe(machine, vertex, ts)
            elif (watermark_ts := machine.copies.progress[shard_of(vertex)].watermark_ts) > 0:
                self._observe(machine, vertex, watermark_ts - self.rng.choice([0, 0, 500_000]))

    def _observe(self, machine, vertex, ts):
        try:
            versions, lists = machine.store.records([vertex], ts), machine.store.lists([vertex], PAID, ts)
        except LimitExceeded:
            return
        is_home = shard_of(vertex) == machine.shard
        if vertex in versions:
            record = versions[vertex].record
            self.observed.append((ts, vertex, "balance", record and record.properties["balance"]))
            self.tally["reads of copies"] += not is_home
        if vertex in lists or is_home:
            self.observed.append(
                (ts, vertex, "paid", sorted(integers(lists.get(vertex, NO_LIST).ids).tolist()))
            )

    def _heal(self):
        for _ in range(3):
            for machine in self.machines:
                self._time_out(machine)
                machine.recover()
            while self.network or any(machine.after_sync for machine in self.machines):
                self._deliver(None, faults=False)
                self._sync(self.rng.choice(self.machines))
        self.now_us += 10**7
        for machine, home in permutations(self.machines, 2):
            machine.streams.pop(home.shard, None)
            for _ in range(2):
                machine.ask_for_update(home)
                machine.receive_update(home)

    def _check(self):
        for machine in self.machines:
            assert not machine.participant.prepared, "a transaction never ended"
            assert not machine.arbiter.undelivered, "a decision was never confirmed"
            for vertex in ACCOUNTS:
                self._observe(machine, vertex, LATEST_TS)
                if machine.copies.wanted.has(vertex, RECORD):
                    assert machine.store.record(vertex, LATEST_TS), "a copy never arrived"
        receipts = (
            self.machines[n % len(DCS)].participant.receipts.get(str(n)) for n in range(len(self.transfers))
        )
        ts_by_number = {number: receipt.ts for number, receipt in enumerate(receipts) if receipt}
        for number, ts in self.acknowledged:
            assert ts_by_number.get(number) == ts, "an acknowledged transfer was lost or applied again"
        for ts, vertex, what, seen in self.observed:
            done = [number for number, commit_ts in ts_by_number.items() if commit_ts <= ts]
            paid, received = ([n for n in done if self.transfers[n][end] == vertex] for end in (0, 1))
            balance = sum(n + 1 for n in received) - sum(n + 1 for n in paid)
            assert seen == (paid if what == "paid" else balance), "a read disagrees with the ledger"
        self.tally["commits"] = len(ts_by_number)


def run_schedules(seeds):
    tally = Counter()
    for seed in seeds:
        try:
            tally += World(seed).run()
        except Exception as error:
            error.add_note(f"Replay it with World({seed}).run()")
            raise
    return tally
