import dataclasses
from contextlib import closing

import pytest
from msgspec.structs import replace

from geolayer.cluster.control import Plan
from geolayer.errors import StorageError
from geolayer_coordinator.api import Choice
from geolayer_coordinator.catalog import Catalog
from tests.support.cluster import small_topology


def save_plan(folder, plan):
    with closing(Catalog(folder, small_topology())) as catalog:
        return catalog.update(
            lambda state: replace(state, choice=Choice("paper")).with_plan(plan, "rebalance", "")
        )


def test_state_survives_a_restart_and_a_half_written_successor(tmp_path):
    saved = save_plan(tmp_path, Plan(3, [b"x", b"y", b"z"]))
    (tmp_path / "catalog.new").write_bytes(b"geolayer catalog 1\n\x01")
    with closing(Catalog(tmp_path, small_topology())) as catalog:
        assert catalog.state == saved


def test_a_failed_write_changes_nothing(tmp_path):
    with closing(Catalog(tmp_path, small_topology())) as catalog:
        (tmp_path / "catalog.new").mkdir()
        with pytest.raises(StorageError, match="cannot write"):
            catalog.update(lambda state: replace(state, plan=Plan(1)))
        assert catalog.state.plan.epoch == 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "damaged"),
        (lambda data: data[:40], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: data.replace(b"catalog 1", b"catalog 2"), "Upgrade"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, spoil, message):
    save_plan(tmp_path, Plan(1))
    (tmp_path / "catalog").write_bytes(spoil((tmp_path / "catalog").read_bytes()))
    with pytest.raises(StorageError, match=message):
        Catalog(tmp_path, small_topology())


def test_a_folder_serves_one_coordinator_of_one_cluster(tmp_path):
    with (
        closing(Catalog(tmp_path, small_topology())),
        pytest.raises(StorageError, match="another coordinator"),
    ):
        Catalog(tmp_path, small_topology())
    with pytest.raises(StorageError, match="a, b, c, in that order"):
        Catalog(tmp_path, small_topology("acb"))


def test_configured_links_last_until_the_file_itself_changes(tmp_path):
    save_plan(tmp_path, Plan(1, topology_toml=small_topology(rtt_ms=70).to_toml()))
    moved = dataclasses.replace(
        small_topology(), dcs=tuple(replace(dc, address=f"{dc.name}:1") for dc in small_topology().dcs)
    )
    with closing(Catalog(tmp_path, moved)) as catalog:
        assert (catalog.topology.rtt_ms[0, 1], catalog.topology.dcs[0].address) == (70, "a:1")
        assert catalog.state.plan.epoch == 1
    with closing(Catalog(tmp_path, small_topology(rtt_ms=90))) as catalog:
        assert (catalog.topology.rtt_ms[0, 1], catalog.state.plan.epoch) == (90, 2)
