"""Statements that run together: on one snapshot if they only read, else as one transaction."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Final, TypeVar

from geolayer.errors import (
    Conflict,
    Error,
    InvalidInput,
    LimitExceeded,
    OutcomeUnknown,
    Overloaded,
    QueryError,
    Unavailable,
)
from geolayer.plumbing.bookmarks import bookmark_of
from geolayer.plumbing.budget import Budget
from geolayer.values import Value
from geolayer_node import cypher
from geolayer_node.model.graph import Build, Graph, WritableGraph
from geolayer_node.sessions.pages import Page as Page
from geolayer_node.sessions.pages import held_pages
from geolayer_node.sessions.request import Request
from geolayer_node.sessions.summary import Summary
from geolayer_node.transactions.builds import Builds
from geolayer_node.transactions.transaction import Transaction

T = TypeVar("T")

STATEMENTS_MAX: Final = 1000

Statements = Sequence[tuple[str, Mapping[str, Value]]]  # texts and their parameters


class Query:
    def __init__(
        self, request: Request, statements: Statements, facilities: cypher.Facilities, builds: Builds
    ) -> None:
        if not 0 < len(statements) <= STATEMENTS_MAX:
            raise (LimitExceeded if statements else InvalidInput)(
                f"a query has from 1 to {STATEMENTS_MAX} statements; this has {len(statements)}."
            )
        self.request, self.text, self._facilities, self._builds = (
            request,
            statements[0][0],
            facilities,
            builds,
        )
        self._statements: list[tuple[cypher.Statement, Mapping[str, Value]]] = []
        self._plan: list[str] = []
        self.columns: list[list[str]] = []
        self.writes = self.writes_data = self.alters_schema = self.commits_in_batches = False
        self._is_profiled = False
        for text, parameters in statements:
            statement = cypher.prepare(text, request.budget)
            self._statements.append((statement, parameters))
            self.columns.append(statement.columns)
            self._is_profiled |= statement.mode == "profile"
            if statement.writes and statement.mode != "explain":
                self.writes = True
                self.writes_data |= not statement.alters_schema
                self.alters_schema |= statement.alters_schema
                self.commits_in_batches |= statement.commits_in_batches
        if self.writes:
            request.authorize("admin" if self.alters_schema else "write")
        if self.commits_in_batches and len(statements) > 1:
            raise batches_inside_transaction()

    @property
    def bookmark(self) -> str:
        """Covers the rows given so far."""
        return bookmark_of(self.request.seen_ts)

    def pages(self) -> Iterator[Page]:
        """Run it, for a door that keeps no receipts. A write has committed before its first page."""
        if not self.writes:
            return self.read(iter)
        held: list[Page] = []

        def hold(pages: Iterator[Page]) -> bytes:
            held[:] = held_pages(pages, self.request.budget)
            return b""

        self.write(hold)
        return iter(held)

    def read(self, encode: Callable[[Iterator[Page]], Iterator[T]]) -> Iterator[T]:
        """Unless it `writes`. `encode` may be started again, until it has yielded something."""
        return self.request.read(lambda graph: encode(self.run_on(graph, self.request.budget)))

    def write(self, encode: Callable[[Iterator[Page]], bytes], content: bytes = b"") -> bytes:
        """If it `writes`. The encoded rows are kept for a repeat of a request with the same `content`."""
        if self.commits_in_batches:
            return self._write_in_batches(encode)
        started: list[Build] = []

        def work(transaction: Transaction) -> bytes:
            nonlocal started
            transaction.builds_online, started = len(self._statements) == 1, transaction.started_builds
            return encode(self.run_on(transaction, self.request.budget))

        result = self.request.write(work, content, returns_data=any(self.columns))
        if self.alters_schema and len(self._statements) == 1:
            self.request.await_builds(self._builds, started)
        return result

    def summary(self) -> Summary:
        summary = self.request.summary()
        summary.plan, summary.is_profiled = self._plan, self._is_profiled
        return summary

    def run_on(self, graph: Graph, budget: Budget) -> Iterator[Page]:
        self._plan = []
        for position, (statement, parameters) in enumerate(self._statements):
            if statement.mode != "run":
                self._plan += statement.explain(graph)
            is_empty = True
            if statement.mode != "explain":
                for rows in statement.run(graph, parameters, budget, self._facilities):
                    is_empty = False
                    yield Page(position, rows)
            if is_empty:
                yield Page(position, [])

    def _write_in_batches(self, encode: Callable[[Iterator[Page]], bytes]) -> bytes:
        request, committed = self.request, 0

        def transact(work: Callable[[WritableGraph], T]) -> T:
            nonlocal committed
            result = request.commit_batch(work, is_first=not committed)
            committed += 1
            return result

        self._facilities = replace(self._facilities, transact=transact)
        try:
            return encode(self.run_on(request.fixed_graph(), request.budget))
        except Error as error:
            if not committed:
                raise
            message = f"{error} {committed:,} earlier batches were committed, and stay."
            if isinstance(error, Conflict | Overloaded | Unavailable):  # which clients would try again
                raise OutcomeUnknown(message) from None
            error.args, error.bookmark = (message,), self.bookmark
            raise


def batches_inside_transaction() -> QueryError:
    return QueryError(
        "CALL { } IN TRANSACTIONS commits by itself, so it cannot be part of a transaction. Send it alone.",
        kind="SemanticError",
        detail="InvalidTransactionContext",
    )
