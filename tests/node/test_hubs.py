"""The edges between two given vertices are found without reading, or sending, a long list."""

import pytest

from geolayer.cluster.placement import ItemSet
from geolayer_node.model.graph import NOTHING_AHEAD, Hop
from geolayer_node.storage import lists
from tests.support.inprocess import Nodes

CUSTOMERS = 2500  # so a shop's list has several chunks
BETWEEN = "MATCH (s:Party {id: $shop})-[r:REFUNDS]->(c:Party {id: $customer})"
AMOUNTS = f"{BETWEEN} RETURN r.amount ORDER BY r.amount"


@pytest.fixture(autouse=True)
def _a_few_chunks_make_a_list_long(monkeypatch):
    monkeypatch.setattr(lists, "LONG_LIST_CHUNKS", 2)


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """Two shops refund every customer, and are refunded by each. All is homed in a."""
    with Nodes(tmp_path_factory.mktemp("hubs"), 2) as nodes:
        home = nodes.connect(0)
        home.query("CREATE CONSTRAINT FOR (p:Party) REQUIRE p.id IS UNIQUE")
        home.query(
            "CREATE (a:Party {id: -1}), (b:Party {id: -2}) WITH a, b UNWIND range(0, $last) AS n "
            "CREATE (c:Party {id: n}) "
            "FOREACH (s IN [a, b] | CREATE (s)-[:REFUNDS {amount: n}]->(c)-[:REFUNDS]->(s))",
            {"last": CUSTOMERS - 1},
        )
        nodes.place([ItemSet(), ItemSet()])
        yield nodes


@pytest.mark.parametrize("customer", [0, 833, 834, 1666, 1667, CUSTOMERS - 1])
def test_one_edge_of_a_hub_takes_one_small_round(nodes, customer):
    nodes[0].store.forget_cached()
    for text in (
        AMOUNTS,
        "MATCH (c:Party {id: $customer})<-[r:REFUNDS]-(:Party {id: $shop}) RETURN r.amount",
    ):
        local, remote = (nodes.connect(dc).query(text, {"shop": -1, "customer": customer}) for dc in (0, 1))
        assert local.rows == remote.rows == [[customer]]
        assert remote.stats.wan_rounds == 1
        assert remote.stats.wan_bytes < 1000


def test_a_few_edges_of_a_hub_come_without_the_others(nodes):
    graph = nodes.graph(0)
    (shop,), (first,), (last,) = graph.seek_few("Party", "id", [-1, 0, CUSTOMERS - 1], NOTHING_AHEAD)
    hop = Hop(("REFUNDS",), "out")
    assert len(graph.expand_few([shop], hop, NOTHING_AHEAD)[0]) == CUSTOMERS
    assert graph.expand_few([shop], hop, NOTHING_AHEAD, {shop: [last, shop, first]}) == [
        sorted([first, last])
    ]


def test_two_edges_of_one_hub_share_the_round(nodes):
    text = f"{BETWEEN}, (s)-[other:REFUNDS]->(:Party {{id: 2000}}) RETURN r.amount, other.amount"
    result = nodes.connect(1).query(text, {"shop": -1, "customer": 7})
    assert (result.rows, result.stats.wan_rounds) == ([[7, 2000]], 1)
    assert result.stats.wan_bytes < 1000


def test_a_part_of_a_list_never_passes_for_the_whole(nodes):
    nodes[0].store.forget_cached()
    text = f"{BETWEEN} MATCH (s)-[every:REFUNDS]->() RETURN r.amount, count(every.amount)"
    for dc in (0, 1):
        assert nodes.connect(dc).query(text, {"shop": -1, "customer": 7}).rows == [[7, CUSTOMERS]]


def test_a_loop_over_a_hub_does_not_take_a_round_each_turn(nodes):
    text = (
        "MATCH (s:Party {id: -1}), (c:Party) WHERE c.id IN range(0, 19) "
        "CALL (s, c) { MATCH (s)-[r:REFUNDS]->(c) RETURN max(r.amount) AS most } RETURN sum(most)"
    )
    result = nodes.connect(1).query(text)
    assert result.rows == [[190]]
    assert result.stats.wan_rounds <= 3


def test_a_write_sees_its_own_changes_to_the_edges_between_two_vertices(nodes):
    db, pair = nodes.connect(1), {"shop": -2, "customer": 1200}
    more = f"{BETWEEN} CREATE (s)-[:REFUNDS {{amount: 1}}]->(c) SET r.amount = 2 WITH 1 AS one {AMOUNTS}"
    assert db.query(more, pair).rows == db.query(AMOUNTS, pair).rows == [[1], [2]]
    fewer = f"{BETWEEN} WHERE r.amount = 2 DELETE r WITH 1 AS one {AMOUNTS}"
    assert db.query(fewer, pair).rows == db.query(AMOUNTS, pair).rows == [[1]]


def test_the_log_says_how_much_of_a_list_was_read_or_written(nodes):
    def logged(text):
        nodes[0].gateway.access_log.drain()
        nodes.connect(0).query(text, {"shop": -2, "customer": 9})
        (access,) = nodes[0].gateway.access_log.drain()
        return [(each.step, each.part_bytes) for each in access.touched if each.facet[1:] == "REFUNDS"]

    ((step, part_bytes),) = logged(AMOUNTS)
    assert part_bytes == 48
    assert logged(f"{BETWEEN} MATCH (s)-[o:REFUNDS]->(c2)<-[p:REFUNDS]-(c) RETURN count(*)")[0] == (step, 0)
    assert [size < 200 for _, size in logged(f"{BETWEEN} SET r.seen = true")] == [True, True]
