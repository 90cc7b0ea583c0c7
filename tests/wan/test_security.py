"""`geolayer certs`, and what a secure cluster of real processes lets each kind of caller do."""

import ipaddress
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import grpc
import pytest
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store, VerificationError

import geolayer
from geolayer import errors
from geolayer.client.conversation import Conversation
from geolayer.cluster.control import DRAIN_LOG, NODE_STATE, STAGE, Plan
from geolayer.cluster.topology import load_topology
from geolayer.plumbing.channels import metadata_of, open_channel
from geolayer.plumbing.rpc import Empty, Remote
from geolayer.plumbing.security import ROLES, Credentials, Security
from geolayer.plumbing.status_codes import reported_error
from geolayer.proto import graph_pb2 as pb
from geolayer_cli.certificates import make_security_folder
from geolayer_cli.local_cluster import settings
from geolayer_coordinator.api import EXPORT_TRACE, OVERVIEW
from geolayer_wan.links import CHANGE_LINKS, READ_LINKS, LinkChange
from geolayer_wan.probes import PING
from tests.support.cluster import running_cluster, small_topology
from tests.support.commands import run

EXAMPLE = Path(__file__).resolve().parents[2] / "deploy" / "topology.toml"
TIMEOUT_S = 120


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("secure"), small_topology("ab"), secure=True) as cluster:
        yield cluster


def token_of(cluster, role):
    return (cluster.folder / "security" / f"{role}.token").read_text().strip()


def client_credentials(cluster, role):
    return Credentials.of_client(cluster.target.ca_file, token_of(cluster, role))


def query(cluster, text, **credentials):
    with geolayer.connect(cluster.target.node_addresses[0], failover=False, **credentials) as db:
        return db.query(text, consistency="strong", timeout=TIMEOUT_S).rows


def call(address, credentials, method, request=None):
    with Remote(address, credentials) as remote:
        return remote.call(method, request or Empty(), TIMEOUT_S)


def test_certificates_are_valid_for_their_own_hosts_only(tmp_path):
    run("certs", "--topology", EXAMPLE, "--out", tmp_path, "--host", "192.0.2.7")
    ca, london = (
        x509.load_pem_x509_certificate((tmp_path / f).read_bytes()) for f in ("ca.pem", "london.pem")
    )
    policy = PolicyBuilder().store(Store([ca]))
    addresses = (x509.IPAddress(ipaddress.ip_address(ip)) for ip in ("127.0.0.1", "::1", "192.0.2.7"))
    for name in (x509.DNSName("london.example.com"), x509.DNSName("localhost"), *addresses):
        policy.build_server_verifier(name).verify(london, [])
    with pytest.raises(VerificationError):
        policy.build_server_verifier(x509.DNSName("virginia.example.com")).verify(london, [])


def test_secrets_are_private_and_servers_hold_no_token(tmp_path):
    make_security_folder(folder := tmp_path / "security", load_topology(EXAMPLE))
    for path in (folder, *folder.iterdir()):
        assert path.suffix == ".pem" or not path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    security = Security.load(folder, "london")
    for role in ROLES:
        token = (folder / f"{role}.token").read_text().strip()
        security.authorize(token, role)
        assert token not in (folder / "token-hashes.json").read_text()


def test_certs_never_overwrites_and_leaves_nothing_when_it_fails(tmp_path):
    with pytest.raises(errors.InvalidInput, match="not a host name"):
        run("certs", "--topology", EXAMPLE, "--out", tmp_path / "out", "--host", "london:7401")
    with pytest.raises(errors.InvalidInput, match=r"would replace ca\.pem"):
        make_security_folder(tmp_path / "out", small_topology(["CA", "us"]))
    assert not any(tmp_path.iterdir())
    (tmp_path / "ca.pem").write_text("mine")
    with pytest.raises(errors.InvalidInput, match="not an empty folder"):
        run("certs", "--topology", EXAMPLE, "--out", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_each_role_can_do_its_own_work_and_no_more(cluster):
    def as_role(role, text):
        return query(cluster, text, ca_file=cluster.target.ca_file, token=token_of(cluster, role))

    as_role("write", "CREATE (:Note {by: 'write'})")
    with pytest.raises(errors.AccessDenied, match="'write'"):
        as_role("read", "CREATE (:Note {by: 'read'})")
    assert [row[0] for row in as_role("read", "MATCH (n:Note) RETURN n.by")] == ["write"]
    reader = {"ca_file": cluster.target.ca_file, "token": token_of(cluster, "read")}
    with geolayer.connect(cluster.target.node_addresses[0], **reader) as db:
        with pytest.raises(errors.AccessDenied, match="'write'"):
            db.put(None, {"by": "read"})
        with pytest.raises(errors.AccessDenied, match="'write'"), db.begin() as tx:
            tx.query("CREATE (:Note {by: 'read'})")
    coordinator = cluster.target.coordinator_address
    call(coordinator, client_credentials(cluster, "read"), OVERVIEW)
    with (
        Remote(coordinator, client_credentials(cluster, "write")) as remote,
        pytest.raises(errors.AccessDenied),
    ):
        list(remote.stream(EXPORT_TRACE, Empty(), TIMEOUT_S))


@pytest.mark.parametrize("token", [None, "0" * 64])
def test_a_missing_or_unknown_token_is_refused(cluster, token):
    with pytest.raises(errors.AccessDenied):
        query(cluster, "RETURN 1", ca_file=cluster.target.ca_file, token=token)
    credentials = Credentials.of_client(cluster.target.ca_file, token)
    with open_channel(cluster.target.node_addresses[0], credentials) as channel:
        with pytest.raises(grpc.RpcError) as refused:
            Conversation(channel, metadata_of(credentials)).ask(
                pb.ConverseRequest(begin={}, timeout_s=TIMEOUT_S)
            )
        assert isinstance(reported_error(refused.value), errors.AccessDenied)
    with pytest.raises(errors.AccessDenied):
        call(
            cluster.target.coordinator_address, Credentials.of_client(cluster.target.ca_file, token), OVERVIEW
        )


def test_clients_need_tls_and_trust_only_the_clusters_ca(cluster, tmp_path):
    make_security_folder(tmp_path, cluster.target.topology)
    address = cluster.target.node_addresses[0]
    assert call(address, client_credentials(cluster, "read"), NODE_STATE).dc == "a"
    for ca_file in (None, tmp_path / "ca.pem"):
        with pytest.raises(errors.Unavailable):
            call(address, Credentials.of_client(ca_file, token_of(cluster, "admin")), NODE_STATE)


def test_internal_ports_admit_only_the_clusters_own_certificates(cluster, tmp_path):
    make_security_folder(tmp_path, cluster.target.topology)
    own, foreign = (
        Security.load(folder, "b").credentials for folder in (cluster.folder / "security", tmp_path)
    )
    outsiders = (
        Credentials(),
        client_credentials(cluster, "admin"),
        Credentials(own.ca_pem, None, foreign.certificate_pem, foreign.key_pem),
    )
    peer_port, control_port = (
        cluster.target.topology.dcs[0].peer_address,
        cluster.settings.wan_control_address,
    )
    for address, method in ((peer_port, PING), (control_port, READ_LINKS)):
        call(address, own, method)
        for outsider in outsiders:
            with pytest.raises(errors.Unavailable):
                call(address, outsider, method)


def test_a_token_cannot_make_internal_calls_on_the_client_port(cluster):
    for method, request in ((STAGE, Plan(epoch=9)), (DRAIN_LOG, Empty()), (PING, Empty())):
        with pytest.raises(errors.InvalidInput, match="does not serve this call"):
            call(cluster.target.node_addresses[0], client_credentials(cluster, "admin"), method, request)


def test_only_an_admin_changes_or_loads_links(cluster):
    address = cluster.target.node_addresses[0]
    with pytest.raises(errors.AccessDenied, match="'admin'"):
        call(address, client_credentials(cluster, "write"), CHANGE_LINKS, LinkChange(cut=True))
    with pytest.raises(errors.AccessDenied, match="'admin'"):
        run("wan", "check", "--dir", cluster.folder, "--token", token_of(cluster, "write"))
    assert not cluster.links().states[0].cut
    run("wan", "set", "--dir", cluster.folder, "a", "--mbps", 90)
    assert cluster.links().states[0].mbps == 90


def test_a_cluster_that_lost_its_certificates_gets_new_ones_and_stays_secure(cluster):
    old_token = token_of(cluster, "admin")
    cluster.stop()
    shutil.rmtree(cluster.folder / "security")
    run("up", "--dir", cluster.folder)
    with pytest.raises(errors.AccessDenied):
        query(cluster, "RETURN 1", ca_file=cluster.target.ca_file, token=old_token)
    assert query(cluster, "RETURN 1", ca_file=cluster.target.ca_file, token=token_of(cluster, "read"))


@pytest.mark.parametrize(
    "arguments",
    [
        "geolayer_cli node --dc a --data data --wan off --listen 0.0.0.0:0",
        "geolayer_cli node --dc a --data data --wan off --peer-listen 0.0.0.0:0",
        "geolayer_cli node --dc a --data data --wan off --metrics-listen 0.0.0.0:0",
        "geolayer_cli coordinator --data data --listen 0.0.0.0:0",
        "geolayer_cli coordinator --data data --dashboard-listen 0.0.0.0:0",
        "geolayer_wan emulator --listen 0.0.0.0:0 --relay 127.0.0.1:0",
        "geolayer_wan emulator --listen 127.0.0.1:0 --relay 0.0.0.0:0",
    ],
)
def test_an_open_port_without_security_needs_the_flag(tmp_path, arguments):
    settings.create(tmp_path, small_topology("a"))
    command = [sys.executable, "-m", *arguments.split(), "--topology", "topology.toml"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 1
    assert "--allow-insecure" in ended.stderr and "Traceback" not in ended.stderr
