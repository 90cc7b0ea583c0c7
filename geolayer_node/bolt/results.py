"""A statement's rows, which the client pulls in portions, and the summary that ends them."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator
from typing import Any

from geolayer.values import Value
from geolayer_node.sessions.query import Query
from geolayer_node.sessions.sessions import Sessions
from geolayer_node.sessions.summary import Summary

Rows = list[list[Value]]


class Result:
    def __init__(self, sessions: Sessions, query: Query, has_own_deadline: bool) -> None:
        self.query, self.budget = query, query.request.budget
        self._has_own_deadline = has_own_deadline
        self._pages = _pages(sessions, query)
        self._rows: Rows = []
        self._position = 0
        self._paused_s = 0.0

    def has_more(self) -> bool:
        """Runs the statement as far as it takes to know."""
        while self._position == len(self._rows):
            if (rows := next(self._pages, None)) is None:
                return False
            self._rows, self._position = rows, 0
        return True

    def hand_out(self, count: int, send: Callable[[Rows], None] | None) -> bool:
        """The next `count` rows, or with -1 all. With no `send` they are dropped. Whether any are left."""
        if send is None and count == -1:
            self._abandon()
            return False
        while (has_more := self.has_more()) and count:
            rows = self._rows[self._position : None if count < 0 else self._position + count]
            self._position += len(rows)
            count -= len(rows) if count > 0 else 0
            if send:
                send(rows)
        return has_more

    def _abandon(self) -> None:
        """A short read still ends, so that the planner hears of it. A long one is not worth its time."""
        self._position = len(self._rows)
        self.has_more()
        if self.query.summary().is_profiled:
            for _ in self._pages:
                pass
        self.close()

    def pause(self) -> None:
        self._paused_s = time.monotonic()

    def resume(self) -> None:
        """The default deadline is for the node's work, not for the client's between two portions."""
        if self._paused_s and not self._has_own_deadline:
            self.budget.deadline_s += time.monotonic() - self._paused_s
        self._paused_s = 0.0

    def close(self) -> None:
        self._pages.close()
        self._rows, self._position = [], 0

    def describe(self, summary: Summary) -> dict[str, Any]:
        query, columns = self.query, self.query.columns[0]
        kind = "s" if query.alters_schema else ("rw" if columns else "w") if query.writes else "r"
        # pymgclient needs has_more even when it is false.
        described = {"has_more": False, "type": kind, "t_last": round(summary.elapsed_ms), **costs(summary)}
        if summary.counters and (counts := summary.counters.nonzero()):
            described["stats"] = {name.replace("_", "-"): count for name, count in counts.items()}
        if summary.plan:
            described["profile" if summary.is_profiled else "plan"] = {
                "operatorType": "ProduceResults",
                "identifiers": columns,
                "args": {"string-representation": "\n".join(summary.plan)},
                "children": [],
            }
        return described


def costs(summary: Summary) -> dict[str, Any]:
    usage = summary.usage
    return {
        "wan_rounds": len(usage.rounds),
        "wan_bytes": usage.size_bytes if usage.rounds else 0,
        "dcs": summary.dcs,
    }


def _pages(sessions: Sessions, query: Query) -> Generator[Rows, None, None]:
    with sessions.measured(query.request, query.text, writes=query.writes):
        for page in query.pages():
            yield page.rows
