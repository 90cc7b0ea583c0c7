"""A home's side of two-phase commit. No network, threads or waiting: callers supply those."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Final

import msgspec

from geolayer.cluster.items import RECORD
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.shard import checks, slices
from geolayer_node.shard.clock import Clock
from geolayer_node.shard.footprint import Footprint
from geolayer_node.shard.log import Log
from geolayer_node.shard.messages import ABORTED, Decision, Proposal, Vote
from geolayer_node.shard.receipts import Receipts
from geolayer_node.shard.reservations import Reservations
from geolayer_node.storage import keys
from geolayer_node.storage.changes import Change, check_size
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.storage.store import Store

_ABORTS_REMEMBERED: Final = 256


@dataclass(slots=True, eq=False)
class Prepared:
    proposal: Proposal
    ts: int  # 0 while it is being checked
    footprint: Footprint
    is_on_disk: bool = False
    packed: bytes = b""  # the proposal, if it must yet go to disk should it commit
    size_bytes: int = 0  # of its record
    commit_ts: int = ABORTED  # once some of it has been applied
    changes_applied: int = 0
    applied: bool = False


class Participant:
    """Callers sync the disk before they send a vote or call `release`.

    A transaction first locks its items and is then checked, so checking holds up only its rivals. The
    participant's own lock is held to compare footprints or to tell the time, and after the store's.
    """

    def __init__(self, store: Store, log: Log, clock: Clock) -> None:
        self._store, self._log, self._clock = store, log, clock
        self._lock = threading.Lock()
        self.prepared: dict[str, Prepared] = {}
        self._being_checked: dict[str, Prepared] = {}
        self._reservations = Reservations()
        self.receipts = Receipts(store)
        self.on_release: Callable[[], None] = lambda: None
        # An abort can overtake its prepare. Without this, the late prepare would hold locks until it asked.
        self._aborted: deque[str] = deque(maxlen=_ABORTS_REMEMBERED)
        for _, value in store.disk.scan(*keys.with_prefix(keys.PREPARED)):
            ts, proposal = unpack(value, tuple[int, Proposal])
            self.prepared[proposal.transaction] = Prepared(proposal, ts, Footprint.of(proposal), True)
        self._finish_interrupted()

    def prepare(self, proposal: Proposal) -> Vote:
        """All the steps at once, up to the first vote."""
        with closing(self.preparing(proposal)) as steps:
            return next(vote for vote in steps if vote)

    def preparing(self, proposal: Proposal) -> Generator[Vote | None, None, None]:
        """Yields None between steps, and then a vote. After "busy" it holds nothing and can go on trying."""
        own = Prepared(proposal, 0, Footprint.of(proposal))
        while True:
            if (vote := self._take_locks(own)) is None:
                try:
                    vote = yield from self._check(own)
                finally:
                    self._stop_checking(own)
            if vote:
                yield vote
                if vote.kind != "busy":
                    return

    def apply(self, decision: Decision, batch: Batch | None = None) -> bool:
        """Carry out one slice of a decision, atomically with `batch`. Returns whether that was the last.

        Once the first is on disk, a restart carries out the rest. The locks stay until `release`.
        """
        return self.apply_together([decision], batch)

    def apply_together(self, decisions: Sequence[Decision], batch: Batch | None = None) -> bool:
        with self._store.lock:
            batch = batch or self._store.batch()
            staged = []
            for decision in decisions:
                if decision.commit_ts == ABORTED:
                    with self._lock:
                        self._aborted.append(decision.transaction)
                if (prepared := self.prepared.get(decision.transaction)) and not prepared.applied:
                    staged.append((prepared, *self._stage(batch, prepared, decision.commit_ts)))
            self._log.commit(batch, [(each.commit_ts, changes) for each, changes, _ in staged if changes])
            for prepared, changes, is_last in staged:
                prepared.changes_applied += len(changes)
                prepared.applied = is_last
            return all(is_last for _, _, is_last in staged)

    def release(self, *transactions: str) -> None:
        with self._lock:
            done = [each for name in transactions if (each := self.prepared.get(name)) and each.applied]
            for prepared in done:
                del self.prepared[prepared.proposal.transaction]
                if prepared.commit_ts != ABORTED:
                    self._reservations.cancel(prepared.proposal)
        self.on_release()

    def watermark_ts(self, ignore_before_ts: int = 0) -> int:
        """Every commit of this home at or before this time is in its log."""
        with self._lock:
            watermark_ts = self._clock.now()
            for prepared in self.prepared.values():
                if ignore_before_ts <= prepared.ts <= watermark_ts and prepared.proposal.changes:
                    watermark_ts = prepared.ts - 1
        return watermark_ts

    def undecided_at(self, ts: int) -> list[Prepared]:
        """The only transactions that may yet change what a reader sees here at `ts`."""
        if ts != LATEST_TS:
            self._clock.observe(ts)
        with self._lock:
            return [
                each
                for each in self.prepared.values()
                if each.ts <= ts and (each.proposal.changes or each.proposal.receipt)
            ]

    def all_prepared(self) -> list[Prepared]:
        with self._lock:
            return list(self.prepared.values())

    def _take_locks(self, own: Prepared) -> Vote | None:
        proposal = own.proposal
        with self._lock:
            if (known := self.prepared.get(proposal.transaction)) and known.is_on_disk:
                return Vote("yes", known.ts)
            if known or proposal.transaction in self._being_checked:
                return Vote("busy", blocking_gateway=proposal.gateway)
            if proposal.gateway != self._store.shard and proposal.transaction in self._aborted:
                return Vote("stale")
            self._reservations.renew(proposal, own.footprint, self._clock.steady_us())
            if busy := self._blocker(own, own.footprint):
                return busy
            self._being_checked[proposal.transaction] = own
        return None

    def _stop_checking(self, own: Prepared) -> None:
        if not own.ts:
            with self._lock:
                del self._being_checked[own.proposal.transaction]
            self.on_release()

    def _check(self, own: Prepared) -> checks.Steps[Vote | None]:
        """None if it needs more locks than it took, and must start again with them."""
        store, proposal = self._store, own.proposal
        if proposal.receipt and (receipt := self.receipts.get(proposal.receipt.request_id)):
            return self._final(proposal, Vote("repeat", receipt=receipt))
        if not (yield from checks.still_holds(store, proposal)):
            return Vote("stale")
        changes = proposal.changes
        if proposal.assignments:
            changes = changes + (yield from checks.assigned(store, proposal.assignments))
            check_size(changes)  # which the gateway could not know
        if facets := checks.facets_by_vertex(changes):
            if (additions := (yield from checks.new_facets(store, facets))) is None:
                return Vote("stale")
            if additions and not self._lock_records(own, additions):
                return None
            changes = changes + additions
        if taken := (yield from checks.taken_key(store, proposal)):
            return self._final(proposal, Vote("key taken", self._clock.now(), taken=taken))
        return self._agree(own, changes)

    def _lock_records(self, own: Prepared, changes: list[Change]) -> bool:
        """Whether it has the records to itself now, and they are as it read them."""
        footprint = own.footprint
        more = Footprint(writes={(change.vertex, RECORD) for change in changes})
        more.writes -= footprint.writes
        were_locked = more.writes <= footprint.reads  # a root's record is not, so it may just have changed
        with self._lock:
            is_free = were_locked and not self._blocker(own, more)
            if not is_free:
                self._being_checked[own.proposal.transaction] = Prepared(own.proposal, 0, Footprint())
            footprint.writes |= more.writes
        return is_free

    def _agree(self, own: Prepared, changes: list[Change]) -> Vote:
        is_one_slice = slices.is_one_slice(changes)
        proposal = msgspec.structs.replace(
            own.proposal, changes=changes if is_one_slice else slices.cut(changes), assignments=[]
        )
        # The gateway's own part needs no record yet: if it crashes before deciding, the transaction aborts.
        is_gateway = proposal.gateway == self._store.shard
        own.proposal, own.packed = proposal, b"" if is_gateway and is_one_slice else pack(proposal)
        if is_gateway:
            return self._enter(own)
        with self._store.lock:  # so that an abort finds either no trace of it or its record
            if proposal.transaction in self._aborted:
                return Vote("stale")
            vote, batch = self._enter(own), self._store.batch()
            _put_record(batch, own)
            self._store.write(batch)
            own.is_on_disk = True
        return vote

    def _enter(self, own: Prepared) -> Vote:
        with self._lock:
            own.ts = self._clock.tick()
            self.prepared[own.proposal.transaction] = self._being_checked.pop(own.proposal.transaction)
        return Vote("yes", own.ts)

    def _final(self, proposal: Proposal, vote: Vote) -> Vote:
        with self._lock:
            self._reservations.cancel(proposal)
        return vote

    def _blocker(self, own: Prepared, footprint: Footprint) -> Vote | None:
        blockers = [
            other.proposal
            for other in (*self.prepared.values(), *self._being_checked.values())
            if other is not own and other.footprint.collides_with(footprint)
        ]
        blockers += self._reservations.in_the_way_of(own.proposal, footprint, self._clock.steady_us())
        if not blockers:
            return None
        oldest = min(blockers, key=lambda each: each.seniority)
        is_older = oldest.seniority < own.proposal.seniority
        return Vote("busy", blocking_gateway=oldest.gateway, blocker_is_older=is_older)

    def _stage(self, batch: Batch, prepared: Prepared, commit_ts: int) -> tuple[list[Change], bool]:
        """The next slice's changes, and whether it is the last."""
        proposal, start = prepared.proposal, prepared.changes_applied
        transaction, end = proposal.transaction.encode(), start
        # A prepare that is later than its commit was a duplicate of one that has been applied.
        if not start and commit_ts >= prepared.ts:
            self._clock.observe(commit_ts)
            prepared.commit_ts = commit_ts
        if prepared.commit_ts != ABORTED:
            end = slices.slice_end(proposal.changes, start)
            if end < len(proposal.changes):
                if not prepared.is_on_disk:
                    _put_record(batch, prepared)
                    prepared.is_on_disk = True
                batch.put(keys.APPLYING + transaction, pack((prepared.commit_ts, end)))
                return proposal.changes[start:end], False
            if proposal.receipt:
                self.receipts.put(batch, msgspec.structs.replace(proposal.receipt, ts=prepared.commit_ts))
        if start:
            batch.delete(keys.APPLYING + transaction)
        if prepared.is_on_disk:
            batch.delete(keys.PREPARED + transaction)
            batch.freed_bytes += prepared.size_bytes
        return proposal.changes[start:end], True

    def _finish_interrupted(self) -> None:
        for transaction, prepared in list(self.prepared.items()):
            if progress := self._store.disk.get(keys.APPLYING + transaction.encode()):
                prepared.commit_ts, prepared.changes_applied = unpack(progress, tuple[int, int])
                while not self.apply(Decision(transaction, prepared.commit_ts)):
                    pass
                self._store.disk.sync()
                self.release(transaction)


def _put_record(batch: Batch, prepared: Prepared) -> None:
    key = keys.PREPARED + prepared.proposal.transaction.encode()
    packed = prepared.packed or pack(prepared.proposal)
    batch.put(key, pack((prepared.ts, msgspec.Raw(packed))))
    prepared.packed, prepared.size_bytes = b"", len(packed)
