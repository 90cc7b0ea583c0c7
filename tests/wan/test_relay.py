"""The relay, on real sockets. A busy machine only makes things slower, so limits are checked from below."""

import random
import select
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

from geolayer.plumbing.channels import PATIENT
from geolayer.plumbing.rpc import Empty, Method, Remote
from geolayer.plumbing.security import Credentials, Security
from geolayer.plumbing.server import Server
from geolayer_wan.probes import Probe, measure_link, serve_echo
from tests.support.cluster import small_topology
from tests.support.inprocess import eventually
from tests.wan.harness import relayed_network, status


@pytest.fixture
def network():
    with relayed_network(small_topology(rtt_ms=40, mbps=40)) as network:
        yield network


def read_all(connection):
    with connection.makefile("rb") as file:
        return file.read()


def send_all(connection, data):
    connection.sendall(data)
    connection.shutdown(socket.SHUT_WR)


def is_silent(connection, seconds):
    return not select.select([connection], [], [], seconds)[0]


def test_each_direction_takes_half_the_round_trip(network):
    near, far = network.connect("a", "b")
    for sender, receiver in ((near, far), (far, near)):
        started_s = time.monotonic()
        sender.sendall(b"x")
        assert receiver.recv(1) == b"x"
        assert time.monotonic() - started_s >= 0.020


def test_bytes_arrive_whole_and_in_order_under_jitter_and_loss(network):
    network.change("a", "b", jitter_ms=30, loss_percent=5)
    near, far = network.connect("a", "b")
    there, back = random.Random(1).randbytes(1 << 20), random.Random(2).randbytes(1 << 20)
    with ThreadPoolExecutor() as pool:
        pool.submit(send_all, near, there)
        assert read_all(far) == there
        pool.submit(send_all, far, back)  # one direction's end leaves the other open
        assert read_all(near) == back


def test_a_direction_shares_its_bandwidth_whoever_dialled(network):
    a_dialled, b_dialled = network.connect("a", "b"), network.connect("b", "a")[::-1]
    started_s = time.monotonic()
    with ThreadPoolExecutor(4) as pool:
        for at_a, _ in (a_dialled, b_dialled):
            pool.submit(send_all, at_a, bytes(1_250_000))
        received = list(pool.map(read_all, (a_dialled[1], b_dialled[1])))
    assert list(map(len, received)) == [1_250_000] * 2
    assert time.monotonic() - started_s >= 0.5  # 20 Mbit at 40 Mbps


@pytest.mark.parametrize("bottleneck", ["link", "receiver", "cut"])
def test_a_sender_is_held_back_instead_of_buffered(network, bottleneck):
    near, _far = network.connect("a", "b")
    network.change("a", "b", mbps=0.1 if bottleneck == "link" else 2000, cut=bottleneck == "cut")
    near.settimeout(0.4)
    with pytest.raises(TimeoutError):
        for _ in range(200):
            near.sendall(bytes(1 << 20))


def test_a_cut_link_is_silent_and_loses_nothing(network):
    near, far = network.connect("a", "b")
    other_near, other_far = network.connect("a", "c")
    network.change("a", "b", rtt_ms=400)
    network.change("b", "a", cut=True)
    near.sendall(b"there")
    far.sendall(b"back")
    newcomer = network.dial("a", network.peer["b"])
    other_near.sendall(b"unaffected")
    assert other_far.recv(99) == b"unaffected"
    assert is_silent(far, 0.6) and is_silent(near, 0) and is_silent(newcomer, 0)
    network.change(cut=False)
    assert (far.recv(99), near.recv(99), status(newcomer)) == (b"there", b"back", 200)


def test_a_change_reaches_open_connections(network):
    near, far = network.connect("a", "b")
    network.change("b", rtt_ms=300)
    started_s = time.monotonic()
    near.sendall(b"x")
    assert far.recv(1) == b"x"
    assert time.monotonic() - started_s >= 0.150


def test_only_other_dcs_peer_addresses_are_admitted(network):
    network.listen("a")
    with socket.create_server(("127.0.0.1", 0)) as bystander:
        for address in (
            f"127.0.0.1:{bystander.getsockname()[1]}",
            network.peer["a"],
            network.proxy["b"],
            "b",
        ):
            assert status(network.dial("a", address)) == 403
        assert is_silent(bystander, 0)


@pytest.mark.parametrize(
    "text", [b"GET / HTTP/1.1\r\n\r\n", b"\r\n\r\n", b"\xff\x00\r\n\r\n", b"x" * 9000], ids=len
)
def test_other_requests_are_refused(network, text):
    assert status(network.request("a", text)) == 400


def test_a_peer_that_is_down_is_reported(network):
    assert status(network.dial("a", network.peer["b"])) == 502


def test_bytes_sent_with_the_request_are_kept(network):
    listener = network.listen("b")
    network.request("a", f"CONNECT {network.peer['b']} HTTP/1.0\r\n\r\nearly".encode())
    with listener.accept()[0] as far:
        assert far.recv(99) == b"early"


def test_a_name_is_resolved_for_each_connection(monkeypatch):
    answers, real = iter([None, "127.0.0.1"]), socket.getaddrinfo

    def moving(host, *rest):
        if host == "peer.invalid" and (host := next(answers)) is None:
            raise socket.gaierror
        return real(host, *rest)

    monkeypatch.setattr(socket, "getaddrinfo", moving)
    with relayed_network(small_topology(), peer_host="peer.invalid") as network:
        network.listen("b")
        assert [status(network.dial("a", network.peer["b"])) for _ in range(2)] == [502, 200]


@pytest.mark.parametrize("ending", ["close", "reset", "reset while full"])
def test_ended_connections_leave_no_socket_open(network, ending):
    network.listen("b")
    open_before = psutil.Process().num_fds()
    near, far = network.connect("a", "b")
    if ending == "reset while full":
        network.change("a", "b", mbps=2000)
        far.settimeout(0.3)
        with suppress(TimeoutError):
            far.sendall(bytes(100 << 20))
        far.settimeout(30)
    if ending != "close":
        near.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    near.close()
    with suppress(ConnectionResetError):
        assert far.recv(1) == b""
    far.close()
    eventually(lambda: psutil.Process().num_fds() <= open_before)


def test_calls_between_peers_outlast_a_narrow_link_and_a_long_one(network):
    """Both at once, since each must take longer than gRPC's timeouts would allow a client."""
    network.change("a", "b", rtt_ms=200, mbps=2)
    network.change("c", "b", rtt_ms=4000)
    large, small = Method("Large", Empty, bytes), Method("Small", Empty, bytes)
    server = Server(network.peer["b"], Security(), for_peers=True)
    server.serve(large, lambda *_: bytes(4_200_000))
    server.serve(small, lambda *_: b"x")
    server.start()
    narrow, long = (Remote(network.peer["b"], Credentials(), "b", network.proxy[dc], PATIENT) for dc in "ac")
    try:
        calls = narrow.start(large, Empty(), 200), long.start(small, Empty(), 200)
        assert [len(call.result()) for call in calls] == [4_200_000, 1]
    finally:
        narrow.close()
        long.close()
        server.stop(0)


def test_grpc_is_shaped_even_for_hosts_in_no_proxy(network, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    monkeypatch.setenv("no_grpc_proxy", "127.0.0.1")
    server = Server(network.peer["b"], Security(), for_peers=True)
    serve_echo(server)
    server.start()
    try:
        with Remote(network.peer["b"], Credentials(), "b", network.proxy["a"]) as peer:
            measured = measure_link(peer, Probe("b", bulk_s=1, expected_mbps=40))
    finally:
        server.stop(0)
    assert measured.rtt_ms >= 40
    assert measured.mbps < 200  # loopback carries thousands
