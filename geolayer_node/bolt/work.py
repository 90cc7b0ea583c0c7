"""The statements and transactions of one client that has logged in."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Final

from geolayer.errors import Error, LimitExceeded, QueryError
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import NO_DEADLINE_S, Call
from geolayer_node.bolt.door import Door
from geolayer_node.bolt.failures import OutOfPlace
from geolayer_node.bolt.limits import OPEN_RESULTS_MAX
from geolayer_node.bolt.messages import DATABASE, Begin, Metadata, Pull, checked
from geolayer_node.bolt.results import Result, Rows, costs
from geolayer_node.sessions.options import Options
from geolayer_node.sessions.transaction import OpenTransaction
from geolayer_node.transactions.interactive import Retry

Reply = dict[str, Any]  # the content of a SUCCESS

_NO_METADATA: Final = Metadata()
_LONGEST_S: Final = 1e6  # sessions cut it to the most that they allow
_CONTROL_CHARACTERS_MAX: Final = 16


class Work:
    """Each method answers one message. Only `cancel` may be called from another thread."""

    def __init__(self, door: Door, token: str | None) -> None:
        self._door, self._authorize = door, partial(door.security.authorize, token)
        self._transaction: OpenTransaction | None = None
        self._retry: Retry | None = None
        self._results: dict[int, Result] = {}
        self._last_qid = -1
        self._owes_empty_result = False  # for a BEGIN, COMMIT or ROLLBACK that came as a statement
        self._database, self._timeout_s = DATABASE, NO_DEADLINE_S
        self._has_written = False
        self._written_bookmark = ""  # covers this connection's writes
        self._budget = Budget(0)

    @property
    def has_open_results(self) -> bool:
        return bool(self._results)

    def begin(self, extra: dict[str, Any]) -> Reply:
        if self._transaction or self._results:
            raise OutOfPlace("a transaction or a result is already open. End it first.")
        begin = checked(extra, Begin)
        options, retry, self._retry = self._adopt(begin), self._retry, None
        with self._door.admission:
            self._transaction = self._door.sessions.begin(
                options,
                self._call(),
                read_only=begin.mode == "r",
                timeout_s=None if begin.tx_timeout is None else self._timeout_s,
                retry=retry,
            )
        return {"db": self._database}

    def run(self, text: str, parameters: dict[str, Any], extra: dict[str, Any]) -> Reply:
        """The statement starts at once, so that a client that never pulls still hears of its failure."""
        if len(text) <= _CONTROL_CHARACTERS_MAX and self._controls(text.strip(" ;\n").upper(), extra):
            self._owes_empty_result = True
            return {"fields": []}
        if self._results and not self._transaction:
            raise OutOfPlace("the last result is still open. Pull or discard it first.")
        if len(self._results) >= OPEN_RESULTS_MAX:
            raise LimitExceeded(f"a transaction may have {OPEN_RESULTS_MAX} open results. Read some first.")
        with self._door.admission:
            result = self._start(text, parameters, extra)
        result.pause()
        reply = {"fields": result.query.columns[0], "t_first": round(result.query.request.elapsed_ms)}
        return reply | ({"qid": self._last_qid} if self._transaction else {"db": self._database})

    def pull(self, extra: dict[str, Any], send: Callable[[Rows], None] | None) -> Reply:
        """With no `send`, the rows are discarded."""
        if self._owes_empty_result:
            self._owes_empty_result = False
            return {"has_more": False}
        pull = checked(extra, Pull)
        qid = self._last_qid if pull.qid == -1 else pull.qid
        if (result := self._results.get(qid)) is None:
            raise OutOfPlace("there is no such open result. Run a statement first.")
        result.resume()
        if result.query.writes:  # it has run, and may have committed: too late to say "try again"
            has_more = result.hand_out(pull.n, send)
        else:
            with self._door.admission:
                has_more = result.hand_out(pull.n, send)
        if has_more:
            result.pause()
            return {"has_more": True}
        del self._results[qid]
        summary = result.query.summary()
        reply = result.describe(summary)
        reply["db"] = self._database
        if not self._transaction:
            reply["bookmark"] = summary.bookmark
        return reply

    def commit(self) -> Reply:
        transaction = self._open_transaction()
        self._close_results()
        with self._door.admission:
            summary = transaction.commit(self._call())
        if self._has_written:
            self._note_write(summary.bookmark)
        self.reset()
        return {"bookmark": summary.bookmark, **costs(summary)}

    def rollback(self) -> Reply:
        self._open_transaction()
        self.reset()
        return {}

    def fail(self, error: Exception) -> None:
        if (
            isinstance(error, Error) and error.bookmark
        ):  # the client now knows of the write that refused its own
            self._note_write(error.bookmark)
        self.reset()

    def reset(self) -> None:
        transaction, self._transaction = self._transaction, None
        self._has_written = self._owes_empty_result = False
        try:
            self._close_results()
        finally:
            if transaction:
                self._retry = transaction.retry
                transaction.rollback()

    def cancel(self) -> None:
        for budget in (self._budget, *(result.budget for result in list(self._results.values()))):
            budget.cancelled = True

    def _start(self, text: str, parameters: dict[str, Any], extra: dict[str, Any]) -> Result:
        sessions = self._door.sessions
        if self._transaction:
            query = self._transaction.query([(text, parameters)], self._call())
            self._has_written |= query.writes
        else:
            begin = checked(extra, Begin)
            options = self._adopt(begin)
            query = sessions.query([(text, parameters)], options, self._call())
            if query.writes and begin.mode == "r":
                raise QueryError(
                    "this session is for reading, and the statement writes. Use one that may write.",
                    kind="SemanticError",
                    detail="AccessMode",
                )
        self._last_qid += 1
        result = self._results[self._last_qid] = Result(sessions, query, self._timeout_s < NO_DEADLINE_S)
        result.has_more()
        if query.writes and not self._transaction:
            self._note_write(query.bookmark)
        return result

    def _controls(self, word: str, extra: dict[str, Any]) -> bool:
        """pymgclient sends these as statements."""
        if word == "BEGIN":
            self.begin(extra)
        elif word == "COMMIT":
            self.commit()
        elif word == "ROLLBACK":
            self.reset()  # a failure has already ended the transaction, unknown to that client
        else:
            return False
        return True

    def _adopt(self, begin: Begin) -> Options:
        self._database, self._last_qid = begin.database(), -1
        self._timeout_s = NO_DEADLINE_S
        if begin.tx_timeout is not None:
            self._timeout_s = min(begin.tx_timeout / 1000 or _LONGEST_S, _LONGEST_S)
        metadata, bookmark = begin.tx_metadata or _NO_METADATA, begin.latest_bookmark()
        if metadata.consistency is None:
            # Neo4j runs work in write mode on its leader, so programs count on it with no bookmark.
            written = self._written_bookmark if begin.mode == "r" else self._door.written_bookmark
            bookmark = max(bookmark, written)
        return Options(metadata.consistency or "session", bookmark, metadata.slo_ms or 0.0)

    def _call(self) -> Call:
        self._budget = Budget.of_seconds(self._timeout_s)
        return Call(self._budget, self._authorize)

    def _open_transaction(self) -> OpenTransaction:
        if self._transaction is None:
            raise OutOfPlace("no transaction is open. Begin one first.")
        return self._transaction

    def _note_write(self, bookmark: str) -> None:
        self._written_bookmark = max(self._written_bookmark, bookmark)
        self._door.note_write(bookmark)

    def _close_results(self) -> None:
        while self._results:
            self._results.popitem()[1].close()
