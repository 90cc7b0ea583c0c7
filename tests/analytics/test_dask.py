"""Sites spread their kernels over a real Dask scheduler with two worker processes."""

import numpy as np
import pytest
from distributed import Client, LocalCluster

import geolayer
from geolayer.cluster.analysis import ALGORITHMS
from geolayer_cli.local_cluster.ports import free_addresses
from geolayer_node.analytics import workers
from tests.analytics.loading import load_networkx, options_for, random_graph
from tests.support.inprocess import Nodes, eventually


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("nodes"), 2) as nodes:
        load_networkx(nodes.target, "Vertex", random_graph(60, 240))
        yield nodes.connect()


def test_dask_gives_the_results_of_the_default(db, monkeypatch, tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(processes=True, local_directory=tmp_path, **options) as dask, Client(dask) as observer:
        for algorithm in ALGORITHMS:
            monkeypatch.delenv(workers.SCHEDULER_VARIABLE, raising=False)
            default = db.analyze(algorithm, layout="in-place", **options_for(algorithm))
            monkeypatch.setenv(workers.SCHEDULER_VARIABLE, dask.scheduler_address)
            spread = db.analyze(algorithm, layout="in-place", **options_for(algorithm))

            assert (default.summary.dask_workers, spread.summary.dask_workers) == (0, 2 * 2)
            np.testing.assert_allclose(np.array(spread.rows, float), np.array(default.rows, float), 1e-12)

        assert all(observer.run(lambda dask_worker: dask_worker.state.executed_count).values())
        eventually(lambda: not any(observer.has_what().values()))


def test_an_unreachable_scheduler_is_named(db, monkeypatch):
    (address,) = free_addresses(1)
    monkeypatch.setenv(workers.SCHEDULER_VARIABLE, address)
    monkeypatch.setattr(workers, "_CONNECT_TIMEOUT_S", 0.3)

    with pytest.raises(geolayer.Unavailable, match=f"Dask cluster at {address} failed"):
        db.analyze("wcc")
