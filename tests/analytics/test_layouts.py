"""The choice of sites, on cases small enough to work out on paper."""

import numpy as np
import pytest

from geolayer.cluster.analysis import LAYOUTS, Job
from geolayer.cluster.layers import LayeredGraph
from geolayer.cluster.topology import load_topology
from geolayer.errors import LimitExceeded
from geolayer_node.analytics import boundary_moves
from geolayer_node.analytics.census import Census, Host, has_dc
from geolayer_node.analytics.forecast import Forecaster
from geolayer_node.analytics.layouts import choose_layout
from geolayer_node.analytics.messages import Links
from geolayer_node.analytics.paper_layout import hashed_among, latency_ratios
from geolayer_node.analytics.partition import EdgeList, sites_in

TOPOLOGY = load_topology("alibaba4")
US_EAST, LONDON, SINGAPORE, BEIJING = range(4)
LAYERS = LayeredGraph.build(TOPOLOGY)
HOMES = np.repeat(np.arange(4, dtype=np.int8), 1000)


def census_of(
    shared_vertices,
    shipment_bytes,
    allowed=None,
    holders=None,
    copied_to=(),
    proposed=HOMES,
    spare_bytes=10**9,
    read_s=0.0,
):
    """Each home has 1,000 vertices and 10,000 edges; `shared_vertices[a][b]` of them lead from a to b."""
    shared = np.broadcast_to(shared_vertices, (4, 4)) * (1 - np.eye(4, dtype=int))
    links = []
    for home, size in enumerate(np.broadcast_to(shipment_bytes, 4).tolist()):
        edges, ends = shared[home].copy(), shared[home].copy()
        edges[home], ends[home] = 10_000 - shared[home].sum(), 1000
        copied = [10_000 * (dc in copied_to) for dc in range(4)]
        links.append(Links(edges.tolist(), ends.tolist(), ends.tolist(), copied, size))
    return Census(
        homes=HOMES,
        allowed=np.full(4000, 0b1111, np.uint64) if allowed is None else allowed,
        holders=np.uint64(1) << HOMES.astype(np.uint64) if holders is None else holders,
        proposed=proposed,
        links=links,
        hosts=[Host(name, 2, spare_bytes, read_s) for name in TOPOLOGY.names],
    )


def layout_of(name, census, driver=US_EAST, iterations=15):
    return choose_layout(
        name, Forecaster(TOPOLOGY, census, Job("pagerank", iterations=iterations), driver), LAYERS
    )


def test_the_forecast_in_place_is_the_slowest_link_in_each_superstep():
    forecast = layout_of("in-place", census_of(100, 10**6)).forecast

    # 12 directed links carry 100 values of 7 bytes and a header 15 times; 3,000 results come back.
    assert forecast.wan_bytes == 15 * 12 * 760 + 3000 * 7
    # Out to Beijing, 15 trips from London to Beijing with 8 ms of handling, and back from Beijing.
    assert forecast.seconds == pytest.approx(0.113 + 15 * (0.128 + 0.008) + 0.113, abs=0.01)
    assert forecast.migrated_share == 0


@pytest.mark.parametrize(
    ("shipment_bytes", "iterations", "sites"),
    [
        (10**5, 15, ["us-east"]),
        (10**9, 15, list(TOPOLOGY.names)),
        ((10**9, 10**9, 10**5, 10**5), 15, ["us-east", "london"]),  # 40 ms a superstep, and little to move
        ((10**5, 10**5, 10**9, 10**5), 15, ["singapore"]),
        (10**9, 10_000, ["us-east"]),
    ],
)
def test_auto_weighs_migration_against_supersteps(shipment_bytes, iterations, sites):
    layout = layout_of("auto", census_of(100, shipment_bytes), iterations=iterations)

    assert layout.forecast.sites == sites == [TOPOLOGY.names[dc] for dc in sites_in(layout.site_of)]
    assert layout.forecast.seconds <= 1.05 * min(other.seconds for other in layout.alternatives)


def test_auto_goes_where_the_copies_are():
    forecast = layout_of("auto", census_of(100, 10**9, copied_to=[BEIJING])).forecast

    assert (forecast.sites, forecast.migrated_share) == (["beijing"], 0)


@pytest.mark.parametrize(("read_s", "migrated_share"), [(0.001, 0), (1.0, 0.75)])
def test_auto_reads_copies_unless_shipping_is_faster(read_s, migrated_share):
    layout = layout_of("auto", census_of(100, 10**5, copied_to=[US_EAST], read_s=read_s))

    assert (layout.forecast.sites, layout.forecast.migrated_share) == (["us-east"], migrated_share)
    assert layout.reusing == ([] if migrated_share else [(US_EAST, home) for home in (1, 2, 3)])


def test_auto_uses_more_sites_when_one_cannot_hold_the_graph():
    census = census_of(100, 10**5, spare_bytes=1_600_000)  # a home's part takes 768,000

    assert len(layout_of("auto", census).forecast.sites) > 1
    with pytest.raises(LimitExceeded, match="does not fit the free memory of us-east"):
        layout_of("central", census)


def test_eta_is_each_layers_latency_over_the_top_layers():
    assert latency_ratios(LAYERS) == pytest.approx([0, 77.5 / 230, 1])


# A DC's volume is 15 iterations × 7 bytes × (3 × 100 replicas + 3 × 100 boundary vertices) = 63,000,
# and ξ = 20% of four such = 50,400. So the thresholds are 50,400 at layer 0, 33,417 at layer 1, then 0.
@pytest.mark.parametrize(
    ("london_bytes", "london_goes_to"),
    [
        (12_000, [US_EAST]),  # leaves at layer 0, for the other DC of its cluster
        (13_000, [US_EAST, SINGAPORE, BEIJING]),  # leaves at layer 1, and is hashed across the top cluster
        (62_000, [US_EAST, SINGAPORE, BEIJING]),
        (64_000, [LONDON]),
    ],
)
def test_the_papers_migration_test(london_bytes, london_goes_to):
    site_of = layout_of("paper", census_of(100, (10**9, london_bytes, 10**9, 10**9))).site_of

    assert sites_in(site_of[HOMES == LONDON]) == london_goes_to
    assert (site_of == HOMES)[HOMES != LONDON].all()


def test_the_paper_prefers_a_retained_dc_that_holds_a_copy():
    holders = np.uint64(1) << HOMES.astype(np.uint64) | np.uint64(1 << BEIJING)

    site_of = layout_of("paper", census_of(100, (10**9, 13_000, 10**9, 10**9), holders=holders)).site_of

    assert sites_in(site_of[HOMES == LONDON]) == [BEIJING]


def test_the_paper_keeps_one_site_when_every_dc_would_leave():
    assert layout_of("paper", census_of(100, 1000), driver=SINGAPORE).forecast.sites == ["singapore"]


@pytest.mark.parametrize("name", LAYOUTS)
def test_no_layout_breaks_a_residency_rule(name):
    for seed in range(20):
        random = np.random.default_rng(seed)
        allowed = random.integers(0, 16, 4000).astype(np.uint64) | np.uint64(1) << HOMES.astype(np.uint64)
        census = census_of(
            random.integers(0, 1000, (4, 4)),
            10 ** random.integers(2, 8, 4),
            allowed,
            holders=np.full(4000, 0b1111, np.uint64),
            proposed=random.integers(0, 4, 4000).astype(np.int8),
        )

        assert has_dc(allowed, layout_of(name, census).site_of).all()


def test_hashing_is_even_and_reaches_the_last_of_64_dcs():
    masks = np.array([1 << 63 | 0b101] * 3000 + [0], np.uint64)

    chosen = hashed_among(masks, np.full(3001, 7, np.int8), 64)

    assert np.bincount(chosen)[[0, 2, 63, 7]] == pytest.approx([1000, 1000, 1000, 1], rel=0.05)


def test_the_rivals_move_a_vertex_whose_neighbours_are_all_elsewhere():
    # London has 0 to 3, Beijing 4 to 8. Vertex 0 only talks to Beijing, and 1 to 3 form a clique.
    homes = np.array([LONDON] * 4 + [BEIJING] * 5, np.int8)
    pairs = np.array([(0, 4)] + [(a, b) for a in (1, 2, 3) for b in (1, 2, 3) if a != b], np.int32)
    reached_from = {LONDON: np.array([1, 2, 3]), BEIJING: np.array([0])}
    around = boundary_moves.Neighbourhood(LONDON, homes, EdgeList(*pairs.T), reached_from)

    assert boundary_moves.ragraph_plus(around, TOPOLOGY).tolist() == [BEIJING, LONDON, LONDON, LONDON]
    assert boundary_moves.graph_h(around, TOPOLOGY, 100, edge_bytes=2).tolist() == [BEIJING, *[LONDON] * 3]
    assert boundary_moves.graph_h(around, TOPOLOGY, 1, edge_bytes=2).tolist() == [LONDON] * 4
