"""What a node does with messages that a driver would not send, or not at that moment."""

import random

import pytest

from geolayer import errors
from geolayer_node.bolt import framing, limits, work
from geolayer_node.bolt import messages as kinds
from geolayer_node.bolt.failures import failure_of
from geolayer_node.bolt.transport import Transport
from tests.bolt import fuzz
from tests.bolt.wire import ALL, Wire, framed, handshake, run
from tests.support.inprocess import Nodes, eventually

BEGIN, COMMIT, RESET = (kinds.BEGIN, {}), (kinds.COMMIT,), (kinds.RESET,)
ENDLESS = "UNWIND range(1, 999999) AS a UNWIND range(1, 999999) AS b RETURN sum(b % 7)"


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("node"), 1) as nodes:
        yield nodes[0]


@pytest.fixture
def address(node):
    yield node.bolt_server.address
    eventually(lambda: not node.bolt_server.connections)
    assert not node.client_server.admission.taken and not len(node.sessions.open_transactions)


@pytest.mark.parametrize("version", framing.VERSIONS, ids=str)
def test_each_version_gets_its_own_forms(address, version):
    with Wire(address, version) as wire:
        ((vertex, name, moment),) = wire.rows(
            "CREATE (n:Form {a: 1}) RETURN n, elementId(n), datetime('1970-01-01T02:00+02:00')"
        )
    assert wire.greeting["server"].startswith("Neo4j/5.")
    assert vertex.fields[1:] == [["Form"], {"a": 1}] + [name] * (version >= (5, 0))
    assert moment == ((ord("I"), [0, 0, 7200]) if version >= (5, 0) else (ord("F"), [7200, 0, 7200]))


def test_version_4_4_counts_in_utc_when_asked(address):
    with Wire(address, (4, 4), {"patch_bolt": ["utc"]}) as wire:
        assert wire.greeting["patch_bolt"] == ["utc"]
        assert wire.rows("RETURN datetime('1970-01-01T02:00+02:00')") == [[(ord("I"), [0, 0, 7200])]]


def test_strangers_are_turned_away(address):
    with Wire(address, None) as wire:
        wire.socket.sendall(handshake(3, 0))
        assert wire.socket.recv(4) == bytes(4) and wire.is_closed()
    with Wire(address, None) as wire:
        wire.socket.sendall(b"GET /")
        assert wire.is_closed()
    for message in (run("CREATE (:Intruder)"), RESET, (kinds.HELLO, {"x": "x" * limits.LOGIN_BYTES_MAX})):
        with Wire(address, hello=False) as wire:
            assert "ClientError" in wire.fail(message) and wire.is_closed()


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (run("RETURN"), "Statement.SyntaxError"),
        (run("RETURN $x"), "Statement.ParameterMissing"),
        (run("RETURN 1 / 0"), "Statement.ArithmeticError"),
        (run("CALL no.such()"), "Procedure.ProcedureNotFound"),
        (run("CREATE ()", mode="r"), "Statement.AccessMode"),
        (run("RETURN 1", db="movies"), "DatabaseNotFound"),
        (run("RETURN 1", imp_user="ines"), "Security.Unauthorized"),
        (run("RETURN 1", bookmarks=["FB:kcwQ"]), "InvalidBookmark"),
        (run("RETURN 1", tx_metadata={"consistency": "some"}), "session, strong or eventual"),
        (run("RETURN 1", tx_metadata={"slo_ms": -1}), "slo_ms 0 or more"),
        (run(ENDLESS, tx_timeout=1), "TransactionTimedOut"),
        (ALL, "Request.Invalid: there is no such open result"),
        (COMMIT, "Request.Invalid: no transaction"),
        ((kinds.HELLO, {}), "already logged in"),
        ((kinds.RUN, 1, 2, 3), "InvalidFormat"),
        (b"\xff", "InvalidFormat"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_after_a_failure_all_is_ignored_until_reset(address, message, words):
    with Wire(address) as wire:
        assert words in wire.fail(message)
        wire.send(run("RETURN 1"), ALL)
        assert [wire.answer()[0], wire.answer()[0]] == [kinds.IGNORED] * 2
        wire.succeed(RESET)
        assert wire.rows("RETURN 1") == [[1]]


def test_only_errors_that_applied_nothing_have_a_code_that_drivers_retry():
    every = [
        each for each in vars(errors).values() if isinstance(each, type) and issubclass(each, errors.Error)
    ]
    retried = {each for each in every if "Transient" in failure_of(each("why"))["code"]}
    assert retried == {errors.Conflict, errors.Overloaded, errors.Unavailable}
    assert failure_of(errors.OutcomeUnknown("why"))["code"].startswith("Neo.DatabaseError.")


def test_results_of_one_transaction_are_pulled_in_any_order(address, monkeypatch):
    monkeypatch.setattr(work, "OPEN_RESULTS_MAX", 2)
    three = run("UNWIND [1, 2, 3] AS x RETURN x")
    for mode in "rw":
        with Wire(address) as wire:
            _, first, _ = wire.succeed((kinds.BEGIN, {"mode": mode}), three, run("RETURN 'last'"))
            one = {"n": 1, "qid": first["qid"]}
            answers = wire.succeed((kinds.PULL, one), ALL, (kinds.DISCARD, one), (kinds.PULL, one))
            assert [(each.get("rows"), each["has_more"]) for each in answers] == [
                ([[1]], True),
                ([["last"]], False),
                (None, True),
                ([[3]], False),
            ]
            wire.succeed(three, three)
            assert "2 open results" in wire.fail(three)


def test_a_discarded_read_is_not_run_to_its_end(address):
    with Wire(address) as wire:
        rows = run("UNWIND range(1, 999999) AS a UNWIND range(1, 999999) AS b RETURN b")
        assert wire.succeed(rows, (kinds.DISCARD, {"n": -1}))[1]["has_more"] is False


def test_transactions_can_be_given_as_statements(address):
    with Wire(address, (4, 4)) as wire:
        for text in (
            "BEGIN",
            "CREATE (:Text {n: 1})",
            "ROLLBACK",
            "begin;",
            "CREATE (:Text {n: 2})",
            "COMMIT",
        ):
            wire.rows(text)
        assert wire.rows("MATCH (t:Text) RETURN t.n") == [[2]]


def test_reset_interrupts_a_statement_and_rolls_back(node, address, monkeypatch):
    monkeypatch.setattr(limits, "KEEP_ALIVE_S", 0)
    with Wire(address) as wire:
        wire.succeed((kinds.BEGIN, {"tx_timeout": 0}), run("CREATE (:Interrupted)"), ALL)
        wire.send(run(ENDLESS), ALL, COMMIT)
        eventually(lambda: node.client_server.admission.taken)
        assert wire.socket.recv(2) == framing.KEEP_ALIVE
        wire.send(RESET)
        answers = [wire.answer() for _ in range(4)]
        assert [tag for tag, _ in answers] == [kinds.FAILURE, kinds.IGNORED, kinds.IGNORED, kinds.SUCCESS]
        assert answers[0][1]["code"] == "Neo.ClientError.Transaction.Terminated"
        assert wire.rows("MATCH (n:Interrupted) RETURN n") == []


@pytest.mark.parametrize("is_busy", [False, True])
def test_a_lost_connection_cancels_and_rolls_back(node, address, is_busy):
    with Wire(address) as wire:
        wire.succeed((kinds.BEGIN, {"tx_timeout": 0}), run("CREATE (:Lost)"), ALL)
        if is_busy:
            wire.send(run(ENDLESS), ALL, COMMIT)
            eventually(lambda: node.client_server.admission.taken)
    eventually(lambda: not node.bolt_server.connections)
    with Wire(address) as wire:
        assert wire.rows("MATCH (n:Lost) RETURN n") == []


@pytest.mark.parametrize("sent", [b"", framing.MAGIC, handshake(5, 4) + framed((kinds.HELLO, {}))], ids=len)
def test_a_client_that_never_logs_in_is_dropped(address, monkeypatch, sent):
    monkeypatch.setattr(limits, "LOGIN_S_MAX", 0.1)
    with Wire(address, None) as wire:
        wire.socket.sendall(sent)
        while not wire.is_closed():  # its answers come first
            pass


def test_keep_alives_do_not_prolong_a_login(address, monkeypatch):
    monkeypatch.setattr(limits, "LOGIN_S_MAX", 0.3)
    with Wire(address, None) as wire, pytest.raises(ConnectionError):
        wire.socket.sendall(handshake(5, 4))
        eventually(lambda: wire.socket.sendall(framing.KEEP_ALIVE))


@pytest.mark.parametrize(
    ("limit", "sent"),
    [
        ("STALL_S_MAX", framed(run("RETURN 1"))[:-3]),
        ("STALL_S_MAX", framed(run("UNWIND range(1, 99999) AS i RETURN $x", {"x": "x" * 60_000}), ALL)),
        ("RESULT_IDLE_S_MAX", framed(run("RETURN 1"))),
        ("IDLE_S_MAX", framed(RESET)),
    ],
    ids=["half a message", "never reads", "never pulls", "idle"],
)
def test_a_client_that_stalls_is_dropped(node, address, monkeypatch, limit, sent):
    with Wire(address) as wire:
        monkeypatch.setattr(limits, limit, 0.1)
        wire.socket.sendall(sent)
        eventually(lambda: not node.bolt_server.connections)


def test_a_message_above_the_limit_fails_alone(address, monkeypatch):
    monkeypatch.setattr(limits, "MESSAGE_BYTES_MAX", 300_000)
    with Wire(address) as wire:
        assert wire.rows("RETURN $x", {"x": "x" * 200_000}) == [["x" * 200_000]]
        assert "larger than 300,000 bytes" in wire.fail(run("RETURN $x", {"x": "x" * 400_000}))
        wire.succeed(RESET, run("RETURN 1"), ALL)


def test_connections_are_bounded_and_told_so(node, address, monkeypatch):
    monkeypatch.setattr(node.bolt_server, "connections_max", 1)
    monkeypatch.setattr(limits, "REFUSALS_MAX", 1)
    monkeypatch.setattr(limits, "LOGIN_S_MAX", 600)
    with Wire(address) as first, Wire(address, hello=False) as second, Wire(address, None) as third:
        assert third.is_closed()
        assert "TransientError" in second.fail((kinds.HELLO, {})) and second.is_closed()
        assert first.rows("RETURN 1") == [[1]]


def test_grpcs_limit_on_calls_holds_but_never_disowns_a_committed_write(node, address):
    admission = node.client_server.admission
    with Wire(address) as wire:
        wire.succeed(run("CREATE (n:Admitted) RETURN 1"))
        for _ in range(admission.places):
            admission.enter()
        try:
            assert wire.succeed(ALL)[0]["rows"] == [[1]]
            assert "TransientError.Request.NoThreadsAvailable" in wire.fail(run("RETURN 1"))
        finally:
            for _ in range(admission.places):
                admission.leave()


def test_a_pipelined_read_takes_one_receive_and_one_send(node, address, monkeypatch):
    calls = []

    def count(name):
        real = getattr(Transport, name)

        def counted(self, *arguments):
            result = real(self, *arguments)
            calls.append(name)
            return result

        monkeypatch.setattr(Transport, name, counted)

    count("receive")
    count("send")
    monkeypatch.setattr(limits, "KEEP_ALIVE_S", 600)
    with Wire(address) as wire:
        for _ in range(10):
            wire.rows("RETURN 1")
    eventually(lambda: not node.bolt_server.connections)
    assert calls == ["receive", "send"] * 12  # with the handshake and the login


def test_stopping_a_node_ends_its_connections_and_their_work(tmp_path):
    with Nodes(tmp_path, 1) as nodes:
        node = nodes[0]
        with Wire(node.bolt_server.address) as idle, Wire(node.bolt_server.address) as busy:
            idle.succeed(BEGIN, run("CREATE ()"), ALL)
            busy.send(run(ENDLESS, tx_timeout=0), ALL)
            eventually(lambda: node.client_server.admission.taken)
            nodes.stop(0)
            assert idle.is_closed() and not len(node.sessions.open_transactions)
            eventually(lambda: not node.client_server.admission.taken)


def test_mutated_input_is_understood_or_refused(node):
    door, chance, seeds = fuzz.door_of(node), random.Random(1), fuzz.seeds()
    assert all(fuzz.exercise(seed, door) for seed in seeds)
    understood = 0
    for _ in range(4000):
        data = bytearray(chance.choice(seeds))
        for _ in range(chance.randint(1, 2)):
            at = chance.randrange(len(data) + 1)
            data[at : at + chance.choice((0, 1, 1, 1))] = chance.randbytes(chance.choice((0, 1, 1, 1)))
        understood += fuzz.exercise(bytes(data), door)
    assert 200 < understood < 3800
