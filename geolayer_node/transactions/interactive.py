"""The gateway's side of a transaction whose client sees rows before it commits. One thread at a time.

Until its first write it reads one snapshot, and may end there without asking anyone. Its first write is
validated at once (`FirstWrite`). After that it reads as of that moment, and is validated again at its end.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Final, TypeVar

from geolayer.errors import InvalidInput
from geolayer.plumbing.budget import Budget
from geolayer_node.peers.peers import WanUsage
from geolayer_node.reading.reader import Reader
from geolayer_node.reading.snapshot import Rewind, Snapshot
from geolayer_node.shard.clock import US_PER_S
from geolayer_node.shard.messages import Proposal, Receipt
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.transactions.freshness import ITEMS_CHECKED_MAX, is_overtaken
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.interactive_runners import FirstWrite, LastWord
from geolayer_node.transactions.runner import RESERVE_S_MAX, AlreadySettled, Outcome, Runner
from geolayer_node.transactions.transaction import Transaction

T = TypeVar("T")

_FINGERPRINT: Final = b"interactive"
_RESERVED_BYTES_MAX: Final = 64 << 10  # for each home; a connection keeps its `Retry` while idle


@dataclass(frozen=True)
class Retry:
    """What a transaction that lost a race hands to its next try, so that nearer writers cannot starve it."""

    first_tried_ts: int
    losses: int
    reserve_us: int
    writes: dict[int, Proposal]  # by shard


class Interactive:
    """`budget` and `usage` serve all its statements. `seen_ts` starts as the client's bookmark."""

    def __init__(
        self,
        gateway: Gateway,
        budget: Budget,
        seen_ts: int,
        *,
        slo_ms: float,
        request_id: str,
        retry: Retry | None,
    ) -> None:
        self._gateway, self._sources, self._budget, self._slo_ms = gateway, gateway.sources, budget, slo_ms
        self._request_id, self._retry = request_id, retry
        self._first_tried_ts = retry.first_tried_ts if retry else self._sources.shard.clock.tick()
        self._started_s = time.monotonic()
        self._held: FirstWrite[Any] | None = None
        self.transaction: Transaction | None = None
        self.usage, self.seen_ts = WanUsage(), seen_ts
        self.has_written = self.has_committed = False
        self._may_move = True

    def read(self, work: Callable[[Transaction], T], snapshot: Snapshot) -> T:
        """`snapshot` is for the first statement. `work` may be run again."""
        self.let_go()
        if self.transaction and self.has_written:
            return work(self.transaction)
        shown_reads = (
            self.transaction.proposals(with_changes=False) if self.transaction and self._may_move else {}
        )
        result = work(self.transaction) if self.transaction else self._read_first(work, snapshot)
        assert self.transaction
        self._may_move &= self.transaction.read_count() <= ITEMS_CHECKED_MAX
        store, recent_writes = self._sources.shard.store, self._gateway.recent_writes
        if (
            self._may_move
            and is_overtaken(self.transaction.reader, store, recent_writes)
            and self._move_to_now(shown_reads)
        ):
            result = work(self.transaction)
        reader = self.transaction.reader
        latest_commit_ts = max(self._sources.streams.latest_commit_ts(), reader.fetcher.latest_commit_ts)
        self.seen_ts = max(self.seen_ts, min(reader.snapshot.ts, latest_commit_ts))
        return result

    def write(self, work: Callable[[Transaction], T]) -> T:
        self.let_go()
        if self.has_written:
            assert self.transaction
            return work(self.transaction)
        runner = FirstWrite(
            self._gateway,
            work,
            self._budget,
            self.usage,
            LATEST_TS if self._retry else self.seen_ts,
            self._request_id,
            self._receipt,
            is_workload=True,
            first_tried_ts=self._first_tried_ts,
            transaction=self.transaction,
        )
        try:
            result = self._run(runner).result
        finally:
            self.transaction = runner.transaction
        self._held, self.has_written = runner, True
        return result

    def commit(self) -> None:
        if not (self.transaction and self.has_written):
            return
        runner: Runner[Any]
        if held := self._held:
            self._held, runner = None, held
        else:
            runner = LastWord(
                self._gateway,
                lambda _: None,
                self._budget,
                self.usage,
                request_id=self._request_id,
                receipt_of=self._receipt,
                is_workload=True,
                first_tried_ts=self._first_tried_ts,
                transaction=self.transaction,
            )
        try:
            self.seen_ts = max(self.seen_ts, held.commit() if held else self._run(runner).ts)
        finally:
            self.has_committed = runner.has_committed

    def let_go(self) -> None:
        """Give up the first write's locks, if it still has them. The transaction goes on without."""
        held, self._held = self._held, None
        if held and self.transaction:
            held.let_go()
            ts = held.seen_ts
            self.transaction.continue_on(
                self._reader(Snapshot.strong(ts) if self._retry else Snapshot(ts, ts))
            )

    def next_try(self) -> Retry:
        """Call after a `Conflict`."""
        proposals = self.transaction.proposals() if self.transaction else {}
        writes = {
            shard: Proposal(changes=proposal.changes)
            for shard, proposal in proposals.items()
            if proposal.changes and sum(each.size_bytes() for each in proposal.changes) < _RESERVED_BYTES_MAX
        }
        reserve_s = min(3 * (time.monotonic() - self._started_s), RESERVE_S_MAX)
        losses = self._retry.losses + 1 if self._retry else 1
        return Retry(self._first_tried_ts, losses, int(reserve_s * US_PER_S), writes)

    def _read_first(self, work: Callable[[Transaction], T], snapshot: Snapshot) -> T:
        if self._retry:
            self._reserve(self._retry)
            snapshot = Snapshot.strong(self._sources.shard.snapshot_ts())
        while True:
            try:
                result = work(transaction := self._begin(snapshot))
            except Rewind as rewind:
                snapshot = Snapshot.session(rewind.ts, self.seen_ts)
                self._may_move = False  # a DC is down, and its copies are no newer
                continue
            transaction.reader.fetcher.may_rewind = False
            self.transaction = transaction
            return result

    def _move_to_now(self, shown_reads: dict[int, Proposal]) -> bool:
        """Take a new snapshot, if all that the client has seen is true there too."""
        shard, peers = self._sources.shard, self._sources.peers
        if not all(map(peers.reachable, peers)):
            return False
        assert self.transaction
        before_ts = self.transaction.reader.snapshot.ts
        self._may_move, ts = False, shard.snapshot_ts()  # once, or a hot item would double every statement
        if shown_reads:
            _, votes = shard.commits.run(shown_reads, self._budget, self.usage, commit=False)
            if sum(vote.kind == "yes" for vote in votes) < len(shown_reads):
                return False
            ts = min(vote.ts for vote in votes)  # as far as every home has vouched, whatever its clock says
        if ts <= before_ts:
            return False
        self.transaction = self._begin(Snapshot(ts, ts))
        self.transaction.earlier_reads = shown_reads
        return True

    def _begin(self, snapshot: Snapshot) -> Transaction:
        return Transaction(self._sources, self._gateway.ids, self._reader(snapshot), self._budget)

    def _reader(self, snapshot: Snapshot) -> Reader:
        return Reader(
            self._sources, replace(snapshot, is_validated=True), self._budget, self.usage, self._slo_ms
        )

    def _reserve(self, retry: Retry) -> None:
        """After a second loss, keep younger rivals off what it wrote last time while it reads again."""
        if retry.losses > 1 and retry.writes:
            for proposal in retry.writes.values():
                proposal.first_tried_ts, proposal.reserve_us = retry.first_tried_ts, retry.reserve_us
            self._sources.shard.commits.run(dict(retry.writes), self._budget, self.usage, commit=False)

    def _receipt(self, *_: object) -> Receipt:
        return Receipt(self._request_id, _FINGERPRINT)

    def _run(self, runner: Runner[T]) -> Outcome[T]:
        try:
            return runner.run()
        except AlreadySettled:
            raise InvalidInput(
                f"the request id {self._request_id!r} has been used or resolved. Give each its own."
            ) from None
