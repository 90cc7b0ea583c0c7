"""TLS, tokens and roles on the Bolt port."""

import ssl

import neo4j
import pytest
from neo4j import exceptions

from geolayer.errors import InvalidInput
from geolayer.plumbing.security import Security
from geolayer_cli.certificates import make_security_folder
from geolayer_node.bolt import limits
from geolayer_node.bolt import messages as kinds
from geolayer_node.bolt.server import BoltServer
from tests.bolt.wire import ALL, Wire, run
from tests.support.cluster import small_topology
from tests.support.inprocess import Nodes, eventually


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    make_security_folder(made := tmp_path_factory.mktemp("security"), small_topology("a"))
    return made


@pytest.fixture(scope="module")
def node(tmp_path_factory, folder):
    with Nodes(tmp_path_factory.mktemp("nodes"), 2, security=Security.load(folder, "a")) as nodes:
        yield nodes[0]


@pytest.fixture
def connect(node, folder, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(folder / "ca.pem"))
    return lambda auth, scheme="neo4j+s": neo4j.GraphDatabase.driver(
        f"{scheme}://{node.bolt_server.address}", auth=auth, max_transaction_retry_time=0
    )


def token(folder, role):
    return (folder / f"{role}.token").read_text()


@pytest.mark.parametrize("scheme", ["bolt+s", "bolt+ssc", "neo4j+s", "neo4j+ssc"])
def test_a_token_serves_as_password_or_bearer_over_tls(connect, folder, scheme):
    for auth in (("anyone", token(folder, "read")), neo4j.bearer_auth(token(folder, "read"))):
        with connect(auth, scheme) as driver:
            assert driver.execute_query("RETURN $x", x="x" * 300_000).records[0][0] == "x" * 300_000


def test_no_token_and_no_tls_get_nowhere(connect, folder):
    for auth in (None, ("neo4j", "password"), neo4j.kerberos_auth(token(folder, "admin"))):
        with connect(auth) as driver, pytest.raises(exceptions.AuthError, match="missing or unknown"):
            driver.verify_connectivity()
    with connect(("neo4j", token(folder, "admin")), "bolt") as driver, pytest.raises(exceptions.DriverError):
        driver.verify_connectivity()


@pytest.mark.parametrize(("role", "allowed"), [("read", 1), ("write", 2), ("admin", 3)])
def test_roles_are_those_of_grpc(connect, folder, role, allowed):
    statements = ["MATCH (n) RETURN count(n)", "CREATE ()", "CREATE INDEX IF NOT EXISTS FOR (n:A) ON (n.b)"]
    with connect(("neo4j", token(folder, role))) as driver, driver.session() as session:
        for run_it in (driver.execute_query, lambda text: session.run(text).consume()):
            for text in statements[:allowed]:
                run_it(text)
            for text in statements[allowed:]:
                with pytest.raises(exceptions.Forbidden, match="needs the role"):
                    run_it(text)


def test_a_pooled_connection_takes_each_sessions_own_role(connect, folder):
    with connect(("neo4j", token(folder, "admin")), "bolt+s") as driver:
        driver.execute_query("CREATE ()")
        with pytest.raises(exceptions.Forbidden):
            driver.execute_query("CREATE ()", auth_=("neo4j", token(folder, "read")))
        driver.execute_query("CREATE ()")


def test_older_versions_check_the_token_too_and_logoff_forgets_it(node, folder):
    tls, address = ssl.create_default_context(cafile=folder / "ca.pem"), node.bolt_server.address
    with Wire(address, (4, 4), hello=False, tls=tls) as wire:
        assert "Unauthorized" in wire.fail((kinds.HELLO, {"scheme": "basic", "credentials": "x"}))
    with Wire(address, hello={"scheme": "bearer", "credentials": token(folder, "admin")}, tls=tls) as wire:
        wire.succeed((kinds.LOGOFF,))
        assert "has not logged in" in wire.fail(run("RETURN 1"))


def test_reset_interrupts_under_tls(node, folder, monkeypatch):
    monkeypatch.setattr(limits, "KEEP_ALIVE_S", 0)
    tls, hello = ssl.create_default_context(cafile=folder / "ca.pem"), {"scheme": "bearer"}
    with Wire(
        node.bolt_server.address, hello=hello | {"credentials": token(folder, "read")}, tls=tls
    ) as wire:
        wire.send(run("UNWIND range(1, 999999) AS a UNWIND range(1, 999999) AS b RETURN sum(b % 7)"), ALL)
        eventually(lambda: node.client_server.admission.taken)
        assert wire.socket.recv(2) == b"\0\0"
        wire.send((kinds.RESET,))
        assert "Terminated" in wire.answer()[1]["code"]


def test_a_tls_handshake_that_stops_halfway_is_dropped(node, monkeypatch):
    monkeypatch.setattr(limits, "LOGIN_S_MAX", 0.1)
    with Wire(node.bolt_server.address, None) as wire:
        wire.socket.sendall(b"\x16\x03\x01\x02\x00\x01")
        assert wire.is_closed()


def test_the_port_stays_on_loopback_without_security():
    with pytest.raises(InvalidInput, match="open to other machines"):
        BoltServer("0.0.0.0:0", Security())
