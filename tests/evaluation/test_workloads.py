from collections import Counter
from types import SimpleNamespace

import networkx as nx
import pytest

from benchmarks.evaluation import workloads
from benchmarks.evaluation.workloads import Walks, draw_reads, draw_writes, is_writable
from geolayer.cluster.items import root_of
from geolayer.cluster.topology import load_topology
from geolayer.errors import InvalidInput
from geolayer_cli.importing.formats import read_graph

DCS = 8
GRAPH = nx.gnm_random_graph(400, 3000, seed=1, directed=True)


def walks_on(folder, stored):
    path = folder / "graph.txt"
    path.write_text("".join(f"{a} {b}\n" for a, b in [*GRAPH.edges, (7, 7)]))
    homes = SimpleNamespace(rows=[[vertex, root_of(vertex % DCS)] for vertex in stored])
    return Walks(read_graph([path], load_topology("global8")), SimpleNamespace(query=lambda *_, **__: homes))


@pytest.fixture
def walks(tmp_path):
    return walks_on(tmp_path, GRAPH.nodes)


def patterns(reads):
    return Counter(str(read.params) for read in reads)


def test_a_read_is_a_few_connected_walks_along_real_edges(walks):
    for read in draw_reads(walks, DCS, "uniform", 200, seed=1):
        steps = [tuple(step) for step in read.params["steps"]]
        assert all(GRAPH.has_edge(*step) for step in steps)
        assert len(steps) <= workloads.WALKS * workloads.HOPS
        assert nx.radius(nx.Graph(steps)) <= workloads.HOPS


def test_two_seeds_draw_other_requests_from_one_population(walks):
    history, test = (draw_reads(walks, DCS, "skewed", 1000, seed) for seed in (1, 2))
    assert history == draw_reads(walks, DCS, "skewed", 1000, 1) != test
    assert patterns(history).most_common(1)[0][0] == patterns(test).most_common(1)[0][0]
    assert patterns(test).keys() - patterns(history).keys()
    assert max(patterns(history).values()) > 100
    assert max(patterns(draw_reads(walks, DCS, "uniform", 1000, 1)).values()) < 15


def test_writes_follow_three_reads_in_ten_and_keep_to_three_tenths_of_the_data(walks):
    reads = draw_reads(walks, DCS, "uniform", 2000, seed=1)
    writes = draw_writes(walks, [(read, read.params["steps"]) for read in reads], seed=1)
    written = [(write.name, tuple(write.params["key"])) for write in writes]
    at_home = [write.dc == write.params["key"][0] % DCS for write in writes]
    assert len(writes) / len(reads) == pytest.approx(0.3, abs=0.03)
    assert all(map(is_writable, written))
    assert sum(is_writable(("set edge", edge)) for edge in GRAPH.edges) / 3000 == pytest.approx(0.3, abs=0.03)
    assert 0.78 < sum(at_home) / len(writes) < 0.9


def test_a_cluster_with_other_data_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="no vertex 399"):
        walks_on(tmp_path, range(399))
