"""The public calls, whether they come as RPCs of their own or in a conversation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final

from geolayer.errors import LimitExceeded
from geolayer.plumbing.call import Call
from geolayer.plumbing.wire import read_properties, write_value
from geolayer.proto import graph_pb2 as pb
from geolayer_node.api import edits, queries
from geolayer_node.api.messages import read_options, write_summary
from geolayer_node.replication.tables import Tables
from geolayer_node.sessions.options import Options
from geolayer_node.sessions.sessions import Sessions
from geolayer_node.sessions.transaction import OpenTransaction

GET_BYTES_MAX: Final = 64 << 20


class Calls:
    def __init__(self, sessions: Sessions, tables: Tables, own_shard: int) -> None:
        self._sessions, self._tables, self._own_shard = sessions, tables, own_shard
        self.names = tables.topology.names

    def query(
        self, message: pb.QueryRequest, call: Call, transaction: OpenTransaction | None = None
    ) -> Iterator[pb.QueryReply]:
        # A slice is quicker: a loop over a repeated field ends by raising IndexError.
        statements = [(each.text, read_properties(each.parameters)) for each in message.statements[:]]
        if transaction:
            query = transaction.query(statements, call)
        else:
            query = self._sessions.query(statements, read_options(message.options), call)
        with self._sessions.measured(query.request, query.text, writes=query.writes):
            yield from queries.replies(query, message, self.names, commits=query.writes and not transaction)

    def get(self, message: pb.GetRequest, call: Call) -> pb.GetReply:
        request, reply = self._sessions.request(read_options(message.options), call), pb.GetReply()
        with self._sessions.measured(request, "Get", writes=False):
            edits.check_count(len(message.vertices))
            (vertices,) = request.read(lambda graph: iter([edits.find(graph, message.vertices)]))
        size_bytes = 0
        for vertex in vertices:
            write_value(added := reply.vertices.add(), vertex)
            if (size_bytes := size_bytes + added.ByteSize()) > GET_BYTES_MAX:
                raise LimitExceeded(
                    f"these vertices take more than {GET_BYTES_MAX >> 20} MiB. Get fewer at once."
                )
        write_summary(reply.summary, request.summary(), self.names)
        return reply

    def put(self, message: pb.PutRequest, call: Call) -> pb.WriteReply:
        request = self._sessions.request(read_options(message.options), call)
        content = pb.PutRequest()
        content.CopyFrom(message)
        content.ClearField("options")
        with self._sessions.measured(request, "Put or Delete", writes=True):
            packed = request.write(
                lambda transaction: edits.apply(transaction, content).SerializeToString(),
                content.SerializeToString(deterministic=True),
            )
        reply = pb.WriteReply.FromString(packed)
        write_summary(reply.summary, request.summary(), self.names)
        return reply

    def delete(self, message: pb.DeleteRequest, call: Call) -> pb.WriteReply:
        put = pb.PutRequest(
            delete_edges=message.edges, delete_vertices=message.vertices, options=message.options
        )
        return self.put(put, call)

    def resolve(self, message: pb.ResolveRequest, call: Call) -> pb.ResolveReply:
        bookmark = self._sessions.request(Options(request_id=message.request_id), call).resolve()
        return pb.ResolveReply(applied=bookmark is not None, bookmark=bookmark or "")

    def describe(self, message: pb.DescribeRequest, call: Call) -> pb.DescribeReply:
        topology, reply = self._tables.topology, pb.DescribeReply()
        for shard in topology.rtt_ms[self._own_shard].argsort(kind="stable").tolist():
            dc = topology.dcs[shard]
            reply.nodes.add(
                dc=dc.name, address=dc.address, published_address=dc.published_address, position=shard
            )
        return reply
