"""A transaction that a client keeps open over several calls."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from geolayer.errors import (
    Cancelled,
    Conflict,
    DeadlineExceeded,
    Error,
    InvalidInput,
    OutcomeUnknown,
    QueryError,
)
from geolayer.plumbing.bookmarks import bookmark_of
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer_node.model.counters import Counters
from geolayer_node.sessions import open_transactions
from geolayer_node.sessions.context import Context
from geolayer_node.sessions.options import Options
from geolayer_node.sessions.pages import Page, held_pages, weight_bytes
from geolayer_node.sessions.query import Query, Statements, batches_inside_transaction
from geolayer_node.sessions.request import Pin, Request
from geolayer_node.sessions.summary import Summary
from geolayer_node.transactions.interactive import Interactive, Retry
from geolayer_node.transactions.transaction import Transaction

T = TypeVar("T")


class _LentBudget(Budget):
    """The transaction's own, which is also cancelled with the call that it is serving."""

    lender: Budget | None = None
    _is_cancelled = False

    @property
    def cancelled(self) -> bool:
        return self._is_cancelled or bool(self.lender and self.lender.cancelled)

    @cancelled.setter
    def cancelled(self, is_cancelled: bool) -> None:
        self._is_cancelled = is_cancelled


class QueryInTransaction(Query):
    source: Callable[[], Iterator[Page]]

    def pages(self) -> Iterator[Page]:
        return self.source()

    def read(self, encode: Callable[[Iterator[Page]], Iterator[T]]) -> Iterator[T]:
        return encode(self.source())


class OpenTransaction:
    """Any failure ends it. A read-only one streams its rows; any other runs each statement to its end."""

    def __init__(
        self,
        context: Context,
        options: Options,
        call: Call,
        read_only: bool,
        timeout_s: float | None,
        retry: Retry | None,
    ) -> None:
        self._context, self.read_only = context, read_only
        # Only a snapshot makes several reads agree.
        self._options = (
            options._replace(consistency="session") if options.consistency == "eventual" else options
        )
        self._seen_ts = context.request(self._options, call).seen_ts
        self._age_s_max = min(
            timeout_s or open_transactions.AGE_S_MAX,
            open_transactions.AGE_S_MAX,
            context.allowances.history_s,
        )
        self._active_s = time.monotonic()
        self._deadline_s = self._active_s + self._age_s_max
        self._budget = _LentBudget(self._deadline_s, context.allowances.query_memory_bytes)
        self._pin = Pin()
        self._work = (
            None
            if read_only
            else Interactive(
                context.gateway,
                self._budget,
                self._seen_ts,
                slo_ms=options.slo_ms,
                request_id=options.request_id,
                retry=retry,
            )
        )
        self._busy = threading.Lock()  # held while a statement or the commit runs; nothing else waits for it
        self._streaming: set[Request] = set()
        self._ending: Error | None = None  # what later calls are told
        self._counters, self._unread_bytes, self._alters_schema = Counters(), 0, False
        self.retry: Retry | None = None  # after a `Conflict`, for the connection's next transaction
        context.open_transactions.add(self)

    def query(self, statements: Statements, call: Call) -> Query:
        try:
            return self._query(statements, call)
        except Exception as error:
            self._context.metrics.count_error(error)
            raise

    def commit(self, call: Call) -> Summary:
        with self._serving(call) as request:
            if (work := self._work) and work.transaction and work.has_written:
                with self._context.measured(request, "COMMIT", writes=True):
                    self._commit(work, work.transaction, request)
                request.counters = self._counters
            self._ending = InvalidInput("the transaction has been committed. Begin another.")
            return request.summary()

    def rollback(self) -> None:
        """From any thread, any number of times. It cancels a statement that is running."""
        self._end(Cancelled("the transaction has been rolled back. Begin another."))

    def expire(self) -> None:
        now_s = time.monotonic()
        if self._busy.locked() or self._streaming:
            self._active_s = now_s
        if self._ending or now_s > self._deadline_s:
            self._end(self._ending or self._too_old())
        elif now_s > self._active_s + open_transactions.IDLE_S_MAX:
            self._end(
                DeadlineExceeded(
                    f"the transaction was idle for {open_transactions.IDLE_S_MAX:g} s, and was rolled back. "
                    "Do slow work outside it."
                )
            )
        elif now_s > self._active_s + open_transactions.HOLD_S_MAX:
            self._let_go()

    @contextmanager
    def _serving(self, call: Call) -> Iterator[Request]:
        try:
            with self._busy:
                self._check_open()
                request = self._context.request(
                    self._options._replace(bookmark=bookmark_of(self._seen_ts)), call
                )
                call.budget.deadline_s = self._budget.deadline_s = min(
                    call.budget.deadline_s, self._deadline_s
                )
                self._budget.lender = call.budget
                try:
                    yield request
                except Conflict:
                    self.retry = self._work.next_try() if self._work else None
                    raise
                finally:
                    self._budget.lender, self._active_s = None, time.monotonic()
        except BaseException as error:
            self._fail(error)
            raise
        if self._ending:
            self._end(self._ending)

    def _query(self, statements: Statements, call: Call) -> Query:
        with self._serving(call) as request:
            context = self._context
            query = QueryInTransaction(request, statements, context.facilities, context.builds)
            if query.commits_in_batches:
                raise batches_inside_transaction()
            if self._work:
                self._run(query, self._work)
            elif query.writes:
                raise QueryError(
                    "this transaction is read-only, and the statement writes. Use one that may write.",
                    kind="SemanticError",
                    detail="AccessMode",
                )
            else:
                query.source = lambda: self._stream(query)
            return query

    def _run(self, query: QueryInTransaction, work: Interactive) -> None:
        request = query.request
        is_only_schema = query.alters_schema and not query.writes_data and not work.has_written
        if query.writes and work.transaction and work.transaction.started_builds:
            raise QueryError(
                "this transaction builds a large index, so it can change nothing else. Commit it first.",
                kind="SemanticError",
                detail="ForbiddenDueToTransactionType",
            )
        self._alters_schema |= query.alters_schema

        def statement(transaction: Transaction) -> list[Page]:
            transaction.builds_online, transaction.counters = (
                is_only_schema and len(query.columns) == 1,
                Counters(),
            )
            self._budget.memory_bytes = transaction.kept_bytes() + self._unread_bytes
            return held_pages(query.run_on(transaction, self._budget), self._budget)

        try:
            pages = work.write(statement) if query.writes else self._read(statement, work, request)
        finally:
            self._account(work, request)
        assert work.transaction
        if query.writes:
            request.counters = work.transaction.counters
            self._counters.add(request.counters)
        size_bytes = sum(weight_bytes(page.rows) for page in pages)
        self._unread_bytes += size_bytes
        self._budget.memory_bytes = 0
        self._budget.charge(work.transaction.kept_bytes() + self._unread_bytes)
        self._context.open_transactions.weigh(self, self._budget.memory_bytes)

        def hand_out() -> Iterator[Page]:
            try:
                yield from pages
            finally:
                self._unread_bytes -= size_bytes

        query.source = hand_out

    def _read(
        self, statement: Callable[[Transaction], list[Page]], work: Interactive, request: Request
    ) -> list[Page]:
        access_log = self._context.gateway.access_log
        weight = access_log.draw()

        def traced(transaction: Transaction) -> list[Page]:
            transaction.reader.take_trail(weight > 0)
            return statement(transaction)

        pages = work.read(traced, request.snapshot())
        if weight and work.transaction:
            touched, rounds = work.transaction.reader.take_trail(False), len(work.usage.rounds)
            access_log.note_read(touched, weight, self._options.slo_ms, request.elapsed_ms, rounds)
        return pages

    def _stream(self, query: Query) -> Iterator[Page]:
        request, budget = query.request, query.request.budget
        try:
            self._check_open()
            self._streaming.add(request)
            for page in request.read(lambda graph: query.run_on(graph, budget), self._pin):
                self._seen_ts = max(self._seen_ts, request.seen_ts)
                self._streaming.discard(request)  # a client that stops pulling is idle
                yield page
                self._check_open()
                self._streaming.add(request)
        except Exception as error:
            self._fail(error)
            raise
        finally:
            self._streaming.discard(request)
            self._active_s = time.monotonic()

    def _commit(self, work: Interactive, transaction: Transaction, request: Request) -> None:
        try:
            work.commit()
        except Exception as error:
            if work.has_committed:
                raise OutcomeUnknown(
                    f"the node failed after the commit: {error}", request_id=self._options.request_id
                ) from error
            raise
        finally:
            self._account(work, request)
        if self._alters_schema:
            request.await_builds(self._context.builds, transaction.started_builds)

    def _account(self, work: Interactive, request: Request) -> None:
        """Move what the last step spent and saw to its request."""
        request.usage.rounds, work.usage.rounds = work.usage.rounds, []
        request.usage.elapsed_ms, work.usage.elapsed_ms = work.usage.elapsed_ms, 0.0
        self._seen_ts = request.seen_ts = max(self._seen_ts, work.seen_ts)

    def _check_open(self) -> None:
        if not self._ending and time.monotonic() > self._deadline_s:
            self._ending = self._too_old()
        if self._ending:
            raise type(self._ending)(str(self._ending))

    def _too_old(self) -> Error:
        return DeadlineExceeded(
            f"the transaction was open for its {self._age_s_max:g} s, and was rolled back. Make it shorter."
        )

    def _fail(self, error: BaseException) -> None:
        self._end(
            InvalidInput(f"the transaction has ended after an error, so begin another. It was: {error}")
        )

    def _end(self, ending: Error) -> None:
        self._ending = self._ending or ending
        for budget in (self._budget, *(each.budget for each in list(self._streaming))):
            budget.cancelled = True
        if self._let_go():  # or else the thread that is busy with it comes here again
            self._context.open_transactions.remove(self)

    def _let_go(self) -> bool:
        if not self._busy.acquire(blocking=False):
            return False
        try:
            if self._work:
                self._work.let_go()
            if self._ending:
                self._work = None
        finally:
            self._busy.release()
        return True
