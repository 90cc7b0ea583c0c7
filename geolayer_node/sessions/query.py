"""Statements that run together: on one snapshot if they only read, else as one transaction."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Final, NamedTuple, TypeVar

from geolayer.errors import InvalidInput, LimitExceeded
from geolayer.plumbing.bookmarks import bookmark_of
from geolayer.values import Value
from geolayer_node import cypher
from geolayer_node.model.graph import Graph
from geolayer_node.sessions.request import Request
from geolayer_node.sessions.summary import Summary

T = TypeVar("T")

STATEMENTS_MAX: Final = 1000

Statements = Sequence[tuple[str, Mapping[str, Value]]]  # texts and their parameters


class Page(NamedTuple):
    """Some rows of one statement. Each statement has at least one page."""

    statement: int
    rows: list[list[Value]]


class Query:
    def __init__(self, request: Request, statements: Statements) -> None:
        if not 0 < len(statements) <= STATEMENTS_MAX:
            raise (LimitExceeded if statements else InvalidInput)(
                f"a query has from 1 to {STATEMENTS_MAX} statements; this has {len(statements)}."
            )
        self.request, self.text = request, statements[0][0]
        self._statements = [(cypher.prepare(text, request.budget), values) for text, values in statements]
        self._plan: list[str] = []
        running = [each for each, _ in self._statements if each.mode != "explain"]
        self.columns = [each.columns for each, _ in self._statements]
        self.writes = any(each.writes for each in running)
        self.alters_schema = any(each.alters_schema for each in running)
        if self.alters_schema:
            request.authorize("admin")

    @property
    def bookmark(self) -> str:
        """Covers the rows given so far."""
        return bookmark_of(self.request.seen_ts)

    def read(self, encode: Callable[[Iterator[Page]], Iterator[T]]) -> Iterator[T]:
        """Unless it `writes`. `encode` may be started again, until it has yielded something."""
        return self.request.read(lambda graph: encode(self._pages(graph)))

    def write(self, encode: Callable[[Iterator[Page]], bytes], content: bytes = b"") -> bytes:
        """If it `writes`. The encoded rows are kept for a repeat of a request with the same `content`."""
        return self.request.write(
            lambda transaction: encode(self._pages(transaction)), content, returns_data=any(self.columns)
        )

    def summary(self) -> Summary:
        summary = self.request.summary()
        summary.plan = self._plan
        summary.is_profiled = any(each.mode == "profile" for each, _ in self._statements)
        return summary

    def _pages(self, graph: Graph) -> Iterator[Page]:
        self._plan = []
        for position, (statement, parameters) in enumerate(self._statements):
            if statement.mode != "run":
                self._plan += statement.explain(graph)
            is_empty = True
            for rows in (
                () if statement.mode == "explain" else statement.run(graph, parameters, self.request.budget)
            ):
                is_empty = False
                yield Page(position, rows)
            if is_empty:
                yield Page(position, [])
