"""The gateway's side of two-phase commit. No network, threads or waiting: callers supply those.

Only commits are recorded. A transaction that the gateway does not know has aborted.
"""

from __future__ import annotations

import threading
from collections.abc import Collection
from dataclasses import dataclass, field

from geolayer.plumbing.packing import pack, unpack
from geolayer_node.shard.messages import ABORTED, Decision, Vote
from geolayer_node.shard.participant import Participant
from geolayer_node.storage import keys
from geolayer_node.storage.store import Store


@dataclass
class _Ballot:
    shards: frozenset[int]
    votes: dict[int, Vote] = field(default_factory=dict)


class Arbiter:
    """Callers sync the disk between `decide` and `publish`. Its lock guards only its two tables."""

    def __init__(self, store: Store, participant: Participant) -> None:
        self._store, self._participant = store, participant
        self._lock = threading.Lock()
        self._open: dict[str, _Ballot] = {}
        # Commits, with the homes that have not yet confirmed them.
        self.undelivered: dict[str, tuple[Decision, set[int]]] = {}
        for _, value in store.disk.scan(*keys.with_prefix(keys.DECISION)):
            decision, shards = unpack(value, tuple[Decision, set[int]])
            self.undelivered[decision.transaction] = decision, shards

    def begin(self, transaction: str, shards: Collection[int]) -> None:
        assert self._store.shard in shards, "the gateway's part carries the decision to disk"
        self._open[transaction] = _Ballot(frozenset(shards))

    def count(self, transaction: str, shard: int, vote: Vote) -> None:
        if ballot := self._open.get(transaction):
            ballot.votes.setdefault(shard, vote)

    def decide(self, transaction: str, *, commit: bool = True) -> Decision:
        """Commit if asked to and every home has voted yes. This applies the gateway's first slice."""
        ballot = self._open[transaction]
        agreed = [vote.ts for vote in ballot.votes.values() if vote.kind == "yes"]
        decision = Decision(
            transaction, max(agreed) if commit and len(agreed) == len(ballot.shards) else ABORTED
        )
        batch = self._store.batch()
        if decision.commit_ts != ABORTED and (others := ballot.shards - {self._store.shard}):
            batch.put(keys.DECISION + transaction.encode(), pack((decision, others)))
        self._participant.apply(decision, batch)
        return decision

    def publish(self, decision: Decision) -> set[int]:
        """The decision is durable. Returns the homes to tell."""
        with self._lock:
            others = set(self._open.pop(decision.transaction).shards) - {self._store.shard}
            if decision.commit_ts != ABORTED and others:
                self.undelivered[decision.transaction] = decision, set(others)
        self._participant.release(decision.transaction)
        return others

    def outcome(self, transaction: str) -> Decision | None:
        with self._lock:
            if transaction in self._open:
                return None
            if transaction in self.undelivered:
                return self.undelivered[transaction][0]
        return Decision(transaction, ABORTED)

    def unconfirmed(self) -> list[tuple[Decision, set[int]]]:
        with self._lock:
            return [(decision, set(shards)) for decision, shards in self.undelivered.values()]

    def confirmed(self, transaction: str, shard: int) -> None:
        with self._lock:
            if transaction not in self.undelivered:
                return
            _, waiting = self.undelivered[transaction]
            waiting.discard(shard)
            if waiting:
                return
            del self.undelivered[transaction]
        batch = self._store.batch()
        batch.delete(keys.DECISION + transaction.encode())
        self._store.disk.write(batch)
