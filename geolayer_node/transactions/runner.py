"""Runs a piece of work as one transaction, again from the start whenever it loses a race."""

from __future__ import annotations

import random
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Final, Generic, TypeVar

from geolayer.cluster.items import CLAIMS, label_and_key
from geolayer.cluster.topology import Topology
from geolayer.errors import (
    Cancelled,
    Conflict,
    ConstraintViolation,
    DeadlineExceeded,
    InvalidInput,
    Unavailable,
)
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.rota import step_aside
from geolayer_node.peers.peers import WanUsage
from geolayer_node.reading.reader import Reader
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.shard.clock import US_PER_S
from geolayer_node.shard.messages import ABORTED, Proposal, Receipt, Vote
from geolayer_node.storage.changes import ListChange, check_size
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.transaction import Transaction

T = TypeVar("T")

REQUEST_ID_BYTES_MAX: Final = 200
RESERVE_S_MAX: Final = 10.0
_HINTS_MAX: Final = 1000  # more new keys than this are a load, which nobody is about to look up
_BACKOFF_S_MIN: Final = 0.002
_BACKOFF_S_MAX: Final = 0.3


@dataclass(slots=True)
class Outcome(Generic[T]):
    result: T
    ts: int


class AlreadySettled(Exception):
    """The request id has a receipt, so the work was not applied again."""

    def __init__(self, receipt: Receipt) -> None:
        self.receipt = receipt


@dataclass
class Runner(Generic[T]):
    """`receipt_of` turns the work's result into the receipt that is stored with it under `request_id`."""

    gateway: Gateway
    work: Callable[[Transaction], T]
    budget: Budget
    usage: WanUsage = field(default_factory=WanUsage)
    bookmark_ts: int = 0
    request_id: str = ""
    receipt_of: Callable[[Transaction, T], Receipt] | None = None
    is_workload: bool = False  # for the access log; loads and the like are not
    first_tried_ts: int = 0  # of an earlier try, whose seniority it keeps
    seen_ts: int = field(default=0, init=False)  # of the commit, or by when the cause of a failure held
    has_committed: bool = field(default=False, init=False)

    def run(self) -> Outcome[T]:
        self._sources, self._reserve_us = self.gateway.sources, 0
        self.first_tried_ts = self.first_tried_ts or self._sources.shard.clock.tick()
        copies_from_ts, backoff_s, memory_bytes = self.bookmark_ts, _BACKOFF_S_MIN, self.budget.memory_bytes
        refusals: list[Vote] = []
        while True:
            self.budget.memory_bytes, started_s = memory_bytes, time.monotonic()
            try:
                attempt = self._attempt(copies_from_ts)
            except DeadlineExceeded:
                if not refusals:
                    raise
                raise self._contention(refusals) from None
            if isinstance(attempt, Outcome):
                return attempt
            refusals = attempt
            self._check_may_run_again(refusals)
            if copies_from_ts == LATEST_TS and any(vote.kind == "busy" for vote in refusals):
                step_aside()
                time.sleep(random.uniform(0, backoff_s))
                backoff_s = min(backoff_s * 2, _BACKOFF_S_MAX)
            reserve_s = 3 * (time.monotonic() - started_s) + 2 * backoff_s
            copies_from_ts, self._reserve_us = LATEST_TS, int(min(reserve_s, RESERVE_S_MAX) * US_PER_S)

    def _begin(self, copies_from_ts: int) -> Transaction:
        reader = Reader(self._sources, Snapshot.for_writing(copies_from_ts), self.budget, self.usage)
        return Transaction(self._sources, self.gateway.ids, reader, self.budget)

    def _check_may_run_again(self, refusals: list[Vote]) -> None:
        """Nobody has seen this work's results yet, so it always may."""

    def _ask_homes(self, proposals: dict[int, Proposal], commit: bool) -> tuple[int, list[Vote]]:
        return self._sources.shard.commits.run(proposals, self.budget, self.usage, commit=commit)

    def _attempt(self, copies_from_ts: int) -> Outcome[T] | list[Vote]:
        """The outcome, or the refusals that call for another attempt."""
        self.budget.check()
        transaction = self._begin(copies_from_ts)
        try:
            result = self.work(transaction)
            transaction.finish()
            receipt = self.receipt_of(transaction, result) if self.receipt_of and self.request_id else None
        except (Unavailable, DeadlineExceeded, Cancelled):
            raise
        except Exception:
            # The failure is real only if what was read was true, and the request is not a repeat.
            check = Receipt(self.request_id) if self.request_id else None
            _, refusals = self._propose(transaction.proposals(with_changes=False), check, None)
            if refusals is not None:
                return refusals
            raise
        proposals = transaction.proposals()
        commit_ts, refusals = self._propose(proposals, receipt, transaction)
        if commit_ts == ABORTED:
            return refusals or []
        self._agreed(proposals, commit_ts)
        return Outcome(result, commit_ts)

    def _propose(
        self, proposals: dict[int, Proposal], receipt: Receipt | None, committing: Transaction | None
    ) -> tuple[int, list[Vote] | None]:
        """The commit's timestamp, and the refusals unless every home agreed."""
        if receipt:
            proposals[anchor_of(receipt.request_id, self._sources.tables.topology)].receipt = receipt
        for proposal in proposals.values():
            proposal.first_tried_ts = self.first_tried_ts
            proposal.reserve_us = self._reserve_us if committing else 0
            check_size(proposal.changes)
        commit_ts, votes = self._ask_homes(proposals, committing is not None)
        self.seen_ts = max(vote.ts for vote in votes)
        refusals = [vote for vote in votes if vote.kind != "yes"]
        for vote in refusals:
            if vote.receipt:
                raise AlreadySettled(vote.receipt)
        if len(votes) < len(proposals):
            return ABORTED, refusals
        if committing and refusals and all(vote.kind == "key taken" for vote in refusals):
            raise _key_violation(committing, *refusals[0].taken)
        return commit_ts, refusals or None

    def _agreed(self, proposals: dict[int, Proposal], commit_ts: int) -> None:
        self.has_committed = True
        self._after_commit(proposals, commit_ts)

    def _after_commit(self, proposals: dict[int, Proposal], commit_ts: int) -> None:
        changes = [change for proposal in proposals.values() for change in proposal.changes]
        for change in changes:
            if (
                isinstance(change, ListChange)
                and change.facet[0] == CLAIMS
                and len(change.added_ids) <= _HINTS_MAX
            ):
                claims = zip(change.added_keys.tolist(), change.added_ids.tolist(), strict=True)
                self._sources.key_hints.learn(change.facet, {hashed: [vertex] for hashed, vertex in claims})
        if len(proposals) > 1:
            self.gateway.recent_writes.note(commit_ts, changes)
        if self.is_workload:
            self.gateway.access_log.note_write(changes)
        # A strong read begun after the reply takes a later time than the commit only if that time has come.
        self._sources.shard.await_wall_clock(commit_ts)

    def _contention(self, refusals: list[Vote]) -> Exception:
        peers = self._sources.peers
        blockers = {vote.blocking_gateway for vote in refusals if vote.kind == "busy"}
        if lost := [shard for shard in blockers if not peers.reachable(shard)]:
            return peers.unavailable(lost)
        return Conflict("other transactions kept changing the same data until the deadline. Try again.")


def transact(gateway: Gateway, work: Callable[[Transaction], T], budget: Budget) -> Outcome[T]:
    """`work` runs again after a conflict. What it writes does not count as workload for placement."""
    return Runner(gateway, work, budget).run()


def anchor_of(request_id: str, topology: Topology) -> int:
    """The shard that keeps a request's receipt."""
    if not 0 < len(request_id.encode()) <= REQUEST_ID_BYTES_MAX:
        raise InvalidInput(f"a request id has 1 to {REQUEST_ID_BYTES_MAX} bytes. Use a UUID, for example.")
    dc = request_id.partition("/")[0]
    return topology.index(dc) if dc in topology.names else zlib.crc32(request_id.encode()) % len(topology)


def _key_violation(transaction: Transaction, facet: str, value_hash: int) -> ConstraintViolation:
    label, key = label_and_key(facet)
    value = transaction.claimed_values.get((facet, value_hash))
    which = f"the same {key}" if value is None else f"{key} = {value!r:.200}"
    return ConstraintViolation(
        f"two {label} vertices would have {which}, which is a unique key. Use another value, or MERGE."
    )
