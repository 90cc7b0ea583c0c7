"""Only authorized work takes a node's places, and never for ever."""

import queue
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

import geolayer
from geolayer.cluster.control import NODE_STATE
from geolayer.plumbing import conversations, guests, server
from geolayer.plumbing.rpc import Empty, Method, Remote
from geolayer.plumbing.security import Credentials, Security, token_hash
from geolayer.proto import graph_pb2 as pb
from geolayer_cli.health import is_serving
from geolayer_node.sessions import request
from tests.support.inprocess import eventually

REFLECT = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo"
ECHO, FLOOD = Method("Echo", Empty, Empty, role="read"), Method("Flood", Empty, bytes, role="read")
HOLDER = Credentials(token="secret")


@pytest.fixture
def guarded():
    """A server with one place, which wants a token."""
    security = Security(role_by_token_hash={token_hash("secret"): "read"})
    running = server.Server("127.0.0.1:0", security, calls_max=1)
    running.serve(ECHO, lambda request, _call: request)
    running.serve_stream(FLOOD, lambda _request, _call: iter(lambda: bytes(1 << 20), None))
    running.start()
    yield running
    running.stop(0)


@contextmanager
def silent_calls(address, path, count, metadata=()):
    """They start, and send no request."""
    outbox = queue.SimpleQueue()
    with grpc.insecure_channel(address) as channel:
        yield [channel.stream_stream(path)(iter(outbox.get, None), metadata=metadata) for _ in range(count)]
    for _ in range(count):
        outbox.put(None)


@pytest.mark.parametrize(
    "path", [REFLECT, "/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch", ECHO.path, FLOOD.path]
)
def test_idle_calls_without_a_token_keep_nobody_out(guarded, path):
    with silent_calls(guarded.address, path, 3 * guests.PLACES) as calls:
        eventually(lambda: sum(not call.done() for call in calls) <= guests.PLACES)
        with Remote(guarded.address, HOLDER) as remote:
            assert remote.call(ECHO, Empty(), 90) == Empty()
        assert is_serving(guarded.address, Credentials(), 90)


def test_a_guest_cannot_stay_for_ever(guarded, monkeypatch):
    monkeypatch.setattr(guests, "STAY_S_MAX", 0)
    with silent_calls(guarded.address, REFLECT, 1) as (call,):
        assert call.code() == grpc.StatusCode.CANCELLED


def test_a_call_that_sends_no_request_loses_its_place(guarded, monkeypatch):
    monkeypatch.setattr(server, "REQUEST_WAIT_S_MAX", 0)
    with silent_calls(guarded.address, ECHO.path, 1, [("authorization", "Bearer secret")]) as (call,):
        assert call.code() == grpc.StatusCode.CANCELLED
        eventually(lambda: not guarded.admission.taken)


def test_a_stream_with_no_deadline_that_is_not_read_loses_its_place(guarded, monkeypatch):
    monkeypatch.setattr(server, "REPLY_WAIT_S_MAX", 0.5)
    with Remote(guarded.address, HOLDER) as remote:
        unread = remote.stream(FLOOD, Empty(), None)
        eventually(lambda: guarded.admission.taken)
        eventually(lambda: not guarded.admission.taken)
        unread.cancel()


def test_a_health_watch_holds_no_place_and_hears_of_a_stop(guarded):
    with grpc.insecure_channel(guarded.address) as channel:
        watch = health_pb2_grpc.HealthStub(channel).Watch
        watches = [watch(health_pb2.HealthCheckRequest()) for _ in range(2)]
        assert {next(each).status for each in watches} == {health_pb2.HealthCheckResponse.SERVING}
        guarded._guests.announce_stop()
        assert {next(each).status for each in watches} == {health_pb2.HealthCheckResponse.NOT_SERVING}


@pytest.mark.parametrize("method", ["Query", "Converse"])
def test_a_client_that_stops_reading_does_not_keep_its_place(nodes, monkeypatch, method):
    budgets, admission, made = [], nodes[0].client_server.admission, request.Request.__init__

    def noting(self, *arguments):
        made(self, *arguments)
        budgets.append(self.budget)

    monkeypatch.setattr(request.Request, "__init__", noting)
    monkeypatch.setattr(request, "DEFAULT_TIMEOUT_S", 1)
    for module in (server, conversations):
        monkeypatch.setattr(module, "OVERDUE_S", 0)
    query = pb.QueryRequest(statements=[{"text": f"UNWIND range(1, 1000) AS n RETURN '{'x' * 50_000}'"}])
    message = query if method == "Query" else pb.ConverseRequest(query=query)
    with grpc.insecure_channel(nodes[0].client_server.address) as channel:
        unread = channel.unary_stream(f"/geolayer.v1.Graph/{method}")(message.SerializeToString())
        eventually(lambda: budgets)
        eventually(lambda: not admission.taken)
        unread.cancel()


def test_a_full_node_pushes_back_answers_health_checks_and_lets_callers_wait(nodes, connect, gate):
    db, places = connect(nodes[0]), nodes[0].client_server.admission.places
    transaction = db.begin()
    with ThreadPoolExecutor(places + 2) as pool, Remote(nodes[0].client_server.address, Credentials()) as own:
        try:
            calls = [pool.submit(db.query, "RETURN 1 AS held", timeout=300) for _ in range(places + 1)]
            eventually(lambda: len(gate.budgets) == places)
            calls.append(pool.submit(transaction.query, "RETURN 1", timeout=300))
            with pytest.raises(geolayer.Overloaded):
                own.call(NODE_STATE, Empty(), 90)
            assert is_serving(own.address, Credentials(), 90)
            assert len(gate.budgets) == places and not any(call.done() for call in calls)
        finally:
            gate.opened.set()
        assert [call.result().rows for call in calls] == [[[1]]] * (places + 2)
    transaction.commit()
