"""Runs inside qemu: gives three DCs a network namespace each, shapes them as containers do, and measures.

Measurements use plain sockets, since gRPC on an emulated processor would add more than the tolerance.
"""

import dataclasses
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from msgspec.structs import replace
from pyroute2 import IPRoute, netns

from geolayer.cluster.topology import load_topology
from geolayer.plumbing.rpc import Remote
from geolayer.plumbing.security import Credentials
from geolayer_cli.containers.entrypoint import start_shaping
from geolayer_cli.health import is_serving
from geolayer_wan.links import CHANGE_LINKS, LinkChange
from tests.netem.run_in_qemu import GUEST_MARK, PASSED

DCS = ("us-east", "london", "beijing")
PEER_PORT, CLIENT_PORT = 7402, 7401
HUB_IP = "10.77.0.1"
CONTROL = f"{HUB_IP}:7499"
TOPOLOGY_FILE = Path("/run/topology.toml")

ip_by_dc = {dc: f"10.77.0.{number}" for number, dc in enumerate(DCS, 11)}
failures = []


@contextmanager
def inside(dc):
    """Sockets and processes made in the block stay in the DC's namespace."""
    netns.pushns(dc)
    try:
        yield
    finally:
        netns.popns()


def write_hosts():
    Path("/run/hosts").write_text("".join(f"{ip} {dc}\n" for dc, ip in ip_by_dc.items()))


def build_network():
    with IPRoute() as hub:
        hub.link("set", index=1, state="up")
        hub.link("add", ifname="hub", kind="bridge", state="up", address="02:00:00:00:00:01")
        (bridge,) = hub.link_lookup(ifname="hub")
        hub.addr("add", index=bridge, address=HUB_IP, prefixlen=24)
        for dc in DCS:
            netns.create(dc)
            hub.link("add", ifname=dc, kind="veth", peer={"ifname": "eth0", "net_ns_fd": dc})
            hub.link("set", index=hub.link_lookup(ifname=dc)[0], master=bridge, state="up")
    for dc in DCS:
        set_address(dc, ip_by_dc[dc])


def set_address(dc, ip):
    with inside(dc), IPRoute() as kernel:
        (device,) = kernel.link_lookup(ifname="eth0")
        kernel.flush_addr(index=device)
        kernel.addr("add", index=device, address=ip, prefixlen=24)
        kernel.link("set", index=device, state="up")
    ip_by_dc[dc] = ip
    write_hosts()


def three_dcs():
    whole = load_topology("alibaba4")
    dcs = tuple(replace(dc, peer_address=f"{dc.name}:{PEER_PORT}") for dc in whole.dcs if dc.name in DCS)
    links = tuple(link for link in whole.links if set(link.between) <= set(DCS))
    return dataclasses.replace(whole, dcs=dcs, links=links)


def start_emulator():
    relays = [f"--relay=127.0.0.1:{port}" for port in range(7500, 7500 + len(DCS))]
    options = [f"--topology={TOPOLOGY_FILE}", f"--listen={CONTROL}", "--allow-insecure", *relays]
    emulator = subprocess.Popen([sys.executable, "-m", "geolayer_wan", "emulator", *options])
    while not is_serving(CONTROL, Credentials()):
        assert emulator.poll() is None
        time.sleep(1)


@contextmanager
def connection(source, target, port=PEER_PORT):
    with inside(target):
        listener = socket.create_server(("", port))
    with inside(source):
        near = socket.socket()
    with listener, near:
        near.settimeout(5)
        near.connect((ip_by_dc[target], port))
        with listener.accept()[0] as far:
            far.settimeout(5)
            yield near, far


def round_trips_ms(source, target, port=PEER_PORT, count=8):
    with connection(source, target, port) as (near, far):
        samples = []
        for _ in range(count):
            started_s = time.perf_counter()
            for sender, receiver in ((near, far), (far, near)):
                sender.sendall(b"x")
                receiver.recv(1)
            samples.append((time.perf_counter() - started_s) * 1000)
        return sorted(samples)


def mbps(source, target, warm_up_s=4.0, count_s=3.0):
    with connection(source, target) as (near, far), ThreadPoolExecutor(1) as pool:
        done, block, buffer = threading.Event(), bytes(1 << 18), bytearray(1 << 20)

        def send():
            with suppress(OSError):
                while not done.is_set():
                    near.sendall(block)

        def bytes_within(seconds):
            total, until_s = 0, time.perf_counter() + seconds
            while time.perf_counter() < until_s:
                total += far.recv_into(buffer)
            return total

        pool.submit(send)
        bytes_within(warm_up_s)
        counted = bytes_within(count_s)
        done.set()
        far.close()
    time.sleep(1)  # the queue drains
    return counted * 8 / 1e6 / count_s


def lost_percent(source, target, count=1000):
    """Of first packets of connections: TCP hides the loss of later ones."""
    with inside(target):
        listener = socket.create_server(("", PEER_PORT), backlog=count)
    with inside(source):
        callers = [socket.socket() for _ in range(count)]
    lost = 0
    for first in range(0, count, 50):
        for caller in callers[first : first + 50]:
            caller.setblocking(False)
            caller.connect_ex((ip_by_dc[target], PEER_PORT))
        time.sleep(0.3)  # TCP tries again after 1 s
        for caller in callers[first : first + 50]:
            try:
                caller.getpeername()
            except OSError:
                lost += 1
            caller.close()
    listener.close()
    return lost * 100 / count


def expect(what, measured, wanted, tolerance):
    holds = abs(measured - wanted) <= tolerance
    print(f"{what:<52} {measured:7.1f}  expected {wanted:5g}  {'ok' if holds else 'WRONG'}")
    if not holds:
        failures.append(what)


def expect_link(source, target, rtt_ms, rate_mbps, when=""):
    name = f"{source} to {target}{when}"
    expect(f"{name}: RTT, ms", round_trips_ms(source, target)[0], rtt_ms, max(5, rtt_ms * 0.05))
    if rate_mbps:
        expect(f"{name}: Mbps", mbps(source, target), rate_mbps, rate_mbps * 0.15)


def check_changes(emulator):
    a, b, c = DCS

    def change(**settings):
        emulator.call(CHANGE_LINKS, LinkChange((a, b), **settings), 60)

    change(rtt_ms=30, mbps=10)
    expect_link(b, a, 30, 10, ", after set")
    change(jitter_ms=10)
    samples = round_trips_ms(a, b, count=100)
    # Two uniform delays of 15 ± 10 ms sum to a triangle, whose deciles lie 22.1 ms apart.
    expect("jitter of 10 ms: spread of 80% of RTTs, ms", samples[90] - samples[10], 22.1, 7)
    change(jitter_ms=0, loss_percent=10)
    expect("loss of 10% each way: round trips lost, %", lost_percent(a, b, 800), 19, 5)
    change(loss_percent=0, cut=True)
    expect("cut: round trips lost, %", lost_percent(a, b, 50), 100, 0)
    expect_link(a, c, 226, None, ", during the cut")
    change(cut=False)
    expect_link(a, b, 30, None, ", healed")


def main():
    assert GUEST_MARK in Path("/proc/cmdline").read_text(), "this changes the network: use run_in_qemu"
    topology = three_dcs()
    TOPOLOGY_FILE.write_text(topology.to_toml())
    build_network()
    start_emulator()
    for dc in DCS:
        with inside(dc):
            assert "--wan=netem" in start_shaping(TOPOLOGY_FILE, topology, dc, CONTROL)
    for link in topology.links:
        expect_link(*link.between, link.rtt_ms, link.mbps)
    expect("a client's port: RTT, ms", round_trips_ms(DCS[0], DCS[1], CLIENT_PORT)[0], 0, 5)
    with Remote(CONTROL, Credentials()) as emulator:
        check_changes(emulator)
    set_address("beijing", "10.77.0.99")
    time.sleep(4)
    expect_link("london", "beijing", 256, None, ", at a new address")
    print(f"wrong: {failures}" if failures else PASSED)


if __name__ == "__main__":
    main()
