import numpy as np
import pytest

from geolayer.cluster.layers import LayeredGraph
from geolayer.cluster.routing import route
from geolayer.cluster.topology import load_topology
from geolayer_coordinator.planner.serving import Router
from tests.planner.cases import LINE, A, masks, random_topology


def servers(mode, *holders, **more):
    """The DC that serves each item to a reader in a."""
    chosen = route(mode, LINE, LayeredGraph.build(LINE), A, masks(*holders), **more)
    return "".join("abcd"[dc] for dc in chosen)


@pytest.mark.parametrize(
    ("mode", "last_holders", "expected"),
    [
        ("stepwise", "d", "abddd"),  # b is in a's own cluster; of the rest, d holds most
        ("nearest", "cd", "acccc"),  # the radius is c's, and inside it c holds most
        ("set-cover", "cd", "acccc"),  # c and d hold as many, and c is nearer
    ],
)
def test_modes(mode, last_holders, expected):
    assert servers(mode, "ad", "bcd", "cd", "cd", last_holders) == expected


def test_set_cover_goes_far_to_ask_fewer_dcs():
    assert servers("set-cover", "bd", "cd") == "dd"
    assert servers("nearest", "bd", "cd") == "bc"


def test_stepwise_passes_over_a_dc_that_would_break_the_slo():
    assert servers("stepwise", "cd", "d") == "dd"
    assert servers("stepwise", "cd", "d", slo_ms=170) == "cd"
    # 150 kB from b would take 20 + 150 ms; 1 kB from c takes 151.
    assert servers("stepwise", "bc", "b", slo_ms=160, size_bytes=np.array([1000, 149_000])) == "cb"


def test_a_cluster_is_no_bound_on_latency():
    topology = load_topology("global8")
    seoul, sydney, hongkong, singapore = map(topology.index, ("seoul", "sydney", "hongkong", "singapore"))
    held = np.array([1 << sydney | 1 << hongkong, 1 << sydney | 1 << singapore], np.uint64)
    layers = LayeredGraph.build(topology)
    assert route("stepwise", topology, layers, seoul, held).tolist() == [sydney, sydney]
    assert route("stepwise", topology, layers, seoul, held, 100).tolist() == [hongkong, singapore]


def test_random_routing_uses_every_holder_but_keeps_local_items_local():
    assert set(servers("random", *["bd"] * 200)) == {"b", "d"}
    assert set(servers("random", *["abcd"] * 50)) == {"a"}


@pytest.mark.parametrize("mode", ["stepwise", "nearest", "set-cover", "random"])
def test_nothing_to_route_and_nobody_to_ask(mode):
    assert servers(mode) == ""
    with pytest.raises(ValueError, match="no holder"):
        servers(mode, "")


@pytest.mark.parametrize("mode", ["stepwise", "nearest", "set-cover"])
@pytest.mark.parametrize("dcs", [2, 5, 12, 64])
def test_the_planner_routes_as_the_nodes_do(mode, dcs):
    random = np.random.default_rng(dcs)
    topology = random_topology(random, dcs)
    layers = LayeredGraph.build(topology, random.random((dcs, dcs)) < 1.5 / dcs)
    row = np.sort(random.integers(0, 30, 300))
    held = np.bitwise_or.reduce(np.uint64(1) << random.integers(1, dcs, (3, 300), np.uint64))
    size, slo_ms = random.integers(0, 20_000, 300), random.choice([80, 200, np.inf], 30)
    one_by_one = [
        route(mode, topology, layers, 0, held[row == r], slo_ms[r], size[row == r]) for r in range(30)
    ]
    together = Router(topology, layers, mode).route(0, row, held, size, slo_ms)
    assert together.tolist() == np.concatenate(one_by_one).tolist()
    assert (held >> together.astype(np.uint64) & 1).all()
