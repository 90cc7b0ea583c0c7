"""Drives the participant and the arbiter: the calls, the waiting, the syncs and the recovery."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Final

from geolayer.errors import Error, OutcomeUnknown, Overloaded, StorageError
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer.plumbing.rpc import Empty
from geolayer.plumbing.server import Server
from geolayer_node.peers.peers import Peers, WanUsage
from geolayer_node.shard.arbiter import Arbiter
from geolayer_node.shard.clock import US_PER_S, Clock
from geolayer_node.shard.log import Log
from geolayer_node.shard.messages import (
    ABORTED,
    DECIDE,
    INQUIRE,
    PREPARE,
    Decision,
    Inquiry,
    Proposal,
    Verdict,
    Vote,
)
from geolayer_node.shard.participant import Participant, Prepared
from geolayer_node.storage.store import Store

# A transaction waits long for younger ones and briefly for older ones, so no cycle of waits lasts.
LOCK_WAIT_S: Final = 2.0
YOUNGER_LOCK_WAIT_S: Final = 0.1
UNDELIVERED_MAX: Final = 10_000
_OVERDUE_US: Final = US_PER_S  # after this, a decision is sent again or asked for
_MESSAGE_TIMEOUT_S: Final = 10.0
_POLL_S: Final = 0.1


class Commits:
    def __init__(
        self, store: Store, log: Log, clock: Clock, peers: Peers, check_space: Callable[[], None]
    ) -> None:
        self._store, self._clock, self._peers, self._check_space = store, clock, peers, check_space
        self.participant = Participant(store, log, clock)
        self._arbiter = Arbiter(store, self.participant)
        self._released = threading.Condition(store.lock)
        self._verdicts: list[Decision] = []
        self.on_commit: Callable[[], None] = lambda: None
        self.on_failure: Callable[[StorageError], None] = lambda error: None

    def serve(self, peer_server: Server) -> None:
        peer_server.serve(PREPARE, self._handle_prepare)
        peer_server.serve(DECIDE, lambda decision, _: self._carry_out(decision))
        peer_server.serve(INQUIRE, self._handle_inquiry)

    def run(
        self, proposals: dict[int, Proposal], budget: Budget, usage: WanUsage, *, commit: bool = True
    ) -> tuple[int, list[Vote]]:
        """One attempt: the commit's timestamp or ABORTED, and the votes. Without `commit` it only asks."""
        own_shard, transaction = self._store.shard, os.urandom(12).hex()
        proposals.setdefault(own_shard, Proposal())
        for proposal in proposals.values():
            proposal.transaction, proposal.gateway = transaction, own_shard
        others = {shard: proposal for shard, proposal in proposals.items() if shard != own_shard}
        self._peers.await_reachable(others, budget)  # before any lock is taken
        with self._store.lock:
            if others and len(self._arbiter.undelivered) >= UNDELIVERED_MAX:
                raise Overloaded("too many commits are waiting to reach their homes. Try again shortly.")
            self._arbiter.begin(transaction, proposals)
        try:
            # It holds no locks yet, so waiting for its own home's cannot deadlock.
            votes = {own_shard: self._prepare(proposals[own_shard], budget, LOCK_WAIT_S)}
            if others and votes[own_shard].kind in ("yes", "key taken"):
                votes |= self._peers.ask_all(PREPARE, others, budget, usage)
        except BaseException:
            self._conclude(transaction, {}, commit=False, tell=True)
            raise
        return self._conclude(transaction, votes, commit, tell=len(votes) > 1), list(votes.values())

    def await_decided(self, prepared: Prepared, budget: Budget) -> None:
        """Wait until a transaction that holds locks here lets go of them."""
        transaction, gateway = prepared.proposal.transaction, prepared.proposal.gateway
        since_s = time.monotonic()
        with self._released:
            while self.participant.prepared.get(transaction) is prepared:
                self._peers.check_still_hopeful([gateway], since_s, budget)
                self._released.wait(_POLL_S)

    def recover(self) -> None:
        """Call every so often: finishes what crashes and lost messages left open."""
        overdue_ts = self._clock.now() - _OVERDUE_US
        with self._store.lock:
            verdicts, self._verdicts = self._verdicts, []
            undelivered = [(decision, set(shards)) for decision, shards in self._arbiter.undelivered.values()]
            in_doubt = [each.proposal for each in self.participant.prepared.values() if each.ts < overdue_ts]
        for decision in verdicts:
            self._carry_out(decision)
        for decision, shards in undelivered:
            if decision.commit_ts < overdue_ts:
                self._tell(decision, set(filter(self._peers.reachable, shards)))
        for proposal in in_doubt:
            if proposal.gateway != self._store.shard and self._peers.reachable(proposal.gateway):
                asked = self._peers[proposal.gateway].start(
                    INQUIRE, Inquiry(proposal.transaction), _MESSAGE_TIMEOUT_S
                )
                asked.add_done_callback(self._note_verdict)

    def _prepare(self, proposal: Proposal, budget: Budget, wait_for_older_s: float) -> Vote:
        if proposal.changes or proposal.assignments:
            self._check_space()
        started_s = time.monotonic()
        with self._released:
            while (vote := self.participant.prepare(proposal)).kind == "busy":
                patience_s = wait_for_older_s if vote.blocker_is_older else LOCK_WAIT_S
                left_s = min(started_s + patience_s - time.monotonic(), budget.remaining_s())
                if left_s <= 0 or budget.cancelled:
                    break
                self._released.wait(min(left_s, _POLL_S))  # a reservation lapses without notice
        return vote

    def _conclude(self, transaction: str, votes: dict[int, Vote], commit: bool, tell: bool) -> int:
        try:
            with self._store.lock:
                for shard, vote in votes.items():
                    self._arbiter.count(transaction, shard, vote)
                decision = self._arbiter.decide(transaction, commit=commit)
            if decision.commit_ts != ABORTED:
                self._store.disk.sync()
        except Exception as error:
            self.on_failure(StorageError(f"a commit could not be recorded: {error}"))
            raise OutcomeUnknown(f"the node failed during the commit: {error}") from error
        with self._released:
            others = self._arbiter.publish(decision)
            self._released.notify_all()
        if tell:
            self._tell(decision, others)
        self.on_commit()
        return decision.commit_ts

    def _tell(self, decision: Decision, shards: set[int]) -> None:
        for shard in shards:
            with suppress(ValueError):  # the channel has closed because the node is stopping
                told = self._peers[shard].start(DECIDE, decision, _MESSAGE_TIMEOUT_S)
                told.add_done_callback(partial(self._note_confirmation, decision.transaction, shard))

    def _note_confirmation(self, transaction: str, shard: int, told: Future[Empty]) -> None:
        with suppress(Error), self._store.lock:  # `recover` tries again
            told.result()
            self._arbiter.confirmed(transaction, shard)

    def _note_verdict(self, asked: Future[Verdict]) -> None:
        with suppress(Error), self._store.lock:
            if decision := asked.result().decision:
                self._verdicts.append(decision)  # not applied here, on the thread that delivers all replies

    def _handle_prepare(self, proposal: Proposal, call: Call) -> Vote:
        vote = self._prepare(proposal, call.budget, YOUNGER_LOCK_WAIT_S)
        if vote.kind == "yes":
            self._store.disk.sync()
        return vote

    def _carry_out(self, decision: Decision) -> Empty:
        with self._store.lock:
            self.participant.apply(decision)
        self._store.disk.sync()
        with self._released:
            self.participant.release(decision.transaction)
            self._released.notify_all()
        self.on_commit()
        return Empty()

    def _handle_inquiry(self, inquiry: Inquiry, call: Call) -> Verdict:
        with self._store.lock:
            return Verdict(self._arbiter.outcome(inquiry.transaction))
