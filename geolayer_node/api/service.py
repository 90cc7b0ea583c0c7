"""Binds the public calls to a node's client port."""

from __future__ import annotations

from geolayer.plumbing.server import Server
from geolayer.proto import graph_pb2 as pb
from geolayer_node.api.calls import Calls
from geolayer_node.api.conversation import GraphConversation
from geolayer_node.replication.tables import Tables
from geolayer_node.sessions.sessions import Sessions


class GraphService:
    def __init__(self, sessions: Sessions, tables: Tables, own_shard: int) -> None:
        self._sessions, self._calls = sessions, Calls(sessions, tables, own_shard)

    def serve(self, client_server: Server) -> None:
        methods = pb.DESCRIPTOR.services_by_name["Graph"].methods_by_name
        serve, calls, admission = client_server.serve_public, self._calls, client_server.admission
        serve(methods["Query"], "read", pb.QueryRequest, calls.query)
        serve(methods["Get"], "read", pb.GetRequest, calls.get)
        serve(methods["Put"], "write", pb.PutRequest, calls.put)
        serve(methods["Delete"], "write", pb.DeleteRequest, calls.delete)
        serve(methods["Resolve"], "write", pb.ResolveRequest, calls.resolve)
        serve(methods["Describe"], "read", pb.DescribeRequest, calls.describe)
        client_server.serve_conversations(
            methods["Converse"], "read", lambda: GraphConversation(self._sessions, calls, admission)
        )
