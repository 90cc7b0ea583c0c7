import os

import pytest
from distributed import LocalCluster

from geolayer.errors import Unavailable
from geolayer_coordinator.planner import workers
from geolayer_coordinator.planner.planning import plan
from tests.planner.cases import random_problem


def test_two_worker_processes_give_the_same_plan():
    case = random_problem(1, dcs=6, items=300, reads=200)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        cluster.get_client() as client,
    ):
        assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2
        for strategy in ("auto", "paper"):
            spread = plan(case, strategy, dask_scheduler=cluster.scheduler_address)
            assert spread.holders.tolist() == plan(case, strategy).holders.tolist()
        assert {"sweep", "steady_heat"} <= set(cluster.scheduler.task_prefixes)


def test_a_scheduler_without_workers(monkeypatch):
    monkeypatch.setattr(workers, "_WORKER_WAIT_S", 0.2)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.raises(Unavailable, match="has no workers"),
    ):
        plan(random_problem(1), dask_scheduler=cluster.scheduler_address)
