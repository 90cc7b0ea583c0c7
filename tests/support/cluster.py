"""Clusters of real processes for tests."""

from contextlib import contextmanager
from itertools import combinations

import psutil

from geolayer.cluster.topology import Coordinator, DataCentre, Link, Prices, Topology
from geolayer_cli.local_cluster import LocalCluster


def small_topology(names=("a", "b", "c"), rtt_ms=20.0, mbps=100.0):
    links = tuple(Link(pair, rtt_ms, mbps) for pair in combinations(names, 2))
    return Topology(Prices(0.016, 0.1, 1.4, 0.043), tuple(map(DataCentre, names)), links, Coordinator())


def processes_using(folder):
    """Found without the cluster's own records, which are under test too."""
    return [
        process
        for process in psutil.process_iter(["cmdline"])
        if any(f"{word}/".startswith(f"{folder}/") for word in process.info["cmdline"] or ())
    ]


@contextmanager
def running_cluster(folder, topology=None, *, tracebacks_allowed=False, **options):
    """Yield a started LocalCluster, of three near DCs by default, then check that it shuts down cleanly."""
    with LocalCluster(folder, topology or small_topology(), **options) as cluster:
        yield cluster
        killed = cluster.stop()
    assert not killed, f"{killed} ignored SIGTERM"
    assert not processes_using(cluster.folder / "topology.toml"), "processes outlived the cluster"
    for log in (cluster.folder / "logs").iterdir():
        text = log.read_text(errors="replace")
        assert tracebacks_allowed or "Traceback" not in text, (
            f"{log}:\n{text[text.find('Traceback') :][:4000]}"
        )
