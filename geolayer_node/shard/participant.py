"""A home's side of two-phase commit. No network, threads or waiting: callers supply those."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from itertools import islice
from typing import Final

import msgspec

from geolayer.cluster.items import CLAIMS, RECORD
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.model.graph import Record
from geolayer_node.shard.clock import Clock
from geolayer_node.shard.footprint import Footprint
from geolayer_node.shard.log import Log
from geolayer_node.shard.messages import ABORTED, Assignment, Decision, Proposal, Read, Receipt, Vote
from geolayer_node.shard.reservations import Reservations
from geolayer_node.storage import keys
from geolayer_node.storage.changes import Change, ListChange, RecordChange, check_size
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.lists import NO_LIST
from geolayer_node.storage.records import LATEST_TS, NEVER_EXISTED, pack_record
from geolayer_node.storage.store import Store

_ABORTS_REMEMBERED: Final = 256
_RECEIPTS_EXPIRED_AT_ONCE: Final = 2000


@dataclass
class Prepared:
    proposal: Proposal
    ts: int
    footprint: Footprint
    applied: bool = False


class Participant:
    """Callers hold the store's lock, and sync the disk before they send a vote or call `release`."""

    def __init__(self, store: Store, log: Log, clock: Clock) -> None:
        self._store, self._log, self._clock = store, log, clock
        self.prepared: dict[str, Prepared] = {}
        self._reservations = Reservations()
        # An abort can overtake its prepare. Without this, the late prepare would hold locks until it asked.
        self._aborted: deque[str] = deque(maxlen=_ABORTS_REMEMBERED)
        for _, value in store.disk.scan(*keys.with_prefix(keys.PREPARED)):
            ts, proposal = unpack(value, tuple[int, Proposal])
            self.prepared[proposal.transaction] = Prepared(proposal, ts, Footprint.of(proposal))

    def prepare(self, proposal: Proposal) -> Vote:
        if known := self.prepared.get(proposal.transaction):
            return Vote("yes", known.ts)
        if proposal.transaction in self._aborted:
            return Vote("stale")
        changes = proposal.changes + self._assigned(proposal.assignments)
        if proposal.assignments:
            check_size(changes)  # which the gateway could not know
        new_facets = self._new_facets(changes)
        proposal = msgspec.structs.replace(proposal, changes=changes + (new_facets or []), assignments=[])
        footprint = Footprint.of(proposal)
        self._reservations.renew(proposal, footprint, self._clock.wall_us())
        if busy := self._blocker(proposal, footprint):
            return busy
        if proposal.receipt and (receipt := self.receipt(proposal.receipt.request_id)):
            self._reservations.cancel(proposal)
            return Vote("repeat", receipt=receipt)
        if new_facets is None or not self._still_holds(proposal):
            return Vote("stale")
        if taken := self._taken_key(proposal.changes):
            self._reservations.cancel(proposal)
            return Vote("key taken", self._clock.now(), taken=taken)
        ts = self._clock.tick()
        # The gateway's own part needs no record: if it crashes before deciding, the transaction aborts.
        if proposal.gateway != self._store.shard:
            batch = self._store.batch()
            batch.put(keys.PREPARED + proposal.transaction.encode(), pack((ts, proposal)))
            self._store.write(batch)
        self.prepared[proposal.transaction] = Prepared(proposal, ts, footprint)
        return Vote("yes", ts)

    def apply(self, decision: Decision, batch: Batch | None = None) -> None:
        """Carry out a decision, atomically with `batch`. The locks stay until `release`."""
        prepared = self.prepared.get(decision.transaction)
        if decision.commit_ts == ABORTED:
            self._aborted.append(decision.transaction)
        if prepared is None or prepared.applied:
            return
        batch = batch or self._store.batch()
        proposal, changes = prepared.proposal, []
        if proposal.gateway != self._store.shard:
            batch.delete(keys.PREPARED + decision.transaction.encode())
        # A prepare that is later than its commit was a duplicate of one that has been applied.
        if decision.commit_ts >= prepared.ts:
            self._clock.observe(decision.commit_ts)
            self._reservations.cancel(proposal)
            changes = proposal.changes
            if proposal.receipt:
                receipt = msgspec.structs.replace(proposal.receipt, ts=decision.commit_ts)
                batch.values.update(receipt_pairs(receipt))
        if changes or batch.values:
            self._log.commit(batch, decision.commit_ts, changes)
        prepared.applied = True

    def release(self, transaction: str) -> None:
        if (prepared := self.prepared.get(transaction)) and prepared.applied:
            del self.prepared[transaction]

    def watermark_ts(self, ignore_before_ts: int = 0) -> int:
        """Every commit of this home at or before this time is in its log."""
        held = (prepared.ts - 1 for prepared in self.prepared.values() if prepared.ts >= ignore_before_ts)
        return min([self._clock.now(), *held])

    def undecided_at(self, ts: int) -> list[Prepared]:
        """The only transactions that may yet change what a reader sees here at `ts`."""
        if ts != LATEST_TS:
            self._clock.observe(ts)
        return [prepared for prepared in self.prepared.values() if prepared.ts <= ts]

    def receipt(self, request_id: str) -> Receipt | None:
        value = self._store.disk.get(keys.RECEIPT + request_id.encode())
        return unpack(value, Receipt) if value else None

    def expire_receipts(self, before_ts: int) -> bool:
        """Forget some. Returns whether there may be more."""
        batch = self._store.batch()
        due = self._store.disk.scan(keys.RECEIPT_EXPIRY, keys.RECEIPT_EXPIRY + keys.number(before_ts))
        for key, _ in islice(due, _RECEIPTS_EXPIRED_AT_ONCE):
            batch.delete(key)
            batch.delete(keys.RECEIPT + key[9:])
        if batch.values:
            self._store.write(batch)
        return bool(batch.values)

    def _blocker(self, proposal: Proposal, footprint: Footprint) -> Vote | None:
        blockers = [
            other.proposal for other in self.prepared.values() if other.footprint.collides_with(footprint)
        ]
        blockers += self._reservations.in_the_way_of(proposal, footprint, self._clock.wall_us())
        if not blockers:
            return None
        oldest = min(blockers, key=lambda each: each.seniority)
        return Vote(
            "busy", blocking_gateway=oldest.gateway, blocker_is_older=oldest.seniority < proposal.seniority
        )

    def _assigned(self, assignments: list[Assignment]) -> list[Change]:
        changed: dict[int, Record] = {}
        for assignment in assignments:
            vertices = assignment.vertices.tolist()
            found = self._store.records(vertices, LATEST_TS)
            for vertex, value in zip(vertices, unpack(assignment.packed_values, list), strict=True):
                if record := changed.get(vertex) or found.get(vertex, NEVER_EXISTED).record:
                    properties = record.properties | {assignment.key: value}
                    if value is None:
                        del properties[assignment.key]
                    changed[vertex] = Record(record.labels, properties, record.facets)
        return [RecordChange(vertex, pack_record(record)) for vertex, record in changed.items()]

    def _new_facets(self, changes: list[Change]) -> list[Change] | None:
        """Record changes that name the lists about to be started. None if a list's vertex is gone."""
        rewritten = {change.vertex for change in changes if isinstance(change, RecordChange)}
        facets_by_vertex: dict[int, list[str]] = {}
        for change in changes:
            if change.vertex not in rewritten:
                facets_by_vertex.setdefault(change.vertex, []).append(change.facet)
        found = self._store.records(list(facets_by_vertex), LATEST_TS)
        additions: list[Change] = []
        for vertex, facets in facets_by_vertex.items():
            if (record := found.get(vertex, NEVER_EXISTED).record) is None:
                return None
            if new := tuple(facet for facet in facets if facet not in record.facets):
                record = msgspec.structs.replace(record, facets=record.facets + new)
                additions.append(RecordChange(vertex, pack_record(record)))
        return additions

    def _still_holds(self, proposal: Proposal) -> bool:
        return all(self._versions(read) == read.versions.tolist() for read in proposal.reads) and all(
            (self._store.probe(probe.root, probe.facet, [probe.key], LATEST_TS) or [[]]) == [probe.ids]
            for probe in proposal.probes
        )

    def _versions(self, read: Read) -> list[int]:
        vertices = read.vertices.tolist()
        if read.facet == RECORD:
            records = self._store.records(vertices, LATEST_TS)
            return [records.get(vertex, NEVER_EXISTED).ts for vertex in vertices]
        lists = self._store.lists(vertices, read.facet, LATEST_TS, limit=0)
        return [lists.get(vertex, NO_LIST).revision for vertex in vertices]

    def _taken_key(self, changes: list[Change]) -> tuple[str, int] | None:
        for change in changes:
            if not (isinstance(change, ListChange) and change.facet[0] == CLAIMS):
                continue
            wanted = change.added_keys.tolist()
            freed = set(zip(change.removed_keys.tolist(), change.removed_ids.tolist(), strict=True))
            holders = self._store.probe(change.vertex, change.facet, wanted, LATEST_TS) or [[]] * len(wanted)
            seen = set()
            for key, vertices in zip(wanted, holders, strict=True):
                if key in seen or any((key, vertex) not in freed for vertex in vertices):
                    return change.facet, key
                seen.add(key)
        return None


def receipt_pairs(receipt: Receipt) -> list[tuple[bytes, bytes]]:
    request_id = receipt.request_id.encode()
    expiry = keys.RECEIPT_EXPIRY + keys.number(receipt.ts) + request_id
    return [(keys.RECEIPT + request_id, pack(receipt)), (expiry, b"")]
