"""The two ways in which an interactive transaction asks the homes: at its first write, and at its end."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeVar

from geolayer.errors import Conflict
from geolayer_node.shard.commits import Ballot
from geolayer_node.shard.messages import ABORTED, Proposal, Vote
from geolayer_node.transactions.runner import Runner
from geolayer_node.transactions.transaction import Transaction

T = TypeVar("T")


@dataclass
class FirstWrite(Runner[T]):
    """Runs a statement as if it stood alone, but keeps the homes' votes in place of deciding.

    So its rows are known to be true before the client sees them, and a commit that follows at once takes
    no round and cannot conflict. `transaction` starts as the one that has read so far, if any.
    """

    transaction: Transaction | None = None
    _ballot: Ballot | None = field(default=None, init=False)
    _attempts: int = field(default=0, init=False)

    def commit(self) -> int:
        assert self._ballot, "the votes are held"
        ballot, self._ballot = self._ballot, None
        super()._agreed(self._proposals, commit_ts := ballot.close(commit=True))
        return commit_ts

    def let_go(self) -> None:
        ballot, self._ballot = self._ballot, None
        if ballot:
            ballot.close(commit=False)

    def _begin(self, copies_from_ts: int) -> Transaction:
        self._attempts += 1
        if self._attempts == 1:
            self._earlier_reads = self.transaction.proposals(with_changes=False) if self.transaction else {}
        if self._attempts > 1 or self.transaction is None:
            self.transaction = super()._begin(copies_from_ts)
            self.transaction.earlier_reads = self._earlier_reads
        return self.transaction

    def _check_may_run_again(self, refusals: list[Vote]) -> None:
        # The first attempt may have failed on this statement's own reads. Later ones read from the homes.
        if self._earlier_reads and self._attempts > 1:
            _check_not_stale(refusals)

    def _ask_homes(self, proposals: dict[int, Proposal], commit: bool) -> tuple[int, list[Vote]]:
        ballot = self._sources.shard.commits.open(proposals, self.budget, self.usage)
        agreed = [vote.ts for vote in ballot.votes if vote.kind == "yes"]
        if not commit or len(agreed) < len(proposals):
            ballot.close(commit=False)
            return ABORTED, ballot.votes
        self._ballot = ballot
        return max(agreed), ballot.votes

    def _agreed(self, proposals: dict[int, Proposal], commit_ts: int) -> None:
        self._proposals = proposals


@dataclass
class LastWord(Runner[None]):
    """Commits what the client has already seen, so it may ask again but never run again."""

    transaction: Transaction = field(kw_only=True)

    def _begin(self, copies_from_ts: int) -> Transaction:
        return self.transaction

    def _check_may_run_again(self, refusals: list[Vote]) -> None:
        _check_not_stale(refusals)


def _check_not_stale(refusals: list[Vote]) -> None:
    if any(vote.kind == "stale" for vote in refusals):
        raise Conflict(
            "another transaction changed what this one had read, so it was rolled back. Run it again."
        )
