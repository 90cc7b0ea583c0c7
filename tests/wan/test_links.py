"""The links' state and timing, with no network."""

import math
import socket
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import chain

import pytest

from geolayer.cluster.topology import load_topology
from geolayer.errors import InvalidInput, Unavailable
from geolayer_cli.link_check import Finding, measured_topology, rounds_of
from geolayer_wan import emulator
from geolayer_wan.emulator import LinkTable
from geolayer_wan.links import LinkChange, Links, LinkState, Shaped
from geolayer_wan.probes import Measurement
from geolayer_wan.wire import Wire
from tests.support.cluster import small_topology
from tests.support.inprocess import eventually

LINK = LinkState(("a", "b"), rtt_ms=100, mbps=8)  # a byte a microsecond
TOPOLOGY = small_topology()


def test_a_wire_adds_queueing_transmission_and_half_the_round_trip():
    wire = Wire(LINK)
    assert wire.send(10_000, now_s=1) == pytest.approx(1.060)
    assert wire.send(1_000, now_s=1.001) == pytest.approx(1.061)
    assert wire.send(1_000, now_s=5) == pytest.approx(5.051)  # idle time earns no credit


def test_jitter_and_loss_have_the_stated_size():
    def delays_ms(**settings):
        wire = Wire(LinkState(("a", "b"), 100, 1e6, **settings))
        return [(wire.send(100, now_s) - now_s) * 1000 for now_s in range(4000)]

    jittered, lossy = delays_ms(jitter_ms=10), delays_ms(loss_percent=10)
    assert (round(min(jittered)), round(max(jittered))) == (40, 60)
    assert set(map(round, lossy)) == {50, 150}
    assert sum(delay > 100 for delay in lossy) == pytest.approx(400, rel=0.15)


@pytest.mark.parametrize(
    ("dcs", "cut"), [(("b", "a"), ["ab"]), (("c",), ["ac", "bc"]), ((), ["ab", "ac", "bc"])]
)
def test_a_change_names_a_link_a_dc_or_everything(dcs, cut):
    links = Links.of_topology(TOPOLOGY).changed(LinkChange(dcs, cut=True), TOPOLOGY)
    assert ["".join(link.between) for link in links.states if link.cut] == cut
    assert {link.rtt_ms for link in links.states} == {20}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (LinkChange(("a", "x")), "no DC named 'x'"),
        (LinkChange(("a", "a")), "two different DCs"),
        (LinkChange(("a", "b", "c")), "two different DCs"),
        (LinkChange(mbps=0), "mbps cannot be 0"),
        (LinkChange(rtt_ms=math.nan), "rtt_ms cannot be nan"),
        (LinkChange(jitter_ms=-1), "jitter_ms cannot be -1"),
        (LinkChange(loss_percent=100), "from 0 to below 100"),
    ],
)
def test_a_bad_change_changes_nothing(change, message):
    applied = []
    table = LinkTable(TOPOLOGY, applied.append)
    with pytest.raises(InvalidInput, match=message):
        table.change(change)
    assert (table.links, applied) == (Links.of_topology(TOPOLOGY), [])


def test_a_change_returns_once_shapers_have_it_and_names_one_that_lags(monkeypatch):
    monkeypatch.setattr(emulator, "_SHAPER_GONE_S", 600)
    table = LinkTable(TOPOLOGY, lambda _: None)
    table.follow(Shaped("a", None))
    with ThreadPoolExecutor(1) as pool:
        change = pool.submit(table.change, LinkChange(cut=True))
        eventually(lambda: table.links.states[0].cut)
        links = table.follow(Shaped("a", None))
        assert links.states[0].cut
        assert not wait([change], timeout=0.2).done
        table.follow(Shaped("a", links))
        change.result()
    monkeypatch.setattr(emulator, "_APPLY_S_MAX", 0)
    with pytest.raises(Unavailable, match="not yet in force at a"):
        table.change(LinkChange(cut=False))


def test_a_shaper_keeps_a_stopped_peers_address_until_another_takes_it(monkeypatch):
    shaper = pytest.importorskip("geolayer_wan.shaper", reason="netem needs Linux")
    monkeypatch.setattr(shaper, "FOLLOW_S", 30)
    ip_by_host = {"b": "127.0.0.2", "c": "127.0.0.3"}
    monkeypatch.setattr(
        socket,
        "getaddrinfo",
        lambda host, *_: [(0, 0, 0, "", (ip_by_host[host], 0))] if host in ip_by_host else [],
    )
    addresses = shaper.PeerAddresses({"b": ("b", 7), "c": ("c", 7)})
    assert addresses.refresh() == {"b": ("127.0.0.2", 7), "c": ("127.0.0.3", 7)}
    del ip_by_host["b"]
    assert addresses.refresh()["b"] == ("127.0.0.2", 7)
    ip_by_host["c"] = "127.0.0.2"
    assert addresses.refresh() == {"c": ("127.0.0.2", 7)}


@pytest.mark.parametrize("name", ["global8", "alibaba5"])
def test_downloads_never_share_a_dc(name):
    topology = load_topology(name)
    links = Links.of_topology(topology).states
    rounds = rounds_of(links, topology.names)
    assert sorted(chain(*rounds), key=links.index) == list(links)
    assert all(len({dc for link in batch for dc in link.between}) == 2 * len(batch) for batch in rounds)


@pytest.mark.parametrize(
    ("rtt_ms", "mbps", "verdict"),
    [
        (109, 7, "ok"),
        (111, 8, "differs"),
        (0.3, None, "differs"),
        (100, 6.7, "differs"),
        (100, 9.3, "differs"),
    ],
)
def test_a_link_that_measures_far_from_its_settings_differs(rtt_ms, mbps, verdict):
    assert Finding(LINK, Measurement(rtt_ms, mbps)).verdict == verdict


def test_no_topology_is_written_from_partial_measurements():
    with pytest.raises(Unavailable, match="between a and b"):
        measured_topology(small_topology("ab"), [Finding(LINK, failure="down")])
