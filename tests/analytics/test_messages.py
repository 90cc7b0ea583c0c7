"""Packing arrays, and passing them between DCs."""

from concurrent.futures import Future

import numpy as np
import pytest

from geolayer.errors import Cancelled, DeadlineExceeded, Unavailable
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.analytics import mesh as mesh_module
from geolayer_node.analytics.codec import Packed, packed, unpacked
from geolayer_node.analytics.mesh import Mesh

RANDOM = np.random.default_rng(1)


@pytest.mark.parametrize("as_steps", [False, True])
@pytest.mark.parametrize(
    "array",
    [
        np.empty(0, np.int32),
        np.empty(0),
        np.zeros(500, np.int8),
        np.array([-(2**63), 2**63 - 1, 0, -1]),
        np.array([2**64 - 1, 2**63, 1], np.uint64),
        np.array([np.inf, 1.0, np.nan, 5e-324]),
        np.array([2.0**53 + 2, 1e300, -3.0]),
        RANDOM.random(1000),
        RANDOM.integers(-5, 10**6, 1000).astype(np.int32),
        np.arange(1000.0)[::3],
    ],
)
def test_arrays_come_back_exactly(array, as_steps):
    back = unpacked(unpack(pack(packed(array, as_steps=as_steps)), Packed))

    np.testing.assert_array_equal(back, array, strict=True)


def test_dense_ids_and_whole_weights_pack_small():
    assert len(pack(packed(np.arange(100_000) + (3 << 47), as_steps=True))) < 500
    assert len(pack(packed(RANDOM.integers(1, 100, 100_000).astype(np.float64)))) < 100_000


def mesh_with_calls(budget=None):
    calls = []

    def send(_dc, parcel):
        calls.append((parcel, Future()))
        return calls[-1][1]

    return Mesh(1, 0, budget or Budget.of_seconds(60), send), calls


def test_messages_keep_their_order_when_parcels_do_not(monkeypatch):
    monkeypatch.setattr(mesh_module, "PARCEL_BYTES_MAX", 10)
    (sender, calls), receiver = mesh_with_calls(), Mesh(1, 1, Budget.of_seconds(60), None)
    texts = ["first " * 9, "second", "third " * 5]
    for text in texts:
        sender.post(1, "topic", text)
    for parcel, _ in reversed(calls):
        assert not receiver.arrived([0], "topic")
        receiver.deliver(parcel)

    assert [receiver.take(0, "topic", str) for _ in texts] == texts
    assert receiver.wan_bytes_received > sum(map(len, texts))


def test_a_failed_delivery_ends_every_wait_and_closing_cancels_the_rest():
    mesh, calls = mesh_with_calls()
    mesh.post(1, "topic", 1)
    mesh.post(2, "topic", 2)
    calls[0][1].set_exception(Unavailable("london is down"))

    with pytest.raises(Unavailable, match="london"):
        mesh.take(2, "topic", int)
    mesh.close()
    assert calls[1][1].cancelled()


@pytest.mark.parametrize(
    ("budget", "error"), [(Budget(float("inf"), cancelled=True), Cancelled), (Budget(0), DeadlineExceeded)]
)
def test_a_wait_ends_with_the_budget(budget, error):
    with pytest.raises(error):
        mesh_with_calls(budget)[0].take(1, "topic", int)
