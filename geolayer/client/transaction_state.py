"""An interactive transaction's state and rules, apart from how its calls are made."""

from __future__ import annotations

import random
import time
from typing import Any, Final

import grpc

from geolayer.client.replies import Refusal, was_never_run
from geolayer.client.results import Result, Stats, results_of, stats_of
from geolayer.client.session import TIMEOUT_S, Attempts, Endpoint, Parameters, Session, query_request
from geolayer.errors import Conflict, Error, InvalidInput, OutcomeUnknown, Overloaded, Unavailable
from geolayer.plumbing.status_codes import from_failure, reported_error
from geolayer.proto import graph_pb2 as pb

ROLLBACK_TIMEOUT_S: Final = 5.0  # after which the stream is dropped, to the same effect
_PAUSE_S_MIN: Final = 0.002
_PAUSE_S_MAX: Final = 0.25


class Tries:
    """The pauses between tries, and the time that all of them may take."""

    def __init__(self, timeout_s: float) -> None:
        if not timeout_s > 0:
            raise InvalidInput(f"the timeout is {timeout_s}; it must be a number of seconds above 0.")
        self._deadline_s, self._pause_s = time.monotonic() + min(timeout_s, 1e8), _PAUSE_S_MIN

    @property
    def remaining_s(self) -> float:
        return max(self._deadline_s - time.monotonic(), 1e-3)

    def pause_s(self) -> float | None:
        """None if there is no time for another try."""
        self._pause_s = min(2 * self._pause_s, _PAUSE_S_MAX)
        return random.uniform(0, self._pause_s) if self.remaining_s > 2 * self._pause_s else None


class TransactionState:
    def __init__(
        self, session: Session, options: pb.Options, read_only: bool, timeout_s: float | None
    ) -> None:
        self._session, self._options = session, options
        self._read_only, self._timeout_s = read_only, timeout_s
        self.attempts = Attempts(session, TIMEOUT_S if timeout_s is None else min(timeout_s, TIMEOUT_S))
        self.endpoint, self.request_id = Endpoint("", ""), ""
        self._may_have_written = False
        self.ending = ""  # how it ended
        self.failure: Error | None = None
        self.may_be_retried = False  # it ended unapplied, for a cause that may pass

    def begin_request(self, is_retry: bool) -> pb.ConverseRequest:
        self.endpoint = self.attempts.endpoint
        self._options.request_id = self.request_id = "" if self._read_only else self.endpoint.new_request_id()
        begin = pb.ConverseRequest.Begin(
            options=self._options,
            read_only=self._read_only,
            timeout_s=self._timeout_s or 0,
            is_retry=is_retry,
        )
        return pb.ConverseRequest(begin=begin, timeout_s=self.attempts.wait_s)

    def check_support(self, failure: Any) -> None:
        if failure.code() == grpc.StatusCode.UNIMPLEMENTED:
            raise InvalidInput(
                f"{self.endpoint.address} is too old to hold a transaction open. "
                "Upgrade it, or send the statements together with `transaction`."
            ) from None

    def query_request(self, text: str, parameters: Parameters) -> pb.ConverseRequest:
        self.check_open()
        request, may_write = query_request([(text, parameters)], self._options)
        self._may_have_written |= may_write and not self._read_only
        return pb.ConverseRequest(query=request)

    def result_of(self, replies: list[pb.ConverseReply]) -> Result:
        (result,) = results_of(each.query for each in replies)
        self._session.advance(result.bookmark)
        return result

    def committed(self, reply: pb.ConverseReply) -> Stats:
        self.ending = "has been committed"
        self._session.advance(reply.commit.bookmark)
        return stats_of(reply.commit)

    def check_open(self) -> None:
        if self.ending:
            raise InvalidInput(f"the transaction {self.ending}. Begin another.") from self.failure

    def pause_after(self, failure: Any, tries: Tries) -> float | None:
        """None unless the call can be sent again."""
        is_full = isinstance(failure, Refusal) and isinstance(reported_error(failure), Overloaded)
        return tries.pause_s() if is_full else None

    def fail(self, failure: Any, *, may_commit: bool) -> Error:
        """What to raise. An `OutcomeUnknown` is for `settle`."""
        error = from_failure(failure, self.endpoint.address)
        self._session.advance(error.bookmark)
        is_broken = reported_error(failure) is None
        if is_broken and may_commit and self._may_have_written and not was_never_run(failure):
            error = OutcomeUnknown(str(error), request_id=self.request_id)
        elif is_broken and isinstance(error, Unavailable):
            return self._lost(error)
        return self._end_with(error, isinstance(error, Conflict | Overloaded))

    def settle(self, unknown: Error, outcome: bool | Error) -> None:
        """`outcome` is what `resolve` returned or raised. Returns only if it was committed."""
        if outcome is True:
            self.ending, self.failure = "has been committed", None
        elif outcome is False:
            raise self._lost(unknown) from None
        else:
            message = (
                f"the transaction may or may not have been committed: {unknown} "
                f"Settle it with resolve({self.request_id!r})."
            )
            raise self._end_with(OutcomeUnknown(message, request_id=self.request_id), False) from None

    def _lost(self, cause: Error) -> Error:
        message = f"the transaction was not committed, and can be run again: {cause}"
        return self._end_with(Unavailable(message, dcs=[self.endpoint.dc]), True)

    def _end_with(self, error: Error, may_be_retried: bool) -> Error:
        self.ending, self.failure = f"has ended after an error ({str(error).rstrip('.')})", error
        self.may_be_retried = may_be_retried
        return error
