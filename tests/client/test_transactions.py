"""Interactive transactions, through both Python clients."""

import gc
from concurrent.futures import ThreadPoolExecutor

import pytest

import geolayer
from geolayer.proto import graph_pb2 as pb
from geolayer_node.api.conversation import GraphConversation
from geolayer_node.sessions.request import Request
from geolayer_node.sessions.sessions import Sessions
from tests.client.streams import lines_of
from tests.support.inprocess import eventually

READ = "MATCH (c:Counter) RETURN c.n"
WRITE = "MATCH (c:Counter) SET c.n = $n"


@pytest.fixture
def other(nodes):
    """Another session at the same DC, which has set the counter to 0."""
    with nodes.connect(0) as db:
        db.query("MERGE (c:Counter) SET c.n = 0")
        yield db
    eventually(lambda: not nodes[0].sessions.open_transactions)


@pytest.fixture
def db(nodes, connect, other):
    return connect(nodes[0], bookmark=other.bookmark)


def counter(db):
    return db.query(READ, consistency="strong").rows[0][0]


def increment(tx):
    ((n,),) = tx.query(READ).rows
    tx.query(WRITE, {"n": n + 1})
    return n + 1


def break_stream_at(monkeypatch, kind, *, after_running):
    """Once."""
    answer, broken = GraphConversation.answer, []

    def breaking(conversation, request, line):
        if broken or not pb.ConverseRequest.FromString(request).HasField(kind):
            return answer(conversation, request, line)
        broken.append(after_running and answer(conversation, request, line))
        return line._cancel()

    monkeypatch.setattr(GraphConversation, "answer", breaking)


def test_a_block_sees_its_own_writes_and_commits_them_at_its_end(db, other):
    with db.begin() as tx:
        assert tx.query(WRITE, {"n": 1}).stats.counters == {"properties_set": 1}
        assert increment(tx) == 2
        assert (counter(other), counter(db)) == (0, 0)
    assert db.query(READ).rows == [[2]]
    with pytest.raises(geolayer.InvalidInput, match="has been committed"):
        tx.query(READ)


def test_a_commit_counts_all_that_the_transaction_changed(db):
    tx = db.begin()
    increment(tx), increment(tx)
    with pytest.raises(geolayer.InvalidInput, match="above 0"):
        tx.commit(timeout=0)
    assert counter(db) == 0
    assert tx.commit().counters == {"properties_set": 2}


def test_an_exception_or_a_rollback_undoes_everything(db):
    with pytest.raises(KeyError), db.begin() as tx:
        increment(tx)
        raise KeyError
    with db.begin() as tx:
        increment(tx)
        tx.rollback()
    assert counter(db) == 0


def test_a_failed_statement_ends_the_transaction_even_if_the_block_catches_it(db):
    with pytest.raises(geolayer.InvalidInput, match="after an error"), db.begin() as tx:
        increment(tx)
        with pytest.raises(geolayer.QueryError):
            tx.query("RETURN nothing")
    assert counter(db) == 0


def test_a_read_only_transaction_is_one_snapshot(db, other):
    tx = db.begin(read_only=True)
    assert tx.query(READ).rows == [[0]]
    other.query(WRITE, {"n": 5})
    assert tx.query(READ).rows == [[0]]
    with pytest.raises(geolayer.QueryError, match="read-only"):
        increment(tx)


def test_the_helper_runs_a_loser_again_with_its_seniority(db, other, monkeypatch):
    begin, retries = Sessions.begin, []
    monkeypatch.setattr(Sessions, "begin", lambda *given: (retries.append(given[-1]), begin(*given))[1])

    def overtaken_once(tx):
        tx.query(READ)
        if len(retries) == 1:
            other.query(WRITE, {"n": 10})
        return increment(tx)

    assert db.run_transaction(overtaken_once, consistency="strong") == counter(db) == 11
    assert retries[0] is None and retries[1] is not None


def test_no_update_is_lost_between_two_dcs(nodes, connect, other):
    clients = [connect(node, bookmark=other.bookmark) for node in nodes] * 2
    with ThreadPoolExecutor(4) as pool:
        seen = pool.map(lambda each: each.run_transaction(increment, timeout=300), clients * 3)
    assert sorted(seen) == list(range(1, 13)) and counter(other) == 12


def test_the_helper_does_not_repeat_a_mistake(db):
    calls = []
    with pytest.raises(geolayer.QueryError):
        db.run_transaction(lambda tx: (calls.append(tx), tx.query("RETURN nothing")))
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("kind", "after_running", "tries"), [("query", True, 2), ("commit", False, 2), ("commit", True, 1)]
)
def test_a_broken_connection_never_applies_the_work_twice(db, monkeypatch, kind, after_running, tries):
    break_stream_at(monkeypatch, kind, after_running=after_running)
    calls = []
    assert db.run_transaction(lambda tx: (calls.append(tx), increment(tx))[1]) == 1
    assert (db.query(READ).rows, len(calls)) == ([[1]], tries)


def test_a_commit_that_cannot_be_settled_is_unknown_and_is_not_repeated(db, monkeypatch):
    def refuse(_request):
        raise geolayer.StorageError("the disk is full.")

    break_stream_at(monkeypatch, "commit", after_running=True)
    monkeypatch.setattr(Request, "resolve", refuse)
    with pytest.raises(geolayer.OutcomeUnknown) as unknown:
        db.run_transaction(increment)
    monkeypatch.undo()
    assert db.resolve(unknown.value.request_id) and counter(db) == 1


def test_a_commit_on_a_stream_that_had_broken_needs_no_receipt(nodes, db, monkeypatch):
    increment(tx := db.begin())
    for line in lines_of(nodes[0]):
        line._cancel()
    eventually(lambda: not lines_of(nodes[0]))
    db.resolve("unused")  # its reply follows the news of the break, on the same connection
    monkeypatch.delattr(Request, "resolve")
    with pytest.raises(geolayer.Unavailable, match="can be run again"):
        tx.commit()


def test_closing_the_client_rolls_back(nodes, db, other):
    increment(tx := db.begin())
    db.close()
    eventually(lambda: not nodes[0].sessions.open_transactions)
    with pytest.raises(geolayer.Unavailable, match="not committed"):
        tx.query(READ)
    assert counter(other) == 0


def test_a_transaction_that_is_dropped_rolls_back(nodes, other):
    increment(other.begin())
    gc.collect(0)
    eventually(lambda: not nodes[0].sessions.open_transactions, 50)  # less than the node lets one idle
    assert counter(other) == 0
