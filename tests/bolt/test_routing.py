"""Where routing tables send a client."""

import dataclasses

import neo4j
import pytest
from msgspec.structs import replace

from geolayer.cluster.topology import load_topology
from geolayer.errors import InvalidInput
from geolayer_node.bolt import routing
from geolayer_node.bolt.door import Door
from tests.support.inprocess import eventually

_GLOBAL = load_topology("global8")
PUBLISHED = dataclasses.replace(
    _GLOBAL,
    dcs=tuple(
        replace(dc, bolt_address=f"{dc.name}:7687", published_bolt_address=f"127.0.0.1:{port}")
        for port, dc in enumerate(_GLOBAL.dcs, 9000)
    ),
)
FRANKFURT, LONDON, VIRGINIA = "127.0.0.1:9004", "127.0.0.1:9005", "127.0.0.1:9006"


def table(context, down=(), asked="sydney", topology=PUBLISHED):
    route = routing.route_for(
        topology, topology.index(asked), lambda shard: topology.names[shard] not in down, context
    )
    made = routing.table_of(route, "neo4j")
    by_role = {each["role"]: each["addresses"] for each in made["servers"]}
    assert by_role["READ"] == by_role["WRITE"] == by_role["ROUTE"][:1]
    return by_role["ROUTE"], made["ttl"] == routing.LONG_TTL_S


@pytest.mark.parametrize(
    ("context", "routers"),
    [
        ({"address": LONDON}, [LONDON, FRANKFURT, VIRGINIA]),
        ({"address": "LocalHost:9005"}, ["LocalHost:9005", FRANKFURT, VIRGINIA]),
        ({"address": "london"}, ["london:7687", "frankfurt:7687", "virginia:7687"]),
        ({"address": "tunnel:1"}, ["tunnel:1"]),
        ({"address": "tunnel:1", "dc": "london"}, ["tunnel:1", FRANKFURT, VIRGINIA]),
        ({"address": "127.0.0.1:9000", "dc": "london"}, [LONDON, FRANKFURT, VIRGINIA]),
    ],
)
def test_any_router_keeps_a_client_in_its_dc_and_its_network(context, routers):
    for asked in PUBLISHED.names:
        assert table(context, asked=asked) == (routers, True)


def test_the_nearest_dc_that_is_up_stands_in_for_a_short_while():
    assert table({"address": LONDON}, {"london"}) == ([FRANKFURT, VIRGINIA, "127.0.0.1:9007"], False)
    assert table({"address": LONDON}, {"london", "frankfurt"})[0][0] == VIRGINIA
    assert table({"address": LONDON}, PUBLISHED.names) == (["127.0.0.1:9003", LONDON, FRANKFURT], False)


def test_a_dc_with_no_bolt_port_is_left_out():
    dcs = [replace(dc, bolt_address="", published_bolt_address="") for dc in PUBLISHED.dcs]
    dcs[5] = PUBLISHED.dcs[5]
    lone = dataclasses.replace(PUBLISHED, dcs=tuple(dcs))
    assert table({"address": LONDON}, asked="london", topology=lone) == ([LONDON], True)


def test_an_unknown_dc_is_named():
    with pytest.raises(InvalidInput, match="no DC named 'paris'"):
        table({"address": LONDON, "dc": "paris"})


def test_drivers_move_to_the_nearest_dc_and_come_back(nodes, monkeypatch):
    monkeypatch.setattr(routing, "AWAY_TTL_S", 1)
    url, route_for, asked = f"neo4j://{nodes[2].bolt_server.address}", Door.route_for, []
    monkeypatch.setattr(Door, "route_for", lambda *given: asked.append(given) or route_for(*given))

    def serving_dc(transaction):
        return transaction.run("RETURN 1").consume().metadata["dcs"][0]

    def serving_dcs(times):
        return {
            driver.execute_query("RETURN 1", database_=database, routing_=mode).summary.metadata["dcs"][0]
            for driver, database in ((named, "neo4j"), (unnamed, None))
            for mode in "wr" * times
        }

    def stays_at_home():
        asked.clear()
        return serving_dcs(5) == {"c"} and not asked

    with (
        neo4j.GraphDatabase.driver(url, initial_retry_delay=0.05, max_transaction_retry_time=120) as named,
        neo4j.GraphDatabase.driver(url, initial_retry_delay=0.05, max_transaction_retry_time=120) as unnamed,
        unnamed.session() as first_session,
    ):
        assert first_session.execute_write(serving_dc) == "c"
        assert serving_dcs(1) == {"c"} and stays_at_home()
        for _ in range(2):
            nodes.stop(2)
            assert serving_dcs(5) == {"b"} and first_session.execute_write(serving_dc) == "b"
            nodes.start(2)
            nodes.settle()
            eventually(stays_at_home)
