"""Binds the public calls to a node, and measures them."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Final

from geolayer.bookmarks import bookmark_of
from geolayer.errors import LimitExceeded
from geolayer.proto import graph_pb2 as pb
from geolayer.server import Call
from geolayer.wire import write_value
from geolayer_node.api import edits
from geolayer_node.api.queries import Query
from geolayer_node.api.request import Request
from geolayer_node.transactions.messages import Receipt
from geolayer_node.transactions.runner import AlreadySettled, Runner, anchor_of

if TYPE_CHECKING:
    from geolayer_node.node import Node

_slow_log = logging.getLogger("geolayer.slow_query")
GET_BYTES_MAX: Final = 64 << 20
_LOGGED_CHARACTERS_MAX: Final = 2000


class GraphService:
    def __init__(self, node: Node) -> None:
        self._node = node
        methods = pb.DESCRIPTOR.services_by_name["Graph"].methods_by_name
        serve = node.client_server.serve_public
        serve(methods["Query"], "read", pb.QueryRequest, self._query)
        serve(methods["Get"], "read", pb.GetRequest, self._get)
        serve(methods["Put"], "write", pb.PutRequest, self._put)
        serve(methods["Delete"], "write", pb.DeleteRequest, self._delete)
        serve(methods["Resolve"], "write", pb.ResolveRequest, self._resolve)
        serve(methods["Describe"], "read", pb.DescribeRequest, self._describe)

    def _query(self, message: pb.QueryRequest, call: Call) -> Iterator[pb.QueryReply]:
        with self._node.metrics.counting_errors():
            query = Query(self._node, message, call)
        with self._measured("write" if query.writes else "read", query.request, message.statements[0].text):
            yield from query.replies()

    def _get(self, message: pb.GetRequest, call: Call) -> pb.GetReply:
        request, reply = Request(self._node, message.options, call), pb.GetReply()
        with self._measured("read", request, "Get"):
            edits.check_count(len(message.vertices))
            (vertices,) = request.read(lambda graph: iter([edits.find(graph, message.vertices)]))
        size_bytes = 0
        for vertex in vertices:
            write_value(added := reply.vertices.add(), vertex)
            if (size_bytes := size_bytes + added.ByteSize()) > GET_BYTES_MAX:
                raise LimitExceeded(
                    f"these vertices take more than {GET_BYTES_MAX >> 20} MiB. Get fewer at once."
                )
        request.summarize(reply.summary)
        return reply

    def _put(self, message: pb.PutRequest, call: Call) -> pb.WriteReply:
        request = Request(self._node, message.options, call)
        content = pb.PutRequest()
        content.CopyFrom(message)
        content.ClearField("options")
        with self._measured("write", request, "Put or Delete"):
            packed = request.write(
                lambda transaction: edits.apply(transaction, content).SerializeToString(),
                content.SerializeToString(deterministic=True),
            )
        reply = pb.WriteReply.FromString(packed)
        request.summarize(reply.summary)
        return reply

    def _delete(self, message: pb.DeleteRequest, call: Call) -> pb.WriteReply:
        put = pb.PutRequest(
            delete_edges=message.edges, delete_vertices=message.vertices, options=message.options
        )
        return self._put(put, call)

    def _resolve(self, message: pb.ResolveRequest, call: Call) -> pb.ResolveReply:
        """Writes an empty receipt under the id, which either finds the real one or keeps it out for good."""
        request_id = message.request_id
        anchor_of(request_id, self._node.topology)
        budget = Request(self._node, pb.Options(), call).budget
        try:
            Runner(
                self._node,
                lambda _: None,
                budget,
                request_id=request_id,
                receipt_of=lambda *_: Receipt(request_id),
            ).run()
        except AlreadySettled as settled:
            if settled.receipt.fingerprint:
                return pb.ResolveReply(applied=True, bookmark=bookmark_of(settled.receipt.ts))
        return pb.ResolveReply(applied=False)

    def _describe(self, message: pb.DescribeRequest, call: Call) -> pb.DescribeReply:
        topology, reply = self._node.topology, pb.DescribeReply()
        for shard in topology.rtt_ms[self._node.shard].argsort(kind="stable").tolist():
            dc = topology.dcs[shard]
            reply.nodes.add(
                dc=dc.name, address=dc.address, published_address=dc.published_address, position=shard
            )
        return reply

    @contextmanager
    def _measured(self, operation: str, request: Request, text: str) -> Iterator[None]:
        try:
            with self._node.metrics.counting_errors():
                yield
        finally:
            elapsed_ms, rounds = request.elapsed_ms, len(request.usage.rounds)
            self._node.metrics.observe(operation, elapsed_ms, rounds)
            if elapsed_ms >= self._node.settings.slow_query_ms:
                # Parameters are left out: they are users' data.
                fields = {
                    "statement": text[:_LOGGED_CHARACTERS_MAX],
                    "elapsed_ms": round(elapsed_ms),
                    "wan_rounds": rounds,
                }
                _slow_log.warning("slow query", extra=fields)
