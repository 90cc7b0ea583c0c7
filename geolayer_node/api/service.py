"""Binds the public calls to a node's sessions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final

from geolayer.errors import LimitExceeded
from geolayer.plumbing.call import Call
from geolayer.plumbing.server import Server
from geolayer.plumbing.wire import read_properties, write_value
from geolayer.proto import graph_pb2 as pb
from geolayer_node.api import edits, queries
from geolayer_node.api.messages import read_options, write_summary
from geolayer_node.replication.tables import Tables
from geolayer_node.sessions.options import Options
from geolayer_node.sessions.sessions import Sessions

GET_BYTES_MAX: Final = 64 << 20


class GraphService:
    def __init__(self, sessions: Sessions, tables: Tables, own_shard: int) -> None:
        self._sessions, self._tables, self._own_shard = sessions, tables, own_shard
        self._names = tables.topology.names

    def serve(self, client_server: Server) -> None:
        methods = pb.DESCRIPTOR.services_by_name["Graph"].methods_by_name
        serve = client_server.serve_public
        serve(methods["Query"], "read", pb.QueryRequest, self._query)
        serve(methods["Get"], "read", pb.GetRequest, self._get)
        serve(methods["Put"], "write", pb.PutRequest, self._put)
        serve(methods["Delete"], "write", pb.DeleteRequest, self._delete)
        serve(methods["Resolve"], "write", pb.ResolveRequest, self._resolve)
        serve(methods["Describe"], "read", pb.DescribeRequest, self._describe)

    def _query(self, message: pb.QueryRequest, call: Call) -> Iterator[pb.QueryReply]:
        statements = [(each.text, read_properties(each.parameters)) for each in message.statements]
        query = self._sessions.query(statements, read_options(message.options), call)
        with self._sessions.measured(query.request, query.text, writes=query.writes):
            yield from queries.replies(query, message, self._names)

    def _get(self, message: pb.GetRequest, call: Call) -> pb.GetReply:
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
        write_summary(reply.summary, request.summary(), self._names)
        return reply

    def _put(self, message: pb.PutRequest, call: Call) -> pb.WriteReply:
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
        write_summary(reply.summary, request.summary(), self._names)
        return reply

    def _delete(self, message: pb.DeleteRequest, call: Call) -> pb.WriteReply:
        put = pb.PutRequest(
            delete_edges=message.edges, delete_vertices=message.vertices, options=message.options
        )
        return self._put(put, call)

    def _resolve(self, message: pb.ResolveRequest, call: Call) -> pb.ResolveReply:
        bookmark = self._sessions.request(Options(request_id=message.request_id), call).resolve()
        return pb.ResolveReply(applied=bookmark is not None, bookmark=bookmark or "")

    def _describe(self, message: pb.DescribeRequest, call: Call) -> pb.DescribeReply:
        topology, reply = self._tables.topology, pb.DescribeReply()
        for shard in topology.rtt_ms[self._own_shard].argsort(kind="stable").tolist():
            dc = topology.dcs[shard]
            reply.nodes.add(
                dc=dc.name, address=dc.address, published_address=dc.published_address, position=shard
            )
        return reply
