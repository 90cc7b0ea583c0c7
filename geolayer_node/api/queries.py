"""The Query call: statements in, a stream of rows out."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Final

from geolayer.bookmarks import bookmark_of
from geolayer.budget import Budget
from geolayer.errors import InvalidInput, LimitExceeded
from geolayer.packing import pack, unpack
from geolayer.proto import graph_pb2 as pb
from geolayer.server import Call
from geolayer.wire import read_properties, write_value
from geolayer_node import cypher
from geolayer_node.api.request import Request
from geolayer_node.graph import Graph

if TYPE_CHECKING:
    from geolayer_node.node import Node

STATEMENTS_MAX: Final = 1000
# Stock gRPC clients refuse a message above 4 MiB.
REPLY_BYTES_TARGET: Final = 512 << 10
ROW_BYTES_MAX: Final = 64 << 20


class Query:
    def __init__(self, node: Node, message: pb.QueryRequest, call: Call) -> None:
        if not 0 < len(message.statements) <= STATEMENTS_MAX:
            raise (LimitExceeded if message.statements else InvalidInput)(
                f"a query has from 1 to {STATEMENTS_MAX} statements; this has {len(message.statements)}."
            )
        self._message = message
        self.request = Request(node, message.options, call)
        self._statements = [
            (cypher.prepare(each.text, self.request.budget), read_properties(each.parameters))
            for each in message.statements
        ]
        self._plan: list[str] = []
        self.writes = any(each.writes and each.mode != "explain" for each, _ in self._statements)
        if any(each.alters_schema and each.mode != "explain" for each, _ in self._statements):
            call.authorize("admin")

    def replies(self) -> Iterator[pb.QueryReply]:
        """The last rows travel with the summary, so that a short result is one message."""
        last = pb.QueryReply()
        if self.writes:
            packed = self.request.write(
                lambda transaction: pack([reply.SerializeToString() for reply in self._run(transaction)]),
                b"".join(each.SerializeToString(deterministic=True) for each in self._message.statements),
                returns_data=any(each.columns for each, _ in self._statements),
            )
            *held, last = map(pb.QueryReply.FromString, unpack(packed, list[bytes]))
            earlier = iter(held)
        else:

            def all_but_last(graph: Graph) -> Iterator[pb.QueryReply]:
                nonlocal last
                for position, reply in enumerate(self._run(graph)):
                    if position:
                        yield last
                    last = reply

            earlier = self.request.read(all_but_last)
        for reply in earlier:
            reply.bookmark = bookmark_of(self.request.seen_ts)
            yield reply
        last.summary.plan.extend(self._plan)
        self.request.summarize(
            last.summary, with_rounds=any(each.mode == "profile" for each, _ in self._statements)
        )
        yield last

    def _run(self, graph: Graph) -> Iterator[pb.QueryReply]:
        self._plan, budget = [], self.request.budget
        for position, (statement, parameters) in enumerate(self._statements):
            if statement.mode != "run":
                self._plan += statement.explain(graph)
            batches = () if statement.mode == "explain" else statement.run(graph, parameters, budget)
            rows = (row for batch in batches for row in batch)
            for reply in _paged(position, statement.columns, rows, budget):
                if self.writes:  # held until the commit
                    budget.charge(reply.ByteSize())
                yield reply


def _paged(
    position: int, columns: list[str], rows: Iterator[list[object]], budget: Budget
) -> Iterator[pb.QueryReply]:
    reply, size_bytes = pb.QueryReply(statement=position, columns=columns), 0
    for row in rows:
        if size_bytes >= REPLY_BYTES_TARGET:
            budget.check()
            yield reply
            reply, size_bytes = pb.QueryReply(statement=position), 0
        message = reply.rows.add()
        add = message.values.add
        for value in row:
            write_value(add(), value)
        size_bytes += message.ByteSize() + 2
        if size_bytes > ROW_BYTES_MAX:
            raise LimitExceeded(f"a row is larger than {ROW_BYTES_MAX >> 20} MiB. Return its lists as rows.")
    yield reply
