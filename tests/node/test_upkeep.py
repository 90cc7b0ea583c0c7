"""Backup, restore and verify."""

import dataclasses

import numpy as np
import pytest

import geolayer
from geolayer import Put, PutEdge
from geolayer.cluster.items import claims_facet, root_of, shard_of
from geolayer.cluster.policy import HomeRule, Policy, Residency, load_policy
from geolayer_cli.backups import take_backup
from geolayer_cli.commands.verify import verify_cluster
from geolayer_cli.local_cluster import LocalCluster
from geolayer_node.model.graph import Record
from geolayer_node.model.key_hash import key_hash, owner_of
from geolayer_node.storage.changes import ListChange, RecordChange
from geolayer_node.storage.records import pack_record
from geolayer_node.storage.store import apply_change
from tests.faults.bank import Bank
from tests.node.accounts import account
from tests.support.commands import run, run_json
from tests.support.inprocess import EVERYTHING, Nodes, eventually


def restore_dc(backup, dc, folder):
    return run_json("restore", backup, "--dc", dc, "--data", folder / dc)


def test_a_backup_taken_under_load_is_one_instant_of_every_dc(tmp_path):
    policy = Policy((Residency("Citizen", ("a",)),))
    with Nodes(tmp_path / "old", 3) as old:
        bank = Bank(old.target, seed=1, timeout_s=120)
        bank.open()
        old.place([EVERYTHING] * 3, policy=policy)
        paid = old.connect(1).query("MATCH (a:Account {id: 0}) SET a.paid = true RETURN 7", request_id="once")
        with bank.busy(sessions=3):
            eventually(lambda: len(bank.history.acknowledged) > 20)
            before = set(bank.history.acknowledged)
            take_backup(old.target, tmp_path / "backup")
    assert load_policy(tmp_path / "backup" / "policy.toml", old.topology) == policy
    edges = sum(restore_dc(tmp_path / "backup", dc, tmp_path / "new")["edges"] for dc in "abc")
    with Nodes(tmp_path / "new", 3) as new:
        db = new.connect(2)
        transfers = {row[0] for row in db.query("MATCH ()-[t]->() RETURN t.id")}
        assert before <= transfers and len(transfers) == edges
        restored = Bank(new.target, seed=2)
        restored.history = dataclasses.replace(restored.history, acknowledged=transfers)
        assert restored.violations() == {}
        repeat = db.query("MATCH (a:Account {id: 0}) SET a.paid = true RETURN 7", request_id="once")
        assert (repeat.rows, repeat.bookmark) == ([[7]], max(paid.bookmark, db.bookmark))
        assert db.resolve("once")
        db.query("CREATE (:Account {id: -1})")  # under an id that is not in use
        assert db.query("MATCH (a:Account) RETURN count(DISTINCT a)").rows == [[bank.accounts + 1]]


def test_a_restored_cluster_follows_its_policy_from_the_first_write(tmp_path):
    with Nodes(tmp_path / "old", 2) as old:
        old.place([EVERYTHING] * 2, policy=Policy(home=(HomeRule("Citizen", "b"),)))
        take_backup(old.target, tmp_path / "backup")
    cluster = LocalCluster(tmp_path / "new")
    try:
        run("restore", tmp_path / "backup", "--dir", cluster.folder, "--no-wan")
        with cluster.target.connect("a") as db:
            assert shard_of(db.put(None, {}, labels=["Citizen"])) == 1
    finally:
        cluster.stop()


def test_a_damaged_backup_or_a_used_folder_is_refused(nodes, tmp_path):
    take_backup(nodes.target, backup := tmp_path / "backup")
    with pytest.raises(geolayer.InvalidInput, match="not empty"):
        take_backup(nodes.target, backup)
    with pytest.raises(geolayer.InvalidInput, match="already holds"):
        restore_dc(backup, "a", nodes.folder)
    (backup / "a.data.gz").write_bytes((backup / "a.data.gz").read_bytes()[:-1])
    with pytest.raises(geolayer.InvalidInput, match="checksum"):
        restore_dc(backup, "a", tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_a_backup_that_lacks_a_dc_leaves_nothing(nodes, tmp_path):
    nodes.stop(2)
    with pytest.raises(geolayer.Unavailable, match=r"^c "):
        take_backup(nodes.target, tmp_path / "backup")
    assert list(tmp_path.glob("backup*")) == []


def test_verify_names_each_kind_of_damage(nodes):
    first = nodes.connect(0).put(account(1), {})
    written = nodes.connect(1).write([Put(account(2)), PutEdge(first, "PAYS", account(2))])
    (second,), (edge,) = written.vertex_ids, written.edge_ids
    nodes.place([EVERYTHING] * 3)
    clean = verify_cluster(nodes.target, 60)
    assert (clean.vertices, clean.edges, clean.problems) == (2, 1, [])

    def damage(shard, change):
        node = nodes[shard]
        with node.store.lock:
            apply_change(batch := node.store.batch(), change, node.shard.clock.tick(), 10**9)
            node.store.write(batch)

    owner = owner_of(key_hash(1), 3)
    damage(2, RecordChange(first, pack_record(Record(("Forged",), {}))))
    damage(1, ListChange(second, "<PAYS", removed_keys=np.array([first]), removed_ids=np.array([edge])))
    claim = {"removed_keys": np.array([key_hash(1)]), "removed_ids": np.array([first])}
    damage(owner, ListChange(root_of(owner), claims_facet("Account", "id"), **claim))
    assert set(verify_cluster(nodes.target, 60).problems) >= {
        f"c's copy of the record of vertex {first} differs from that in its home, a",
        f"a's copy of the list '<PAYS' of vertex {second} differs from that in its home, b",
        f"the PAYS edge {edge} from vertex {first} to {second} has no equal half at its target",
        f"vertex {first} is missing from the index !Account.id",
    }
