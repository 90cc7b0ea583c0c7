"""One node process with all the data, and a client for it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import geolayer
from geolayer.cluster.topology import Coordinator, DataCentre, Prices, Topology
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.target import Target


@contextmanager
def single_node(folder: Path) -> Iterator[tuple[Target, geolayer.Client]]:
    topology = Topology(Prices(0.016, 0.1, 1.4, 0.043), (DataCentre("local"),), (), Coordinator())
    with LocalCluster(folder, topology, wan=False) as cluster, cluster.target.connect("local") as db:
        yield cluster.target, db
