"""A load, an export, a backup and `verify` leave the caches as they were, and read in short turns."""

import pytest

from geolayer.cluster.items import RECORD
from geolayer_cli.backups import take_backup
from geolayer_cli.commands.verify import verify_cluster
from geolayer_cli.exporting.export import export_graph
from geolayer_cli.importing.load import load_files
from geolayer_node.reading.walk import VERTICES_AT_ONCE
from geolayer_node.storage.keys import head
from tests.importing.reading import write
from tests.support.inprocess import EVERYTHING, Nodes

VERTICES = 8 * VERTICES_AT_ONCE
OPERATIONS = {
    "backup": lambda target, folder: take_backup(target, folder / "backup"),
    "export": lambda target, folder: export_graph(target, folder / "export"),
    "verify": lambda target, folder: verify_cluster(target, 300),
    "load": lambda target, folder: load_files(target, write(folder, More_csv="id\n1\n2\n3\n4\n")),
}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filled")
    with Nodes(folder, 2) as nodes:
        load_files(nodes.target, write(folder, g_txt="".join(f"{n} {n + 1}\n" for n in range(VERTICES))))
        nodes.place([EVERYTHING] * 2)
        yield nodes


@pytest.mark.parametrize("operation", OPERATIONS)
def test_hot_items_stay_cached_and_cold_ones_stay_out(filled, tmp_path, monkeypatch, operation):
    store, ts = filled[0].store, filled[0].shard.snapshot_ts()
    hot, *cold = (vertex for [vertex] in filled.connect().query("MATCH (v:Vertex) RETURN id(v)"))
    store.forget_cached()
    store.records([hot], ts)
    keys_by_read, get_many = [], store.disk.get_many
    monkeypatch.setattr(store.disk, "get_many", lambda keys: keys_by_read.append(len(keys)) or get_many(keys))

    OPERATIONS[operation](filled.target, tmp_path)
    filled.settle()
    assert max(keys_by_read) <= 2 * VERTICES_AT_ONCE  # the planner samples a few more
    assert store.cache.get(head(hot, RECORD))
    assert not any(store.cache.get(head(vertex, RECORD)) for vertex in cold)
