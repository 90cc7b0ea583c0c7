"""Calls on long-lived streams keep the promises of calls of their own."""

import asyncio
import queue
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

import geolayer
from geolayer.client import links, session
from geolayer.plumbing import conversations
from geolayer.plumbing.server import Server
from geolayer.plumbing.status_codes import ended_between_calls
from geolayer.proto import graph_pb2 as pb
from geolayer_node.api.conversation import GraphConversation
from tests.client.streams import lines_of
from tests.support.inprocess import Nodes, eventually

HELD = "RETURN 1 AS held"


@pytest.fixture
def raw_stream(nodes):
    """Opens streams with stock gRPC. Each is a function from a request to its first reply."""
    with grpc.insecure_channel(nodes[0].client_server.address) as channel:
        converse = channel.stream_stream("/geolayer.v1.Graph/Converse", None, pb.ConverseReply.FromString)
        outboxes = []

        def opened():
            outboxes.append(outbox := queue.SimpleQueue())
            replies = converse(iter(outbox.get, None))

            def ask(data=None, **fields):
                outbox.put(pb.ConverseRequest(**fields).SerializeToString() if data is None else data)
                return next(replies)

            ask.call = replies
            return ask

        yield opened
        for outbox in outboxes:
            outbox.put(None)


def test_calls_of_every_size_and_outcome_share_one_stream(nodes, connect):
    db, before = connect(nodes[0]), lines_of(nodes[0])
    vertex = db.put(None, {"n": 1})
    with pytest.raises(geolayer.QueryError):
        db.query("RETURN nothing")
    for count in (1, 100, 1000):  # a small reply, a large one, and several
        rows = db.query("UNWIND range(1, $n) AS n RETURN n, $text", {"n": count, "text": "x" * 1000}).rows
        assert [n for n, _ in rows] == list(range(1, count + 1))
    assert db.get(vertex).properties == {"n": 1}
    (line,) = lines_of(nodes[0]) - before
    db.close()
    eventually(lambda: line not in lines_of(nodes[0]))


def test_threads_that_share_a_client_each_get_their_own_answers(nodes, connect):
    db = connect(nodes[0])
    with ThreadPoolExecutor(12) as pool:
        answers = pool.map(lambda n: db.query("RETURN $n", {"n": n}).rows, range(200))
    assert list(answers) == [[[n]] for n in range(200)]


def test_a_call_that_waits_holds_up_no_other(nodes, connect, gate):
    db = connect(nodes[0])
    with ThreadPoolExecutor(1) as pool:
        held = pool.submit(db.query, HELD, timeout=300)
        eventually(lambda: gate.budgets)
        assert db.query("RETURN 2").rows == [[2]]
        gate.opened.set()
    assert held.result().rows == [[1]]


def test_a_deadline_ends_a_call_that_the_node_never_answers(nodes, connect, gate):
    db = connect(nodes[0])
    with pytest.raises(geolayer.DeadlineExceeded):
        db.query(HELD, timeout=0.2)
    with pytest.raises(geolayer.OutcomeUnknown):
        db.query("CREATE (held:Late)", timeout=0.2)
    eventually(lambda: all(budget.cancelled for budget in gate.budgets))
    assert db.query("RETURN 2").rows == [[2]]


def test_cancelling_a_task_cancels_its_call(nodes, gate):
    async def cancel_one():
        async with await geolayer.connect_async(nodes[0].client_server.address) as db:
            task = asyncio.create_task(db.query(HELD, timeout=300))
            await asyncio.to_thread(eventually, lambda: gate.budgets)
            task.cancel()
            await asyncio.to_thread(eventually, lambda: gate.budgets[0].cancelled)
            return (await db.query("RETURN 2")).rows

    assert asyncio.run(cancel_one()) == [[2]]


def test_ctrl_c_cancels_a_call_and_leaves_the_client_usable(nodes, gate):
    def interrupt():
        eventually(lambda: gate.budgets)
        signal.raise_signal(signal.SIGINT)

    db, earlier = nodes.connect(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            db.query(HELD, timeout=300)
    finally:
        signal.signal(signal.SIGINT, earlier)
    eventually(lambda: gate.budgets[0].cancelled)
    assert db.query("RETURN 2").rows == [[2]]


def test_a_write_whose_reply_is_lost_is_applied_once(nodes, connect, monkeypatch):
    db, answer = connect(nodes[0]), GraphConversation.answer

    def lose_reply(conversation, request, line):
        monkeypatch.undo()
        answer(conversation, request, line)
        line._cancel()

    monkeypatch.setattr(GraphConversation, "answer", lose_reply)
    assert db.query("CREATE (o:Once) RETURN 7").rows == [[7]]
    assert db.query("MATCH (o:Once) DELETE o RETURN count(*)").rows == [[1]]


def test_a_request_that_crosses_the_end_of_its_stream_is_sent_again(nodes, connect, monkeypatch):
    db, on_request = connect(nodes[0], failover=False), conversations.Line._on_request

    def end_first(line, event):
        line.end("the stream was idle")
        return on_request(line, event)

    monkeypatch.setattr(conversations.Line, "_on_request", end_first)
    assert db.query("CREATE (c:Crossed) RETURN 7").rows == [[7]]
    assert db.query("MATCH (c:Crossed) DELETE c RETURN count(*)").rows == [[1]]


def test_a_write_after_a_stream_broke_is_not_called_unknown(nodes, connect):
    db = connect(nodes[0])
    db.query("RETURN 1")
    for line in lines_of(nodes[0]):
        line._cancel()
    eventually(lambda: not lines_of(nodes[0]))
    db.resolve("unused")  # its reply follows the news of the break, on the same connection
    with pytest.raises(geolayer.QueryError):
        db.query("CREATE (:Never {n: 1 / 0})")


def test_a_stopping_node_answers_the_call_in_progress_and_the_client_moves_on(tmp_path, connect, gate):
    with Nodes(tmp_path, 2) as nodes, ThreadPoolExecutor(2) as pool:
        db = connect(nodes[0])
        held = pool.submit(db.query, HELD, timeout=300)
        eventually(lambda: gate.budgets)
        db.query("RETURN 1")
        stopped = pool.submit(nodes[0].client_server.stop, 300)
        eventually(lambda: len(lines_of(nodes[0])) == 1)
        gate.opened.set()
        stopped.result()
        assert held.result().stats.dcs == ["a"]
        assert db.query("RETURN 2").stats.dcs == ["b"]


def test_a_node_without_the_call_gets_plain_ones(tmp_path, connect, monkeypatch):
    monkeypatch.setattr(Server, "serve_conversations", lambda *_: None)
    with Nodes(tmp_path, 1) as nodes:
        db = connect(nodes[0])
        assert db.get(db.put(None, {"n": 1})).properties == {"n": 1}
        assert db.query("MATCH (v) RETURN v.n").rows == [[1]]
        with pytest.raises(geolayer.InvalidInput, match="too old"):
            db.begin()


def test_a_request_that_is_too_large_says_so(nodes, connect):
    db = connect(nodes[0])
    with pytest.raises(geolayer.LimitExceeded, match="too large"):
        db.query("CREATE (:Never {text: $text})", {"text": "x" * (65 << 20)})
    assert db.query("RETURN 2").rows == [[2]]


@pytest.mark.parametrize("data", [b"", b"\xff\xff", pb.ConverseRequest(commit={}).SerializeToString()])
def test_a_senseless_request_fails_alone(raw_stream, data):
    ask = raw_stream()
    assert ask(data).failure.detail.error == "InvalidInput"
    assert ask(query={"statements": [{"text": "RETURN 7"}]}).query.rows[0].values[0].integer == 7


def test_the_longest_idle_stream_makes_room_unless_it_has_a_transaction(nodes, raw_stream, monkeypatch):
    for line in lines_of(nodes[0]):
        line._cancel()
    eventually(lambda: not lines_of(nodes[0]))
    monkeypatch.setattr(conversations, "STREAMS_MAX", 2)
    (busy := raw_stream())(begin={})
    (idle := raw_stream())(rollback={})
    assert not (newest := raw_stream())(begin={}).HasField("failure")
    assert ended_between_calls(idle.call)
    with pytest.raises(grpc.RpcError) as refused:
        raw_stream()(rollback={})
    assert refused.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert nodes.connect().query("RETURN 2").rows == [[2]]
    assert busy(commit={}).HasField("commit") and newest(commit={}).HasField("commit")


def test_an_idle_stream_is_ended(raw_stream, monkeypatch):
    (ask := raw_stream())(rollback={})
    monkeypatch.setattr(conversations, "IDLE_S_MAX", 0)
    assert ended_between_calls(ask.call) and "idle" in ask.call.details()


def test_a_channel_that_cannot_connect_for_long_is_replaced(tmp_path, connect, monkeypatch):
    monkeypatch.setattr(links, "_REDIAL_AFTER_S", 0)
    monkeypatch.setattr(session, "_RECONNECT_S", 0)
    with Nodes(tmp_path, 1) as nodes:
        db, address = connect(nodes[0]), nodes[0].client_server.address
        first = db._caller._links.to(address)
        nodes.stop(0)
        for _ in range(4):
            with pytest.raises(geolayer.Unavailable):
                db.query("RETURN 1")
        nodes.start(0)
        assert db.query("RETURN 2").rows == [[2]]
        assert first.is_closed
