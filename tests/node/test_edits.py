"""Get, Put, Delete and Resolve, through the client."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import geolayer
from geolayer import Delete, DeleteEdge, Key, Put, PutEdge
from geolayer_node.model.graph import Hop
from geolayer_node.storage import changes
from tests.node.accounts import account, account_nodes
from tests.support.inprocess import EVERYTHING


def degrees(nodes, vertices, direction):
    return nodes.graph(2).degrees(np.array(vertices), Hop((), direction)).tolist()


def test_every_kind_of_value_comes_back_the_same_from_another_dc(nodes):
    properties = {
        "id": 1,
        "least": -(2**63),
        "zero": 0.0,
        "no": False,
        "text": "Zoë\0'\"",
        "empty": [],
        "day": dt.date(2024, 2, 29),
        "local": dt.datetime(2024, 1, 2, 3, 4, 5, 6),
        "zoned": dt.datetime(2024, 10, 27, 1, 30, fold=1, tzinfo=ZoneInfo("Europe/London")),
        "times": [dt.time(1, 2, tzinfo=dt.UTC), dt.time(23, 59)],
        "span": geolayer.Duration(14, -3, 1_500_000),
    }
    writer = nodes.connect(0)
    writer.put(account(1), properties, labels=["Blocked"])
    vertex = nodes.connect(2, bookmark=writer.bookmark).get(account(1.0))
    assert vertex.labels == ("Account", "Blocked")
    assert {key: repr(value) for key, value in vertex.properties.items()} == {
        key: repr(value) for key, value in properties.items()
    }


def test_a_batch_whose_condition_fails_changes_no_home(nodes):
    a, b = nodes.connect(0), nodes.connect(1)
    a.put(account(1), {"balance": 10})
    b.put(account(2), {"balance": 10})
    with pytest.raises(geolayer.ConditionFailed, match="has balance = 10, not 11"):
        a.write(
            [Put(account(1), {"balance": 0}), Put(account(2), {"balance": 20}, if_properties={"balance": 11})]
        )
    both = a.get_many([account(1), account(2)], consistency="strong")
    assert [each.properties["balance"] for each in both] == [10, 10]


@pytest.fixture(scope="module")
def unchanging_db(tmp_path_factory):
    """Holds account 1. Writes that are refused change nothing, so their tests can share it."""
    with account_nodes(tmp_path_factory.mktemp("nodes")) as nodes:
        db = nodes.connect(0)
        db.put(account(1), {})
        yield db


@pytest.mark.parametrize(
    ("operation", "error", "words"),
    [
        (Put(account(1), if_exists=False), geolayer.ConditionFailed, "already exists"),
        (Put(account(2), if_exists=True), geolayer.ConditionFailed, "does not exist"),
        (Put(-5, {"x": 1}), geolayer.ConditionFailed, "vertex -5 does not exist"),
        (Put(1, {"schema": ""}), geolayer.ConditionFailed, "vertex 1 does not exist"),
        (
            Put(None, {"id": 1}, labels=["Account"]),
            geolayer.ConstraintViolation,
            "id = 1, which is a unique key",
        ),
        (Put(Key("Account", "name", "x")), geolayer.InvalidInput, "not a unique key"),
        (Put(account(None)), geolayer.InvalidInput, "cannot be null"),
        (Put(None, {"x": {"y": 1}}), geolayer.InvalidInput, "the property x"),
        (Put(None, {"x": 2**63}), geolayer.InvalidInput, "64-bit"),
        (Put(None, {"x": "y" * 2**21}), geolayer.LimitExceeded, "the limit is"),
        (Put(None, labels=["a\0b"]), geolayer.InvalidInput, "control characters"),
        (PutEdge(account(1), "PAYS", account(9)), geolayer.ConditionFailed, "id = 9 does not exist"),
        (PutEdge(account(1), "", account(1)), geolayer.InvalidInput, "edge type"),
    ],
)
def test_a_bad_operation_is_refused_with_its_cause(unchanging_db, operation, error, words):
    with pytest.raises(error, match=words):
        unchanging_db.write([Put(account(7)), operation])
    assert unchanging_db.get(account(7), consistency="strong") is None


def test_deleting_a_vertex_takes_both_halves_of_its_edges_and_frees_its_key(nodes):
    nodes.place([EVERYTHING] * 3)
    a, b = nodes.connect(0), nodes.connect(1)
    first, second = a.put(account(1), {}), b.put(account(2), {})
    edges = a.write([PutEdge(first, "PAYS", second)] * 2 + [PutEdge(second, "OWES", first)]).edge_ids
    a.write([DeleteEdge(first, "PAYS", second, edges[0])])
    assert (degrees(nodes, [first, second], "out"), degrees(nodes, [first, second], "in")) == ([1, 1], [1, 1])
    with pytest.raises(geolayer.ConstraintViolation, match="DETACH DELETE"):
        b.delete(account(1))
    b.write([Delete(account(1), detach=True, if_exists=True)])
    assert degrees(nodes, [first, second], "both") == [0, 0]
    assert b.get(first) is None
    assert b.put(account(1), {}) != first


def test_a_request_id_is_applied_once_whichever_dc_repeats_it(nodes):
    create = [Put(None, {"note": "once"}, labels=["Payment"])]
    results = [nodes.connect(shard).write(create, request_id="payment-1") for shard in (0, 1, 2, 0)]
    assert len({(result.vertex_ids[0], result.bookmark) for result in results}) == 1
    assert nodes.graph(1).count("Payment") == 1
    assert nodes.connect(2).resolve("payment-1") is True
    with pytest.raises(geolayer.InvalidInput, match="another write"):
        nodes.connect(0).write([Put(None)], request_id="payment-1")


def test_a_repeat_returns_the_first_result_though_its_condition_no_longer_holds(nodes):
    opening = [Put(account(1), if_exists=False)]
    first = nodes.connect(0).write(opening, request_id="open-1")
    assert nodes.connect(1).write(opening, request_id="open-1").vertex_ids == first.vertex_ids


def test_a_request_resolved_as_not_applied_never_will_be(nodes):
    db = nodes.connect(0)
    assert db.resolve("b/late") is False
    with pytest.raises(geolayer.InvalidInput, match="never applied"):
        db.write([Put(account(1))], request_id="b/late")
    assert db.resolve("b/late") is False


def test_an_update_costs_no_round_at_its_home_and_one_after_its_reads_elsewhere(nodes):
    home, other = nodes.connect(0), nodes.connect(1)
    home.put(account(1), {"n": 0})
    nodes.settle()
    assert home.write([Put(account(1), {"n": 1})]).stats.wan_rounds == 0
    assert other.write([Put(account(1), {"n": 2})]).stats.wan_rounds == 2
    nodes.place([EVERYTHING] * 3)
    assert other.write([Put(account(1), {"n": 3})]).stats.wan_rounds == 1


def test_a_transaction_too_large_to_replicate_is_refused(nodes, monkeypatch):
    db = nodes.connect(0)
    vertex = db.put(None, {"filler": "x" * 2000})
    monkeypatch.setattr(changes, "CHANGES_BYTES_MAX", 1000)
    with pytest.raises(geolayer.LimitExceeded, match="Split it"):
        db.put(vertex, {"rank": 1})
    with pytest.raises(geolayer.LimitExceeded, match="Split it"):
        nodes.transact(1, lambda tx: tx.assign("rank", np.array([vertex]), [1]))
    assert "rank" not in db.get(vertex, consistency="strong").properties
