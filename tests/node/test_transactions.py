"""Interactive transactions are serializable, need no more rounds than a statement, and are bounded."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import geolayer
from geolayer.cluster.placement import ItemSet
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer_node.replication.streams import Streams
from geolayer_node.sessions import open_transactions
from geolayer_node.sessions.options import Options
from tests.node.accounts import account_nodes
from tests.support.inprocess import EVERYTHING, eventually

BALANCE = "MATCH (a:Account {id: $id}) RETURN a.balance"
SET_BALANCE = "MATCH (a:Account {id: $id}) SET a.balance = $to"
INCREMENT = "MATCH (a:Account {id: $id}) SET a.balance = a.balance + 1 RETURN a.balance"


def call():
    return Call(Budget.of_seconds(60), lambda _role: None)


class Client:
    """One transaction, spoken to as a front door would."""

    def __init__(self, node, read_only=False, retry=None, **options):
        self.open = node.sessions.begin(Options(**options), call(), read_only, retry=retry)
        self.rounds = 0

    def __call__(self, text, **parameters):
        query = self.open.query([(text, parameters)], call())
        rows = [row for page in query.pages() for row in page.rows]
        self.rounds += len(query.summary().usage.rounds)
        return rows

    def commit(self):
        summary = self.open.commit(call())
        self.rounds += len(summary.usage.rounds)
        return summary


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with account_nodes(tmp_path_factory.mktemp("transactions")) as nodes:
        nodes.connect(0).query("CREATE INDEX FOR (a:Account) ON (a.shift)")
        yield nodes


@pytest.fixture(params=["no copies", "copies"], scope="module")
def placed(request, cluster):
    cluster.place([EVERYTHING if request.param == "copies" else ItemSet()] * 3)
    return cluster


def opened(nodes):
    """Accounts 0, 1 and 2 are homed at a, b and c, work on the day shift, and every snapshot has them."""
    bookmark = None
    for shard in range(3):
        with nodes.connect(shard, bookmark=bookmark) as db:
            if not shard:
                db.query("MATCH (n) DETACH DELETE n")
            db.query("CREATE (:Account {id: $id, balance: 100, shift: 'day'})", {"id": shard})
            bookmark = db.bookmark
    nodes.settle()
    ts = max(node.shard.log.bounds.latest_ts for node in nodes)
    eventually(lambda: all(node.replication.streams.stable_ts() >= ts for node in nodes))
    return nodes


@pytest.fixture
def nodes(placed):
    yield opened(placed)
    eventually(lambda: not any(len(node.sessions.open_transactions) for node in placed))


@pytest.fixture
def plain(cluster):
    return opened(cluster)


def truth(nodes, text, **parameters):
    with nodes.connect(0) as db:
        return db.query(text, parameters, consistency="strong").rows


def test_no_update_is_lost(nodes):
    first, second = Client(nodes[0]), Client(nodes[1])
    assert first(BALANCE, id=2) == second(BALANCE, id=2) == [[100]]
    first(SET_BALANCE, id=2, to=110)
    first.commit()
    with pytest.raises(geolayer.Conflict):
        second(SET_BALANCE, id=2, to=120)
        second.commit()
    assert truth(nodes, BALANCE, id=2) == [[110]]


SKEWS = {
    "records": (
        "MATCH (a:Account) WHERE a.id IN [0, 1] RETURN sum(a.balance)",
        "MATCH (a:Account {id: $id}) SET a.balance = -100",
    ),
    "a list": (
        "MATCH (:Account {id: 2})<-[e:OWES]-() RETURN count(e)",
        "MATCH (a:Account {id: $id}), (b:Account {id: 2}) CREATE (a)-[:OWES]->(b)",
    ),
    "an index": (
        "MATCH (a:Account {shift: 'night'}) RETURN count(a)",
        "MATCH (a:Account {id: $id}) SET a.shift = 'night'",
    ),
    "a phantom in a label": ("MATCH (l:Lease) RETURN count(l)", "CREATE (:Lease {holder: $id})"),
    "a phantom under a key": (
        "MATCH (a:Account) WHERE a.id IN [10, 11] RETURN count(a)",
        "CREATE (:Account {id: 10 + $id})",
    ),
}


@pytest.mark.parametrize("through", SKEWS)
def test_there_is_no_write_skew(nodes, through):
    """The loser reads only after the winner has committed, at a snapshot from before: the harder case."""
    check, write = SKEWS[through]
    with nodes.connect(2) as db:  # so that the lists exist, and no record need change
        db.query("MATCH (a:Account) CREATE (a)-[:OWES]->(a), (:Lease)")
    nodes.settle()
    winner, loser = Client(nodes[0], consistency="strong"), Client(nodes[1], consistency="strong")
    before = winner(check)
    loser("CREATE (:Note)")
    loser("RETURN 1")
    winner(write, id=0)
    winner.commit()
    assert loser(check) == before
    loser(write, id=1)
    with pytest.raises(geolayer.Conflict):
        loser.commit()
    assert truth(nodes, "MATCH (n:Note) RETURN n") == []


@pytest.mark.parametrize("through", SKEWS)
def test_there_is_no_write_skew_when_both_read_first(plain, through):
    check, write = SKEWS[through]
    winner, loser = Client(plain[0]), Client(plain[1])
    assert winner(check) == loser(check)
    winner(write, id=0)
    winner.commit()
    with pytest.raises(geolayer.Conflict):
        loser(write, id=1)


@pytest.mark.parametrize("read_only", [True, False])
def test_reads_repeat_and_see_no_phantom(nodes, read_only):
    reader = Client(nodes[1], read_only)
    assert reader(BALANCE, id=0) == [[100]]
    with nodes.connect(1) as db:
        db.query(
            "MATCH (a:Account) SET a.balance = 0 WITH count(*) AS n CREATE (:Account {id: 9, balance: 1})"
        )
    nodes.settle()
    assert reader(BALANCE, id=2) == [[100]]
    assert reader("MATCH (a:Account) RETURN count(a), sum(a.balance)") == [[3, 300]]
    rounds = reader.rounds
    reader.commit()
    assert reader.rounds == rounds


def test_writes_are_private_until_the_commit_and_go_with_a_rollback(plain):
    writer = Client(plain[0])
    writer(SET_BALANCE, id=1, to=1)
    writer("MATCH (a:Account {id: 1}) CREATE (a)-[:OWES]->(:Account {id: 7})")
    assert writer("MATCH (a)-[:OWES]->(b) RETURN a.balance, b.id") == [[1, 7]]
    everything = "MATCH (a:Account) RETURN count(a), sum(a.balance)"
    assert truth(plain, everything) == [[3, 300]]
    writer.open.rollback()
    with pytest.raises(geolayer.Cancelled):
        writer.commit()
    assert truth(plain, everything) == [[3, 300]]


def test_a_failed_statement_ends_the_transaction(plain):
    writer = Client(plain[0])
    writer(SET_BALANCE, id=1, to=1)
    with pytest.raises(geolayer.QueryError):
        writer("RETURN 1 / 0")
    with pytest.raises(geolayer.InvalidInput, match="ended after an error"):
        writer.commit()
    assert truth(plain, BALANCE, id=1) == [[100]]


def test_one_statement_takes_the_rounds_of_a_plain_write(nodes, monkeypatch):
    monkeypatch.setattr(open_transactions, "HOLD_S_MAX", 600)
    with nodes.connect(0) as db:
        plain_rounds = db.query(INCREMENT, {"id": 2}).stats.wan_rounds
    nodes.settle()
    writer = Client(nodes[0])
    assert writer(INCREMENT, id=2) == [[102]]
    assert writer.commit().counters.properties_set == 1
    assert 0 < writer.rounds <= plain_rounds


def test_work_in_turn_sees_no_conflict_though_snapshots_trail(nodes, monkeypatch):
    before_ts = nodes[0].shard.snapshot_ts()
    monkeypatch.setattr(Streams, "stable_ts", lambda _: before_ts)
    for turn in range(3):  # single statements, from anywhere
        writer = Client(nodes[turn])
        assert writer(INCREMENT, id=2) == [[101 + turn]]
        writer.commit()
    for turn in range(3):  # reading first, from one DC
        writer = Client(nodes[0])
        assert writer(BALANCE, id=0) == [[100]]
        assert writer(BALANCE, id=1) == [[100 + turn]]
        writer(SET_BALANCE, id=1, to=101 + turn)
        writer.commit()


def test_a_home_that_is_asked_anyway_tells_that_the_snapshot_trails(plain, monkeypatch):
    plain.place([ItemSet()] * 3)
    before_ts = plain[0].shard.snapshot_ts()
    monkeypatch.setattr(Streams, "stable_ts", lambda _: before_ts)
    assert truth(plain, INCREMENT, id=2) == [[101]]
    writer = Client(plain[1])
    assert writer(BALANCE, id=2) == [[101]]
    writer(SET_BALANCE, id=2, to=102)
    writer.commit()


def test_a_client_that_thinks_after_its_write_blocks_nobody(plain):
    thinker = Client(plain[0])
    thinker(INCREMENT, id=1)
    assert truth(plain, INCREMENT, id=1) == [[101]]
    with pytest.raises(geolayer.Conflict):
        thinker.commit()
    thinker = Client(plain[0])
    thinker(INCREMENT, id=1)
    eventually(lambda: not any(node.shard.commits.participant.prepared for node in plain))
    thinker.commit()
    assert truth(plain, BALANCE, id=1) == [[102]]


def test_a_distant_writer_is_not_starved_by_a_near_one(plain):
    stop, retry = threading.Event(), None

    def hammer():
        with plain.connect(2) as db:
            count = 0
            while not stop.is_set():
                count += len(db.query(INCREMENT, {"id": 2}, timeout=60).rows)
            return count

    with ThreadPoolExecutor(1) as pool:
        near = pool.submit(hammer)
        try:
            for _ in range(50):
                distant = Client(plain[0], retry=retry)
                try:
                    [[balance]] = distant(BALANCE, id=2)
                    if not retry or retry.losses < 2:
                        eventually(lambda seen=balance: truth(plain, BALANCE, id=2)[0][0] > seen)
                    distant(SET_BALANCE, id=2, to=balance + 1_000_000)
                    distant.commit()
                    break
                except geolayer.Conflict:
                    retry = distant.open.retry
        finally:
            stop.set()
    assert truth(plain, BALANCE, id=2) == [[1_000_100 + near.result()]]


def test_a_commit_can_be_settled_by_its_receipt(plain):
    kept, lost = Client(plain[0], request_id="b/kept"), Client(plain[0], request_id="b/lost")
    for client, number in ((kept, 0), (lost, 1)):
        client(INCREMENT, id=number)
        client(INCREMENT, id=number)
    kept.commit()
    with plain.connect(2) as db:
        assert (db.resolve("b/kept"), db.resolve("b/lost")) == (True, False)
    with pytest.raises(geolayer.InvalidInput, match="used or resolved"):
        lost.commit()


def test_a_read_only_transaction_refuses_writes(plain):
    with pytest.raises(geolayer.QueryError, match="read-only"):
        Client(plain[0], read_only=True)(INCREMENT, id=0)


@pytest.mark.parametrize(("limit", "complaint"), [("IDLE_S_MAX", "was idle"), ("AGE_S_MAX", "was open")])
def test_an_abandoned_transaction_is_rolled_back(plain, monkeypatch, limit, complaint):
    monkeypatch.setattr(open_transactions, limit, 0.01)
    abandoned = Client(plain[0])
    eventually(lambda: not len(plain[0].sessions.open_transactions))
    with pytest.raises(geolayer.DeadlineExceeded, match=complaint):
        abandoned.commit()


def test_their_number_and_memory_are_bounded(plain, monkeypatch):
    monkeypatch.setattr(open_transactions, "OPEN_MAX", 2)
    monkeypatch.setattr(plain[0].sessions.open_transactions, "_bytes_max", 500_000)
    first, second = Client(plain[0]), Client(plain[0])
    with pytest.raises(geolayer.Overloaded, match="2 transactions are open"):
        Client(plain[0])
    first("CREATE (:Note {text: $memo})", memo="x" * 300_000)
    with pytest.raises(geolayer.Overloaded, match="memory"):
        second("CREATE (:Note {text: $memo})", memo="x" * 300_000)
    first.commit()
    assert not len(plain[0].sessions.open_transactions)
