"""One client call: runs its work at the level asked for, and accounts for what that took."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Final, TypeVar

from geolayer.bookmarks import bookmark_of, bookmark_ts
from geolayer.errors import (
    ConditionFailed,
    ConstraintViolation,
    InvalidInput,
    LimitExceeded,
    OutcomeUnknown,
    QueryError,
    StorageError,
    Unavailable,
)
from geolayer.proto import graph_pb2 as pb
from geolayer.server import Call
from geolayer_node.clock import US_PER_S
from geolayer_node.graph import Graph
from geolayer_node.peers import WanUsage
from geolayer_node.reading.columnar_graph import ColumnarGraph
from geolayer_node.reading.reader import Reader
from geolayer_node.reading.snapshot import Rewind, Snapshot
from geolayer_node.replication.copies import replaced_store_message
from geolayer_node.transactions.messages import Receipt
from geolayer_node.transactions.runner import AlreadySettled, Runner, anchor_of
from geolayer_node.transactions.transaction import Transaction

if TYPE_CHECKING:
    from geolayer_node.node import Node

T = TypeVar("T")

DEFAULT_TIMEOUT_S: Final = 30.0  # for a call that sets no deadline
TIMEOUT_S_MAX: Final = 3600.0
WRITE_RESULT_BYTES_MAX: Final = 16 << 20  # it is kept in the receipt
BOOKMARK_AHEAD_US_MAX: Final = 5 * US_PER_S


class Request:
    def __init__(self, node: Node, options: pb.Options, call: Call) -> None:
        self._started_s = time.monotonic()
        self._node, self._options, self._call = node, options, call
        self.budget = call.budget
        self.budget.memory_bytes_max = node.settings.query_memory_bytes
        if self.budget.remaining_s() > TIMEOUT_S_MAX:
            self.budget.deadline_s = self._started_s + (
                DEFAULT_TIMEOUT_S if call.has_no_deadline else TIMEOUT_S_MAX
            )
        self.usage = WanUsage()
        self.seen_ts = bookmark_ts(options.bookmark)
        if node.streams.is_replacement:
            raise StorageError(replaced_store_message(node.dc))
        if options.consistency not in pb.Consistency.values() or not 0 <= options.slo_ms < 1e9:
            raise InvalidInput("the consistency must be SESSION, STRONG or EVENTUAL, and slo_ms 0 or more.")
        if self.seen_ts > node.clock.wall_us() + BOOKMARK_AHEAD_US_MAX:
            raise InvalidInput(
                "the bookmark lies in the future. Check where it came from, and the nodes' clocks."
            )
        node.await_wall_clock(self.seen_ts)  # or a client could push the cluster's clocks ahead

    @property
    def elapsed_ms(self) -> float:
        return (time.monotonic() - self._started_s) * 1000

    def read(self, work: Callable[[Graph], Iterator[T]]) -> Iterator[T]:
        """`work` may be started again, until it has yielded something."""
        node, snapshot, weight = self._node, self._snapshot(), self._node.access_log.draw()
        floor_ts = self.seen_ts
        while True:
            reader = Reader(node, snapshot, self.budget, self.usage, self._options.slo_ms, traced=weight > 0)
            try:
                for part in work(ColumnarGraph(node, reader, self.budget)):
                    reader.fetcher.may_rewind = False
                    self._note_seen(reader)
                    yield part
                break
            except Rewind as rewind:
                earlier_ts = rewind.ts
            except Unavailable:
                # Perhaps it waited for a transaction whose gateway is lost. Before that one, all is settled.
                earlier_ts = node.streams.stalled_ts()
                is_allowed = max(snapshot.earliest_ts, node.oldest_readable_ts()) <= earlier_ts
                is_useful = earlier_ts < snapshot.ts and self.budget.remaining_s() > 0
                if not (is_allowed and is_useful and reader.fetcher.may_rewind):
                    raise
            snapshot, self.budget.memory_bytes = Snapshot.session(earlier_ts, floor_ts), 0
        self._note_seen(reader)
        if weight:
            node.access_log.note_read(
                reader.trail.touched, weight, self._options.slo_ms, self.elapsed_ms, len(self.usage.rounds)
            )

    def write(
        self, work: Callable[[Transaction], bytes], content: bytes, *, returns_data: bool = False
    ) -> bytes:
        """`work` returns its packed result. `content` tells one request from another with the same id."""
        self._call.authorize("write")
        request_id = self._options.request_id
        fingerprint = hashlib.blake2b(content, digest_size=16).digest()

        def bounded_work(transaction: Transaction) -> bytes:
            if len(result := work(transaction)) > WRITE_RESULT_BYTES_MAX:
                raise LimitExceeded(
                    f"a write may return at most {WRITE_RESULT_BYTES_MAX >> 20} MiB. Return less."
                )
            return result

        def receipt_of(transaction: Transaction, result: bytes) -> Receipt:
            is_barred = returns_data and not transaction.may_be_stored_in(
                anchor_of(request_id, self._node.topology)
            )
            return Receipt(request_id, fingerprint, None if is_barred else result)

        runner = Runner(
            self._node,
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
            self.seen_ts = max(self.seen_ts, settled.receipt.ts)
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

    def summarize(self, summary: pb.Summary, *, with_rounds: bool = False) -> None:
        names, rounds = self._node.topology.names, self.usage.rounds
        summary.bookmark = bookmark_of(self.seen_ts)
        summary.dcs.append(self._node.dc)
        if rounds:
            summary.wan_rounds, summary.wan_bytes = len(rounds), self.usage.size_bytes
            summary.wan_ms = self.usage.elapsed_ms
            summary.dcs.extend(dict.fromkeys(names[part.shard] for parts in rounds for part in parts))
        for parts in rounds if with_rounds else ():
            described = summary.rounds.add(straggler=names[parts[-1].shard] if parts else "")
            for part in parts:
                described.parts.add(
                    dc=names[part.shard], items=part.items, bytes=part.size_bytes, elapsed_ms=part.elapsed_ms
                )
        summary.elapsed_ms = self.elapsed_ms

    def _note_seen(self, reader: Reader) -> None:
        if self._options.consistency == pb.EVENTUAL:
            self._node.disk.sync()  # it may have seen a commit that is not yet durable
            return
        # What it saw was already so at the last commit, and an early bookmark spares later reads a wait.
        latest_commit_ts = max(self._node.streams.latest_commit_ts(), reader.fetcher.latest_commit_ts)
        self.seen_ts = max(self.seen_ts, min(reader.snapshot.ts, latest_commit_ts))

    def _snapshot(self) -> Snapshot:
        if self._options.consistency == pb.EVENTUAL:
            return Snapshot.eventual()
        if self._options.consistency == pb.STRONG:
            return Snapshot.strong(max(self._node.snapshot_ts(), self.seen_ts))
        return Snapshot.session(max(self._node.streams.stable_ts(), self.seen_ts), self.seen_ts)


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
