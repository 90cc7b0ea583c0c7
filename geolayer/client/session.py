"""A client's state and its rules for trying again, apart from how calls are made."""

from __future__ import annotations

import os
import random
import re
import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Final, Literal, TypeAlias

from geolayer.client.replies import was_never_run
from geolayer.errors import (
    Conflict,
    DeadlineExceeded,
    Error,
    InvalidInput,
    OutcomeUnknown,
    Overloaded,
    StorageError,
    Unavailable,
)
from geolayer.plumbing.bookmarks import RECEIPTS_KEPT_S, bookmark_ts
from geolayer.plumbing.channels import metadata_of
from geolayer.plumbing.security import Credentials
from geolayer.plumbing.status_codes import from_failure, reported_error
from geolayer.plumbing.wire import write_properties
from geolayer.proto import graph_pb2 as pb
from geolayer.values import Value

Consistency: TypeAlias = Literal["session", "strong", "eventual"]
Parameters: TypeAlias = Mapping[str, Value] | None
Statement: TypeAlias = str | tuple[str, Parameters]

TIMEOUT_S: Final = 30.0
CONNECT_TIMEOUT_S: Final = 10.0
_RECONNECT_S: Final = 1.5  # a node that has just restarted gets this long before a call gives up on it
_PAUSE_S_MIN: Final = 0.02
_PAUSE_S_MAX: Final = 0.5
_CLOCK_SLACK_S: Final = 600
_OWN_ID: Final = re.compile(r"[^/]+/t([0-9]{10})-[0-9a-f]{24}")
_LEVELS: Final = {"session": pb.SESSION, "strong": pb.STRONG, "eventual": pb.EVENTUAL}
# Also finds these words in strings and comments, which only makes the client more careful.
_MAY_WRITE: Final = re.compile(r"\b(?:create|merge|set|remove|delete|drop)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Endpoint:
    dc: str
    address: str

    def new_request_id(self) -> str:
        """Its receipt is kept by the DC that runs it, so that a local write stays local."""
        return f"{self.dc}/t{int(time.time())}-{os.urandom(12).hex()}"


class Session:
    def __init__(self, address: str, credentials: Credentials, bookmark: str | None, failover: bool) -> None:
        self.credentials, self.metadata = credentials, metadata_of(credentials)
        self.endpoints = [Endpoint("", address)]  # nearest first
        self.nodes_by_shard: list[Endpoint] = []
        self._failover = failover
        self._lock = threading.Lock()
        self.bookmark = ""
        self.advance(bookmark or "")

    def learn(self, described: pb.DescribeReply) -> None:
        own, *others = described.nodes
        dialled = self.endpoints[0].address
        is_inside = dialled == own.address
        by_shard = {own.position: Endpoint(own.dc, dialled)}
        for node in others:
            address = node.address if is_inside else node.published_address or node.address
            by_shard[node.position] = Endpoint(node.dc, address)
        self.endpoints = list(by_shard.values())[: None if self._failover else 1]
        self.nodes_by_shard = [by_shard[shard] for shard in sorted(by_shard)]

    def advance(self, bookmark: str) -> None:
        if bookmark != self.bookmark:
            bookmark_ts(bookmark)
            with self._lock:
                self.bookmark = max(self.bookmark, bookmark)

    def options(
        self, consistency: Consistency = "session", slo_ms: float | None = None, bookmark: str | None = None
    ) -> pb.Options:
        if consistency not in _LEVELS:
            raise InvalidInput(
                f"{consistency!r} is not a consistency level. Choose from: {', '.join(_LEVELS)}."
            )
        bookmark_ts(bookmark or "")
        latest = max(self.bookmark, bookmark or "")  # the session adopts it only once a node has accepted it
        return pb.Options(consistency=_LEVELS[consistency], bookmark=latest, slo_ms=slo_ms or 0)


class Attempts:
    """One call's tries. A write keeps its request id from the moment that it may have been applied."""

    def __init__(
        self,
        session: Session,
        timeout_s: float,
        may_write: bool = False,
        request_id: str | None = None,
        *,
        is_patient: bool = False,
    ) -> None:
        """A patient call waits out a DC that is down."""
        if not timeout_s > 0:
            raise InvalidInput(f"the timeout is {timeout_s}; it must be a number of seconds above 0.")
        self._session, self._endpoints, self._may_write = session, session.endpoints, may_write
        self._started_s = time.monotonic()
        self._deadline_s = self._started_s + timeout_s
        self._position, self._is_patient = 0, is_patient
        self._pause_s = _PAUSE_S_MIN
        self._may_be_repeat, self._is_unknown = may_write and bool(request_id), False
        self.request_id = request_id or self._new_id()

    @property
    def endpoint(self) -> Endpoint:
        return self._endpoints[self._position % len(self._endpoints)]

    @property
    def remaining_s(self) -> float:
        return min(self._deadline_s - time.monotonic(), 1e8)

    @property
    def wait_s(self) -> float:
        """`remaining_s` for a conversation's request, in which 0 would mean the default."""
        return max(self.remaining_s, 1e-6)

    def pause_after(self, failure: Any) -> float:
        """How long to wait before the next try, given a grpc.RpcError. Raises if there should be none."""
        error = from_failure(failure, self.endpoint.address)
        self._session.advance(error.bookmark)
        is_broken = reported_error(failure) is None and not isinstance(error, Overloaded)
        if isinstance(error, OutcomeUnknown) or (
            self._may_write and is_broken and not was_never_run(failure)
        ):
            self._is_unknown = True
        lost_node = isinstance(error, OutcomeUnknown) or (is_broken and isinstance(error, Unavailable))
        if lost_node:
            dcs = [self.endpoint.dc] if self.endpoint.dc else []
            error = Unavailable(str(error), dcs=dcs) if isinstance(error, Unavailable) else error
            self._position += 1
            if not (self._is_unknown or self._may_be_repeat):
                self.request_id = self._new_id()
            if self._position < len(self._endpoints) and self.remaining_s > 0:
                return 0
        hopeful = isinstance(error, Overloaded) or (
            (self._is_unknown or self._is_patient) and isinstance(error, Unavailable)
        )
        hopeful |= lost_node and time.monotonic() - self._started_s < _RECONNECT_S
        self._pause_s = min(self._pause_s * 2, _PAUSE_S_MAX)
        if hopeful and self.remaining_s > self._pause_s:
            if (self._is_unknown or self._is_patient) and not lost_node:
                self._position = 0  # only the DC that keeps the receipt can settle it
            return random.uniform(0.5, 1) * self._pause_s
        raise self.final(error) from None

    def final(self, error: Error) -> Error:
        # These can come before the receipt is looked for, so they say nothing of an earlier call.
        is_inconclusive = isinstance(
            error, Unavailable | DeadlineExceeded | Conflict | Overloaded | StorageError
        )
        if not (self._is_unknown or (self._may_be_repeat and is_inconclusive)):
            return error
        return OutcomeUnknown(
            f"the write may or may not have been applied: {error} "
            f"Settle it with resolve({self.request_id!r}), or repeat it with that request_id.",
            request_id=self.request_id,
        )

    def _new_id(self) -> str:
        return self.endpoint.new_request_id() if self._may_write else ""


def query_request(statements: Iterable[Statement], options: pb.Options) -> tuple[pb.QueryRequest, bool]:
    """The request, and whether it may write."""
    request, may_write = pb.QueryRequest(options=options), False
    for statement in [statements] if isinstance(statements, str) else statements:
        text, parameters = (statement, None) if isinstance(statement, str) else statement
        if not isinstance(text, str) or not (parameters is None or isinstance(parameters, (dict, Mapping))):
            raise InvalidInput("a statement is a string, and its parameters are a dict by name.")
        try:
            message = request.statements.add(text=text)
        except ValueError:
            raise InvalidInput("the statement is not valid Unicode text. Check its encoding.") from None
        write_properties(message.parameters, parameters or {})
        may_write = may_write or bool(_MAY_WRITE.search(text))
    return request, may_write


def was_applied(request_id: str, reply: pb.ResolveReply) -> bool:
    made = _OWN_ID.fullmatch(request_id)
    if not reply.applied and made and time.time() - int(made[1]) > RECEIPTS_KEPT_S - _CLOCK_SLACK_S:
        raise OutcomeUnknown(
            "the write is too old to resolve: its receipt may have expired. Look for its effects.",
            request_id=request_id,
        )
    return reply.applied
