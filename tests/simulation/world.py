"""A seeded schedule of writes and reads under lost, repeated and reordered messages, crashes, wrong clocks,
folders put back and moving copies.

The receipts that exist at the end say which writes happened, and when. Every read made along the way must
agree with that ledger.
"""

import random
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial
from itertools import permutations
from unittest.mock import patch

from geolayer.cluster.items import RECORD, root_of, shard_of, vertex_id
from geolayer.cluster.placement import ItemSet, Rule
from geolayer.errors import LimitExceeded, StorageError
from geolayer_node.shard import checks, slices
from geolayer_node.shard.messages import ABORTED, Proposal, Receipt
from geolayer_node.storage import garbage, lists
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.records import BEGINNING_TS, LATEST_TS, NEVER_EXISTED, pack_record, write_version
from tests.simulation import cards
from tests.simulation.ledger import Ledger
from tests.simulation.machine import Machine
from tests.simulation.memory_disk import MemoryDisk
from tests.simulation.transfers import ACCOUNTS, OPENING, PAID, transfer

DCS = ("a", "b", "c")
STEPS = 400
DAY_AND_AN_HOUR_US = 25 * 3600 * 10**6


class World:
    def __init__(self, seed):
        self.rng, self.now_us, self.tally = random.Random(seed), 10**12, Counter()
        self.machines = [Machine(self, shard, DCS) for shard in range(len(DCS))]
        self.network, self.requests, self.bookings, self.acknowledged, self.observed = [], [], [], [], []
        self.cards, self.old_folders = [], {}
        self.items = [(vertex, facet) for vertex in ACCOUNTS for facet in (RECORD, PAID, cards.HOLDS)]
        self.items += [
            (root_of(shard), facet) for shard in range(3) for facet in (cards.CLAIMED, cards.CARDS)
        ]
        for machine in self.machines:
            machine.clock.now()  # as a node does before it serves
        for vertex in ACCOUNTS:
            store = self.machines[shard_of(vertex)].store
            batch = store.batch()
            write_version(batch, vertex, BEGINNING_TS, pack_record(OPENING))
            store.write(batch)
        for machine in self.machines:
            machine.disk = MemoryDisk(machine.disk.frozen())
            machine.boot()

    def run(self):
        weights = {
            self._write: 8, self._deliver: 60, self._work: 50, self._replicate: 15, self._read: 10,
            self._recover: 4, self._time_out: 1, self._crash: 1, self._move_copies: 2, self._forget: 4,
            self._jump_clock: 0.2, self._put_back_folder: 2, self._crash_amid_a_commit: 10,
        }  # fmt: skip
        with (  # so small that these few items make long lists and large commits
            patch.object(lists, "CHUNK_ENTRIES_MAX", self.rng.choice([2, 16])),
            patch.object(slices, "SLICE_WEIGHT_MAX", self.rng.choice([5, 1000])),
            patch.object(checks, "ITEMS_PER_STEP", 1),
            patch.object(garbage, "WORK_PER_LOCK", 2),
        ):
            for step in self.rng.choices(list(weights), list(weights.values()), k=STEPS):
                self.now_us += self.rng.randrange(20_000)
                step(self.rng.choice(self.machines))
            self._heal()
            self._check()
        return self.tally

    def send(self, shard, method, *arguments):
        self.network.append((shard, method, arguments))

    def _deliver(self, _, faults=True):
        for _ in range(min(2, len(self.network))):
            shard, method, arguments = message = self.network.pop(self.rng.randrange(len(self.network)))
            if faults and self.rng.random() < 0.1:
                self.network.append(message)
            if not (faults and self.rng.random() < 0.05):
                getattr(self.machines[shard], method)(*arguments)

    def _work(self, machine):
        for _ in range(self.rng.randrange(1, 6)):
            if machine.tasks:
                machine.work()

    def _recover(self, machine):
        machine.recover()

    def _time_out(self, machine):
        for transaction in list(machine.awaiting_votes):
            machine.conclude(transaction)

    def _crash(self, machine):
        machine.disk.crash(self.rng)
        self.old_folders.setdefault(machine.shard, machine.disk.frozen())
        machine.skew_us = self.rng.randrange(-3_000_000, 300_000)
        machine.boot()
        for other in self.machines:
            other.streams.pop(machine.shard, None)
        self.tally["crashes"] += 1

    def _crash_amid_a_commit(self, machine):
        if any(each.changes_applied and not each.applied for each in machine.participant.all_prepared()):
            machine.disk.sync()
            self._crash(machine)

    def _jump_clock(self, machine):
        machine.skew_us += self.rng.choice([1, 1, -1]) * DAY_AND_AN_HOUR_US
        self.tally["clock jumps"] += 1

    def _put_back_folder(self, machine):
        """Beside the true one, start a node on an older folder, perhaps twice, and let a peer call it."""
        if machine.shard not in self.old_folders:
            return
        skew_us = machine.clock.now() - self.now_us + 10**6
        older = Machine(self, machine.shard, DCS, self.old_folders[machine.shard], skew_us)
        if self.rng.random() < 0.5:
            older.clock.now()
            older.boot()
        peer = self.rng.choice([other for other in self.machines if other is not machine])
        with suppress(StorageError):
            for transaction, prepared in peer.participant.prepared.items():
                if prepared.proposal.gateway == machine.shard:
                    older.standing.hear_of_transaction(prepared.proposal.begun_ts)
                    if transaction in machine.arbiter.undelivered:
                        assert older.arbiter.outcome(transaction).commit_ts != ABORTED, (
                            "an older folder served"
                        )
            older.hear_from(peer)
            heard = peer.copies.progress[machine.shard]
            assert heard.offset <= older.log.bounds.end, "an older folder served"
        self.tally["older folders refused"] += bool(older.standing.refusal)

    def _replicate(self, machine):
        home = self.rng.choice([other for other in self.machines if other is not machine])
        if self.rng.random() < 0.7:
            machine.ask_for_update(home)
        for _ in range(self.rng.randrange(3)):
            machine.receive_update(home)

    def _move_copies(self, machine):
        facets = RECORD, PAID, cards.HOLDS, cards.HELD_BY
        items = ItemSet({Rule(facet=facet) for facet in facets if self.rng.random() < 0.3})
        for facet in facets[:3]:
            items.add(facet, self.rng.sample(ACCOUNTS, 4))
        machine.want(items)
        if self.rng.random() < 0.5:
            machine.ask_for_update(self.machines[machine.shard - 1])  # in flight while copies are deleted
            machine.copies.narrow(items)

    def _forget(self, machine):
        machine.forget()

    def _write(self, gateway):
        """A new request, or a repeat of one that may still be running elsewhere."""
        if not self.requests or self.rng.random() < 0.75:
            self.requests.append(self._new_request(number := len(self.requests)))
        else:
            number = self.rng.randrange(len(self.requests))
        if (attempt := self.requests[number](gateway)) is None:
            return
        reads, changes, book = attempt
        proposals = defaultdict(Proposal, {gateway.shard: Proposal()})
        for read in reads:
            proposals[shard_of(int(read.vertices[0]))].reads.append(read)
        for change in changes:
            proposals[shard_of(change.vertex)].changes.append(change)
        transaction = str(len(self.bookings))
        self.bookings.append(book)
        proposals[number % len(DCS)].receipt = Receipt(str(number), b"request", transaction.encode())
        self.tally["attempts"] += 1
        gateway.begin(transaction, proposals, lambda ts: self.acknowledged.append((number, ts)))

    def _new_request(self, number):
        living = [card for card in self.cards if self.machines[shard_of(card)].store.record(card, LATEST_TS)]
        kind = self.rng.choices(
            ["transfer", "issue", "link", "cancel"], [3, 3, 4 * bool(living), 4 * bool(living)]
        )[0]
        source, target = self.rng.sample(ACCOUNTS, 2)
        if kind == "transfer":
            return partial(transfer, self, number=number, source=source, target=target)
        if kind == "issue":
            self.cards.append(card := vertex_id(shard_of(source), 2, number))
            self.items += [(card, RECORD), (card, cards.HELD_BY)]
            attempt = cards.issue(card, self.rng.choice(cards.NUMBERS))
        elif kind == "link":
            edges = range(10 * number, 10 * number + self.rng.choice([1, 9]))
            attempt = cards.link(self.rng.choice(living), source, edges)
        else:
            card = self.rng.choice(living)
            return lambda _: cards.cancel(self, card)
        return lambda _: attempt

    def _read(self, machine):
        now_ts = machine.take_snapshot()
        for item in self.rng.sample(self.items, 10):
            earlier_us = self.rng.choice([0, 0, 500_000])
            if (home := shard_of(item[0])) == machine.shard:
                undecided = machine.participant.undecided_at(now_ts - earlier_us)
                if not any(each.footprint.changes(item) for each in undecided):
                    self._observe(machine, item, now_ts - earlier_us)
            elif (watermark_ts := machine.copies.progress[home].watermark_ts) > earlier_us:
                self._observe(machine, item, watermark_ts - earlier_us)

    def _observe(self, machine, item, ts):
        (vertex, facet), store = item, machine.store
        try:
            found = store.records([vertex], ts) if facet == RECORD else store.lists([vertex], facet, ts)
        except LimitExceeded:
            return
        is_home = shard_of(vertex) == machine.shard
        if facet == RECORD:
            record = found.get(vertex, NEVER_EXISTED).record
            seen = record and record.properties
        else:
            entries = found.get(vertex, lists.NO_LIST)
            seen = list(zip(integers(entries.keys).tolist(), integers(entries.ids).tolist(), strict=True))
        if found or is_home:
            self.observed.append((ts, item, seen))
            self.tally["reads of copies"] += not is_home

    def _heal(self):
        for _ in range(3):
            for machine in self.machines:
                self._time_out(machine)
                machine.recover()
            while self.network or any(machine.tasks for machine in self.machines):
                self._deliver(None, faults=False)
                self._work(self.rng.choice(self.machines))
        self.now_us += 10**7
        for machine, home in permutations(self.machines, 2):
            machine.streams.pop(home.shard, None)
            for _ in range(50):
                machine.ask_for_update(home)
                machine.receive_update(home)
                if not machine.streams[home.shard][0].is_behind:
                    break

    def _check(self):
        for machine in self.machines:
            assert not machine.participant.prepared, "a transaction never ended"
            assert not machine.arbiter.undelivered, "a decision was never confirmed"
            for item in self.items:
                self._observe(machine, item, LATEST_TS)
            for vertex in ACCOUNTS:
                if machine.copies.wanted.has(vertex, RECORD):
                    assert machine.store.record(vertex, LATEST_TS), "a copy never arrived"
        receipts = [
            self.machines[n % len(DCS)].participant.receipts.get(str(n)) for n in range(len(self.requests))
        ]
        for number, ts in self.acknowledged:
            assert receipts[number] and receipts[number].ts == ts, (
                "an acknowledged write was lost or applied again"
            )
        ledger = Ledger()
        for vertex in ACCOUNTS:
            ledger.put(vertex, OPENING.properties)
        for receipt in sorted(filter(None, receipts), key=lambda each: each.ts):
            ledger.ts = receipt.ts
            self.bookings[int(receipt.result)](ledger)
            self.tally["commits"] += 1
        for ts, item, seen in self.observed:
            booked = ledger.at(ts, *item)
            assert seen == (booked if item[1] == RECORD else sorted(booked)), (
                "a read disagrees with the ledger"
            )
        self.tally["deletes"] = sum(
            any(ledger.at(each.ts, card, RECORD) for each in receipts if each)
            and not ledger.latest(card, RECORD)
            for card in self.cards
        )


def run_schedules(seeds):
    tally = Counter()
    for seed in seeds:
        try:
            tally += World(seed).run()
        except Exception as error:
            error.add_note(f"Replay it with World({seed}).run()")
            raise
    return tally
