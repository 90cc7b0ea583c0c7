"""Stores written by released formats must open whole. Never regenerate these files: add new ones."""

import datetime as dt
import json
from pathlib import Path
from zoneinfo import ZoneInfo

import geolayer
from geolayer_cli.commands.verify import verify_cluster
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.rocks import ROCKS_FOLDER, Rocks
from tests.support.inprocess import Nodes


def test_format_1_opens_with_its_copies_receipts_and_a_commit_in_doubt(tmp_path):
    for dc, pairs in json.loads(Path(__file__).with_name("format-1.json").read_text()).items():
        disk = Rocks(tmp_path / dc / ROCKS_FOLDER)
        disk.write(Batch(disk, {bytes.fromhex(key): bytes.fromhex(value) for key, value in pairs.items()}))
        disk.close()
    with Nodes(tmp_path, 2, history_s=1e8) as nodes:
        db = nodes.connect(1)
        assert db.resolve("a/six-payments")
        ines, kofi, deleted = db.get_many(
            [geolayer.Key("Account", "id", n) for n in (1, 2, 3)], consistency="strong"
        )
        assert ines.properties == {
            "id": 1,
            "name": "Ines",
            "balance": 79,
            "opened": dt.date(2024, 2, 29),
            "seen": dt.datetime(2024, 6, 1, 12, tzinfo=ZoneInfo("Europe/London")),
            "at": dt.time(9, 30),
            "term": geolayer.Duration(1, 2, 3_000_000),
            "tags": ["x", "y"],
            "rate": 0.5,
        }
        assert (kofi.properties, deleted) == ({"id": 2, "name": "Kofi", "balance": 21, "blocked": True}, None)
        nodes.settle()
        paid = db.query("MATCH (:Account {name: 'Ines'})-[p:PAYS]->(k) RETURN k.name, sum(p.amount)")
        assert (paid.rows, paid.stats.wan_rounds) == ([["Kofi", 21]], 0)
        assert nodes[1].replication.tables.policy.residency[0].label == "Citizen"
        assert db.put(None, {}, labels=["Account"]) not in (ines.id, kofi.id)
        assert verify_cluster(nodes.target, 60).problems == []
