"""Drives the participant and the arbiter: the calls, the waiting, the syncs and the recovery."""

from __future__ import annotations

import itertools
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Final

from geolayer.errors import Error, OutcomeUnknown, Overloaded, StorageError
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer.plumbing.rota import step_aside
from geolayer.plumbing.rpc import Empty
from geolayer.plumbing.server import Server
from geolayer_node.peers.peers import Peers, WanUsage
from geolayer_node.shard import slices
from geolayer_node.shard.arbiter import Arbiter
from geolayer_node.shard.clock import Clock
from geolayer_node.shard.grouping import Grouping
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
from geolayer_node.shard.standing import Standing
from geolayer_node.storage.store import Store

# A transaction waits long for younger ones and briefly for older ones, so no cycle of waits lasts.
LOCK_WAIT_S: Final = 2.0
YOUNGER_LOCK_WAIT_S: Final = 0.1
UNDELIVERED_MAX: Final = 10_000
_MESSAGE_TIMEOUT_S: Final = 30.0  # a decision is confirmed only once all of it is applied
_POLL_S: Final = 0.1
_SPACE_CHECK_S: Final = 0.1  # small writes cannot use up the reserve of free space in this time
_SMALL_WEIGHT_MAX: Final = 32
_LARGE_READ_COUNT: Final = 10_000


@dataclass(frozen=True, slots=True)
class Ballot:
    """The homes that voted yes hold their locks until `close(commit)`, which any thread calls, once.

    That returns the commit's timestamp, or ABORTED unless `commit` is set and every home voted yes.
    """

    votes: list[Vote]
    close: Callable[..., int]


class Commits:
    def __init__(
        self,
        store: Store,
        log: Log,
        clock: Clock,
        standing: Standing,
        peers: Peers,
        check_space: Callable[[], None],
    ) -> None:
        self._store, self._clock, self._standing = store, clock, standing
        self._peers, self._check_space, self._space_checked_s = peers, check_space, -_SPACE_CHECK_S
        self.participant = Participant(store, log, clock)
        self.participant.on_release = self._note_release
        self._arbiter = Arbiter(store, self.participant)
        self._local_commits = Grouping(self._commit_together)
        self._run_id, self._numbers = os.urandom(10).hex(), itertools.count()
        self._released, self._releases = threading.Condition(threading.Lock()), 0
        self._in_flight: dict[tuple[str, str, int], object] = {}  # by method, transaction and recipient
        self._seen_in_doubt: set[str] = set()
        self._verdicts: list[Decision] = []
        self.on_commit: Callable[[], None] = lambda: None
        self.on_failure: Callable[[StorageError], None] = lambda error: None

    def serve(self, peer_server: Server) -> None:
        peer_server.serve(PREPARE, self._handle_prepare)
        peer_server.serve(DECIDE, self._handle_decision)
        peer_server.serve(INQUIRE, self._handle_inquiry)

    def run(
        self, proposals: dict[int, Proposal], budget: Budget, usage: WanUsage, *, commit: bool = True
    ) -> tuple[int, list[Vote]]:
        """One attempt: the commit's timestamp or ABORTED, and the votes. Without `commit` it only asks."""
        ballot = self.open(proposals, budget, usage)
        return ballot.close(commit), ballot.votes

    def open(self, proposals: dict[int, Proposal], budget: Budget, usage: WanUsage) -> Ballot:
        """Prepare at every home. If it raises, the transaction has aborted."""
        self._standing.await_admitted(budget)
        own_shard, transaction = self._store.shard, f"{self._run_id}{next(self._numbers):x}"
        own = proposals.get(own_shard) or proposals.setdefault(own_shard, Proposal())
        own.transaction, own.gateway = transaction, own_shard
        if len(proposals) == 1:
            vote = self._prepare(own, budget, LOCK_WAIT_S)
            return Ballot([vote], partial(self._conclude_alone, transaction, vote))
        others, begun_ts = (
            {shard: each for shard, each in proposals.items() if each is not own},
            self._clock.tick(),
        )
        for proposal in others.values():
            proposal.transaction, proposal.gateway, proposal.begun_ts = transaction, own_shard, begun_ts
        self._peers.await_reachable(others, budget)  # before any lock is taken
        if len(self._arbiter.undelivered) >= UNDELIVERED_MAX:
            raise Overloaded("too many commits are waiting to reach their homes. Try again shortly.")
        self._arbiter.begin(transaction, proposals)
        try:
            # It holds no locks yet, so waiting for its own home's cannot deadlock.
            votes = {own_shard: self._prepare(own, budget, LOCK_WAIT_S)}
            if is_asked := votes[own_shard].kind in ("yes", "key taken"):
                large = [shard for shard, proposal in others.items() if _is_large(proposal)]
                votes |= self._peers.ask_all(PREPARE, others, budget, usage, large=large)
        except BaseException:
            self._conclude(transaction, {}, tell=True, commit=False)
            raise
        return Ballot(list(votes.values()), partial(self._conclude, transaction, votes, is_asked))

    def await_decided(self, prepared: Prepared, budget: Budget) -> None:
        """Wait until a transaction that holds locks here lets go of them."""
        transaction, gateway = prepared.proposal.transaction, prepared.proposal.gateway
        since_s = time.monotonic()
        while True:
            releases = self._releases
            if self.participant.prepared.get(transaction) is not prepared:
                return
            self._peers.check_still_hopeful([gateway], since_s, budget)
            self._await_release(releases, _POLL_S)

    def recover(self) -> None:
        """Call twice a second: finishes what crashes and lost messages left open."""
        self._clock.renew()
        if not self._standing.is_sound():
            return
        while self._verdicts:
            self._carry_out(self._verdicts.pop())
        for decision, shards in self._arbiter.unconfirmed():
            self._tell(decision, set(filter(self._peers.reachable, shards)))
        in_doubt = {
            each.proposal.transaction: each.proposal
            for each in self.participant.all_prepared()
            if each.proposal.gateway != self._store.shard and each.commit_ts == ABORTED
        }
        for transaction in in_doubt.keys() & self._seen_in_doubt:  # the others' decisions are not yet due
            self._inquire(in_doubt[transaction])
        self._seen_in_doubt = set(in_doubt)

    def _prepare(self, proposal: Proposal, budget: Budget, wait_for_older_s: float) -> Vote:
        if proposal.changes or proposal.assignments:
            is_due = time.monotonic() - self._space_checked_s > _SPACE_CHECK_S
            if (
                is_due
                or proposal.assignments
                or sum(map(slices.weight_of, proposal.changes)) > _SMALL_WEIGHT_MAX
            ):
                self._check_space()
                self._space_checked_s = time.monotonic()
        busy_since_s = None
        with closing(self.participant.preparing(proposal)) as steps:
            while True:
                releases = self._releases
                if (vote := next(steps)) is None:
                    budget.check()
                    continue
                if vote.kind != "busy":
                    return vote
                busy_since_s = busy_since_s or time.monotonic()
                patience_s = wait_for_older_s if vote.blocker_is_older else LOCK_WAIT_S
                left_s = min(busy_since_s + patience_s - time.monotonic(), budget.remaining_s())
                if left_s <= 0 or budget.cancelled:
                    return vote
                self._await_release(releases, min(left_s, _POLL_S))  # a reservation lapses without notice

    def _conclude_alone(self, transaction: str, vote: Vote, commit: bool) -> int:
        """With no other home, nobody will ask for the outcome, and small commits share a write and a sync."""
        if vote.kind != "yes":
            return ABORTED
        decision = Decision(transaction, vote.ts if commit else ABORTED)
        try:
            if commit and not self.participant.prepared[transaction].packed:
                self._local_commits.submit(decision)
            else:
                self._carry_out(decision)
        except Exception as error:
            raise self._unknown(error) from error
        return decision.commit_ts

    def _commit_together(self, decisions: list[Decision]) -> None:
        while not self.participant.apply_together(decisions):
            pass
        self._store.disk.sync()
        self.participant.release(*[decision.transaction for decision in decisions])
        self.on_commit()

    def _conclude(self, transaction: str, votes: dict[int, Vote], tell: bool, commit: bool) -> int:
        try:
            for shard, vote in votes.items():
                self._arbiter.count(transaction, shard, vote)
            decision = self._arbiter.decide(transaction, commit=commit)
            if decision.commit_ts != ABORTED:
                self._store.disk.sync()
            others = self._arbiter.publish(decision)
            if tell:
                self._tell(decision, others)
            if transaction in self.participant.prepared:  # it has more slices
                self._carry_out(decision)
        except Exception as error:
            raise self._unknown(error) from error
        self.on_commit()
        return decision.commit_ts

    def _carry_out(self, decision: Decision) -> None:
        try:
            while not self.participant.apply(decision):
                pass
        except Exception as error:
            raise self._unknown(error) from error
        if decision.commit_ts != ABORTED:  # an abort that a crash undoes is asked for again
            self._store.disk.sync()
        self.participant.release(decision.transaction)
        self.on_commit()

    def _unknown(self, error: Exception) -> OutcomeUnknown:
        self.on_failure(StorageError(f"a commit could not be recorded: {error}"))
        return OutcomeUnknown(f"the node failed during the commit: {error}")

    def _note_release(self) -> None:
        with self._released:
            self._releases += 1
            self._released.notify_all()

    def _await_release(self, releases_seen: int, timeout_s: float) -> None:
        step_aside()
        with self._released:
            if self._releases == releases_seen:
                self._released.wait(timeout_s)

    def _take_off(self, message: tuple[str, str, int]) -> bool:
        """False if the same message is still on its way, or being dealt with."""
        ticket = object()
        return self._in_flight.setdefault(message, ticket) is ticket

    def _tell(self, decision: Decision, shards: set[int]) -> None:
        for shard in shards:
            if self._take_off(("decide", decision.transaction, shard)):
                with suppress(ValueError):  # the channel has closed because the node is stopping
                    told = self._peers[shard].start(DECIDE, decision, _MESSAGE_TIMEOUT_S)
                    told.add_done_callback(partial(self._note_confirmation, decision.transaction, shard))

    def _inquire(self, proposal: Proposal) -> None:
        message = "inquire", proposal.transaction, proposal.gateway
        if self._peers.reachable(proposal.gateway) and self._take_off(message):
            inquiry = Inquiry(proposal.transaction, proposal.begun_ts)
            asked = self._peers[proposal.gateway].start(INQUIRE, inquiry, _MESSAGE_TIMEOUT_S)
            asked.add_done_callback(partial(self._note_verdict, message))

    def _note_confirmation(self, transaction: str, shard: int, told: Future[Empty]) -> None:
        try:
            with suppress(Error):  # `recover` tries again
                told.result()
                self._arbiter.confirmed(transaction, shard)
        finally:
            del self._in_flight["decide", transaction, shard]

    def _note_verdict(self, message: tuple[str, str, int], asked: Future[Verdict]) -> None:
        del self._in_flight[message]
        with suppress(Error):
            if decision := asked.result().decision:
                self._verdicts.append(decision)  # not applied here, on the thread that delivers all replies

    def _handle_prepare(self, proposal: Proposal, call: Call) -> Vote:
        self._standing.await_admitted(call.budget)
        vote = self._prepare(proposal, call.budget, YOUNGER_LOCK_WAIT_S)
        if vote.kind == "yes":
            self._store.disk.sync()
        return vote

    def _handle_decision(self, decision: Decision, call: Call) -> Empty:
        self._standing.await_admitted(call.budget)
        self._carry_out(decision)
        return Empty()

    def _handle_inquiry(self, inquiry: Inquiry, call: Call) -> Verdict:
        self._standing.await_admitted(call.budget)
        self._standing.hear_of_transaction(inquiry.begun_ts)
        return Verdict(self._arbiter.outcome(inquiry.transaction))


def _is_large(proposal: Proposal) -> bool:
    read_count = len(proposal.probes) + sum(len(read.vertices) for read in proposal.reads)
    return (
        bool(proposal.assignments)
        or read_count > _LARGE_READ_COUNT
        or not slices.is_one_slice(proposal.changes)
    )
