"""The Converse call: one stream's calls, and the transaction that it may hold open."""

from __future__ import annotations

from typing import Final

from geolayer.errors import InvalidInput
from geolayer.plumbing.admission import Admission
from geolayer.plumbing.call import Call
from geolayer.plumbing.conversations import Line
from geolayer.plumbing.server import parsed
from geolayer.plumbing.status_codes import to_detail
from geolayer.proto import graph_pb2 as pb
from geolayer_node.api.calls import Calls
from geolayer_node.api.messages import read_options, write_summary
from geolayer_node.sessions.sessions import Sessions
from geolayer_node.sessions.transaction import OpenTransaction
from geolayer_node.transactions.interactive import Retry

# A larger last reply keeps its call's place until it is sent, which bounds the memory of unread ones.
_UNWATCHED_REPLY_BYTES_MAX: Final = 64 << 10


class GraphConversation:
    def __init__(self, sessions: Sessions, calls: Calls, admission: Admission) -> None:
        self._sessions, self._calls, self._admission = sessions, calls, admission
        self._transaction: OpenTransaction | None = None
        self._retry: Retry | None = None

    @property
    def has_state(self) -> bool:
        return self._transaction is not None

    def answer(self, request: bytes, line: Line) -> bytes | None:
        try:
            message: pb.ConverseRequest = parsed(pb.ConverseRequest, request)
            if (kind := message.WhichOneof("call")) == "rollback":  # it frees resources, so is never refused
                self.close()
                return _DONE
            self._admission.enter()
        except Exception as error:
            return self._failure(error)
        try:
            reply = self._run(kind, message, line.begin_call(message.timeout_s), line)
            if len(reply) <= _UNWATCHED_REPLY_BYTES_MAX:
                return reply
            line.send(reply)
            return None
        except Exception as error:
            self.close()
            return self._failure(error)
        finally:
            self._admission.leave()

    def close(self) -> None:
        if transaction := self._transaction:
            self._transaction, self._retry = None, transaction.retry
            transaction.rollback()

    def _run(self, kind: str | None, message: pb.ConverseRequest, call: Call, line: Line) -> bytes:
        transaction = self._transaction
        if kind == "query":
            for reply in self._calls.query(message.query, call, transaction):
                if reply.HasField("summary"):
                    last = reply
                else:
                    line.send(pb.ConverseReply(query=reply, more=True).SerializeToString())
            return pb.ConverseReply(query=last).SerializeToString()
        if kind == "commit":
            return self._commit(call)
        if kind is None:
            raise InvalidInput("the request has no call that this node knows. See graph.proto.")
        if transaction:
            raise InvalidInput(f"{kind} cannot be part of a transaction, which has now been rolled back.")
        if kind == "get":
            return pb.ConverseReply(get=self._calls.get(message.get, call)).SerializeToString()
        if kind == "put":
            call.authorize("write")
            return pb.ConverseReply(put=self._calls.put(message.put, call)).SerializeToString()
        return self._begin(message.begin, call)

    def _begin(self, begin: pb.ConverseRequest.Begin, call: Call) -> bytes:
        if not begin.timeout_s >= 0:
            raise InvalidInput("a transaction's timeout must be a number of seconds, or 0 for the default.")
        retry, self._retry = self._retry if begin.is_retry else None, None
        self._transaction = self._sessions.begin(
            read_options(begin.options), call, begin.read_only, begin.timeout_s or None, retry
        )
        return _DONE

    def _commit(self, call: Call) -> bytes:
        if not self._transaction:
            raise InvalidInput("no transaction is open, so there is nothing to commit. Begin one.")
        reply = pb.ConverseReply()
        write_summary(reply.commit, self._transaction.commit(call), self._calls.names)
        self.close()
        return reply.SerializeToString()

    def _failure(self, error: Exception) -> bytes:
        message, detail = to_detail(error)
        failure = pb.ConverseReply.Failure(message=message, detail=detail, transaction_is_open=self.has_state)
        return pb.ConverseReply(failure=failure).SerializeToString()


_DONE: Final = pb.ConverseReply().SerializeToString()
