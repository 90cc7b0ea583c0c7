"""One client call: runs its work at the level asked for, and accounts for what that took."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Final, TypeVar

from geolayer.errors import (
    ConditionFailed,
    ConstraintViolation,
    InvalidInput,
    LimitExceeded,
    OutcomeUnknown,
    QueryError,
    Unavailable,
)
from geolayer.plumbing.bookmarks import bookmark_of, bookmark_ts
from geolayer.plumbing.call import Call
from geolayer_node.model.counters import Counters
from geolayer_node.model.graph import Build, Graph
from geolayer_node.peers.peers import WanUsage
from geolayer_node.reading.columnar_graph import ColumnarGraph
from geolayer_node.reading.reader import Reader
from geolayer_node.reading.snapshot import Rewind, Snapshot
from geolayer_node.sessions.options import Allowances, Options
from geolayer_node.sessions.summary import Summary
from geolayer_node.shard.clock import US_PER_S
from geolayer_node.shard.messages import Receipt
from geolayer_node.transactions.builds import Builds
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.runner import AlreadySettled, Runner, anchor_of
from geolayer_node.transactions.transaction import Transaction

T = TypeVar("T")

DEFAULT_TIMEOUT_S: Final = 30.0  # for a call that sets no deadline
TIMEOUT_S_MAX: Final = 3600.0
WRITE_RESULT_BYTES_MAX: Final = 16 << 20  # it is kept in the receipt
BOOKMARK_AHEAD_US_MAX: Final = 5 * US_PER_S


@dataclass(slots=True)
class Pin:
    """Makes several reads see one snapshot: that of the first to yield something."""

    snapshot: Snapshot | None = None


class Request:
    def __init__(self, gateway: Gateway, allowances: Allowances, options: Options, call: Call) -> None:
        self._started_s = time.monotonic()
        self._gateway, self._options, self.authorize = gateway, options, call.authorize
        self._sources = sources = gateway.sources
        self.budget = call.budget
        self.budget.memory_bytes_max = allowances.query_memory_bytes
        if self.budget.remaining_s() > TIMEOUT_S_MAX:
            self.budget.deadline_s = self._started_s + (
                DEFAULT_TIMEOUT_S if call.has_no_deadline else TIMEOUT_S_MAX
            )
        self.usage = WanUsage()
        self.counters: Counters | None = None
        self.seen_ts = bookmark_ts(options.bookmark)
        shard = sources.shard
        shard.standing.check()
        sources.streams.pacer.note_request()
        options.check()
        if self.seen_ts:
            if (ahead_us := self.seen_ts - shard.clock.wall_us()) > BOOKMARK_AHEAD_US_MAX:
                raise InvalidInput(
                    "the bookmark lies in the future. Check where it came from, and the nodes' clocks."
                )
            if ahead_us > 0:
                shard.await_wall_clock(self.seen_ts)  # or a client could push the cluster's clocks ahead
            shard.standing.check_bookmark(self.seen_ts)

    @property
    def elapsed_ms(self) -> float:
        return (time.monotonic() - self._started_s) * 1000

    def read(self, work: Callable[[Graph], Iterator[T]], pin: Pin | None = None) -> Iterator[T]:
        """`work` may be started again, until it has yielded something."""
        sources, weight = self._sources, self._gateway.access_log.draw()
        pinned = pin.snapshot if pin else None
        snapshot = pinned or self.snapshot()
        floor_ts = self.seen_ts
        while True:
            reader = Reader(
                sources, snapshot, self.budget, self.usage, self._options.slo_ms, traced=weight > 0
            )
            if pinned:
                reader.fetcher.may_rewind = False
            try:
                for part in work(ColumnarGraph(sources, reader, self.budget)):
                    reader.fetcher.may_rewind = False
                    if pin:
                        pin.snapshot = snapshot
                    self._note_seen(reader)
                    yield part
                break
            except Rewind as rewind:
                earlier_ts = rewind.ts
            except Unavailable:
                # Perhaps it waited for a transaction whose gateway is lost. Before that one, all is settled.
                earlier_ts = sources.streams.stalled_ts()
                is_allowed = max(snapshot.earliest_ts, sources.shard.oldest_readable_ts()) <= earlier_ts
                is_useful = earlier_ts < snapshot.ts and self.budget.remaining_s() > 0
                if not (is_allowed and is_useful and reader.fetcher.may_rewind):
                    raise
            snapshot, self.budget.memory_bytes = Snapshot.session(earlier_ts, floor_ts), 0
        self._note_seen(reader)
        if weight:
            self._gateway.access_log.note_read(
                reader.trail.touched, weight, self._options.slo_ms, self.elapsed_ms, len(self.usage.rounds)
            )

    def write(
        self, work: Callable[[Transaction], bytes], content: bytes, *, returns_data: bool = False
    ) -> bytes:
        """`work` returns its packed result. `content` tells one request from another with the same id."""
        self.authorize("write")
        request_id = self._options.request_id
        fingerprint = hashlib.blake2b(content, digest_size=16).digest()

        def bounded_work(transaction: Transaction) -> bytes:
            if len(result := work(transaction)) > WRITE_RESULT_BYTES_MAX:
                raise LimitExceeded(
                    f"a write may return at most {WRITE_RESULT_BYTES_MAX >> 20} MiB. Return less."
                )
            self.counters = transaction.counters
            return result

        def receipt_of(transaction: Transaction, result: bytes) -> Receipt:
            is_barred = returns_data and not transaction.may_be_stored_in(
                anchor_of(request_id, self._sources.tables.topology)
            )
            return Receipt(
                request_id,
                fingerprint,
                None if is_barred else result,
                counters=transaction.counters.nonzero(),
            )

        runner = Runner(
            self._gateway,
            bounded_work,
            self.budget,
            self.usage,
            self.seen_ts,
            request_id,
            receipt_of,
            is_workload=True,
        )
        try:
            outcome = runner.run()
        except AlreadySettled as settled:
            self.seen_ts, self.counters = (
                max(self.seen_ts, settled.receipt.ts),
                Counters(**settled.receipt.counters),
            )
            return _repeated_result(settled.receipt, fingerprint)
        except Exception as error:
            if runner.has_committed:
                raise OutcomeUnknown(
                    f"the node failed after the commit: {error}", request_id=request_id
                ) from error
            if isinstance(error, ConstraintViolation | ConditionFailed | QueryError):
                error.bookmark = bookmark_of(runner.seen_ts)  # the session has now seen what refused it
            raise
        self.seen_ts = max(self.seen_ts, outcome.ts)
        return outcome.result

    def commit_batch(self, work: Callable[[Transaction], T], *, is_first: bool) -> T:
        """One of several transactions of this request. The first has its receipt, so none is repeated."""
        request_id = self._options.request_id if is_first else ""
        runner = Runner(
            self._gateway,
            lambda transaction: (work(transaction), transaction.counters),
            self.budget,
            self.usage,
            self.seen_ts,
            request_id,
            lambda *_: Receipt(request_id, b"in batches", None),
            is_workload=True,
        )
        memory_bytes = self.budget.memory_bytes
        try:
            outcome = runner.run()
        except AlreadySettled:
            raise OutcomeUnknown(
                "this request id has been used, so some or all of its batches may have been applied.",
                request_id=request_id,
            ) from None
        result, counters = outcome.result
        self.seen_ts, self.budget.memory_bytes = max(self.seen_ts, outcome.ts), memory_bytes
        self.counters = self.counters or Counters()
        self.counters.add(counters)
        return result

    def fixed_graph(self) -> Graph:
        """A snapshot that has all that is acknowledged, and never moves back."""
        ts = max(self._sources.shard.snapshot_ts(), self.seen_ts)
        reader = Reader(self._sources, Snapshot.strong(ts), self.budget, self.usage)
        return ColumnarGraph(self._sources, reader, self.budget)

    def await_builds(self, builds: Builds, started: Sequence[Build]) -> None:
        """After a change of the schema. One that started no build may be a repeat, and awaits them all."""
        if not (awaited := started or builds.pending()):
            return
        if (ended_ts := builds.await_ended(awaited, self.budget)) is not None:
            self.seen_ts = max(self.seen_ts, ended_ts)
            builds.check_succeeded(awaited)
        elif any(build.kind == "constraint" and not build.is_drop for build in awaited):
            raise OutcomeUnknown(
                "the constraint is still being checked, and that goes on. SHOW INDEXES tells when it is "
                "ONLINE; it disappears if a value is repeated.",
                request_id=self._options.request_id,
            )

    def resolve(self) -> str | None:
        """The bookmark of the write that had this request's id, or None: then it never will be applied.

        It writes an empty receipt under the id, which either finds the real one or keeps it out for good.
        """
        request_id = self._options.request_id
        anchor_of(request_id, self._sources.tables.topology)
        try:
            Runner(
                self._gateway,
                lambda _: None,
                self.budget,
                request_id=request_id,
                receipt_of=lambda *_: Receipt(request_id),
            ).run()
        except AlreadySettled as settled:
            if settled.receipt.fingerprint:
                return bookmark_of(settled.receipt.ts)
        return None

    def summary(self) -> Summary:
        dcs = [self._sources.shard.dc]
        if self.usage.rounds:
            names = self._sources.tables.topology.names
            dcs += dict.fromkeys(names[part.shard] for parts in self.usage.rounds for part in parts)
        return Summary(bookmark_of(self.seen_ts), self.elapsed_ms, self.usage, dcs, self.counters)

    def _note_seen(self, reader: Reader) -> None:
        if self._options.consistency == "eventual":
            self._sources.shard.store.disk.sync()  # it may have seen a commit that is not yet durable
            return
        # What it saw was already so at the last commit, and an early bookmark spares later reads a wait.
        latest_commit_ts = max(self._sources.streams.latest_commit_ts(), reader.fetcher.latest_commit_ts)
        self.seen_ts = max(self.seen_ts, min(reader.snapshot.ts, latest_commit_ts))

    def snapshot(self) -> Snapshot:
        if self._options.consistency == "eventual":
            return Snapshot.eventual()
        if self._options.consistency == "strong":
            return Snapshot.strong(max(self._sources.shard.snapshot_ts(), self.seen_ts))
        return Snapshot.session(max(self._sources.streams.stable_ts(), self.seen_ts), self.seen_ts)


def _repeated_result(receipt: Receipt, fingerprint: bytes) -> bytes:
    if not receipt.fingerprint:
        raise InvalidInput(f"the request {receipt.request_id!r} was resolved as never applied. Use a new id.")
    if receipt.fingerprint != fingerprint:
        raise InvalidInput(f"the request id {receipt.request_id!r} was used for another write. Use a new id.")
    if receipt.result is None:
        raise OutcomeUnknown(
            "it was applied before, but residency rules did not let its rows be kept for a repeat.",
            request_id=receipt.request_id,
        )
    return receipt.result
