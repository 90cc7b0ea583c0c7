"""The sites' programs on threads, with no node: any split of a graph gives the answer of a plain program."""

from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest

from geolayer.cluster.analysis import ALGORITHMS, UNREACHED_DEPTH
from geolayer.plumbing.budget import Budget
from geolayer_node.analytics import kernels
from geolayer_node.analytics.algorithms import NEED_INCOMING_EDGES, PROGRAMS, Parameters
from geolayer_node.analytics.mesh import Mesh
from geolayer_node.analytics.partition import EdgeList, Partition, sites_in
from geolayer_node.analytics.site import Site
from tests.analytics.oracles import expected_values, multigraph


class Blocks:
    """Splits a partition as a Dask cluster would."""

    def __init__(self, count):
        self.count = count

    def load(self, matrix):
        bounds = np.unique(np.linspace(0, matrix.shape[0], self.count + 1).astype(int)).tolist()
        self.blocks = [kernels.Block(start, matrix[start:stop]) for start, stop in pairwise(bounds)]

    def run(self, kernel, *arguments):
        return [kernel(block, *arguments) for block in self.blocks]


def run_on_threads(algorithm, edges, site_of, blocks=1, iterations=0, source=0):
    """The values by vertex, and the number of supersteps."""

    def send(dc, parcel):
        meshes[dc].deliver(parcel)
        (delivered := Future()).set_result(None)
        return delivered

    def run_site(dc):
        parts = [edges[site_of[edges.origins] == dc]]
        if algorithm in NEED_INCOMING_EDGES:
            entering = edges[(site_of[edges.neighbours] == dc) & (site_of[edges.origins] != dc)]
            parts.append(EdgeList(entering.neighbours, entering.origins))
        partition = Partition.of(dc, site_of, EdgeList.joined(parts))
        site = Site(partition, meshes[dc], Blocks(blocks), lambda _: None)
        try:
            columns = PROGRAMS[algorithm](site, Parameters(iterations, 0.85, source, partition.owned))
        except Exception as error:
            for mesh in meshes.values():
                mesh.fail(error)
            raise
        return partition.owned, np.column_stack(columns), site.supersteps

    meshes = {dc: Mesh(1, dc, Budget.of_seconds(120), send) for dc in sites_in(site_of)}
    with ThreadPoolExecutor(len(meshes)) as pool:
        owned, values, supersteps = zip(*pool.map(run_site, meshes), strict=True)
    return np.concatenate(values)[np.argsort(np.concatenate(owned))], supersteps[0]


def edge_list(pairs, weights=None):
    origins, neighbours = np.array(pairs, np.int32).reshape(-1, 2).T
    return EdgeList(origins, neighbours, weights)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_any_split_of_a_multigraph_gives_the_plain_answer(algorithm):
    for seed in range(24):
        random = np.random.default_rng(seed)
        size = int(random.integers(1, 60))
        pairs = (size * random.random((random.integers(0, 6 * size), 2)) ** 2).astype(int)  # hubs and loops
        weights = random.choice([0, 0.25, 1, 7.1], len(pairs))
        site_of = random.integers(0, random.integers(1, 6), size).astype(np.int8)
        edges = edge_list(pairs, weights if algorithm == "sssp" else None)

        values, _ = run_on_threads(algorithm, edges, site_of, blocks=1 + seed % 3, iterations=4)

        if algorithm == "hits":
            values /= np.maximum(values.sum(axis=0), 1e-300)
        if algorithm == "bfs":
            values[np.isinf(values)] = UNREACHED_DEPTH
        graph = multigraph(range(size), zip(*pairs.T.tolist(), weights.tolist(), strict=True))
        expected = expected_values(algorithm, graph, source=0, iterations=4)
        np.testing.assert_allclose(values, np.array([expected[v] for v in range(size)], float), 1e-12, 1e-15)


@pytest.mark.parametrize(
    ("algorithm", "expected"), [("bfs", range(600)), ("wcc", [0] * 600), ("kcore", [1] * 600)]
)
def test_supersteps_follow_the_changes_of_site_and_not_the_diameter(algorithm, expected, monkeypatch):
    monkeypatch.setattr(kernels, "_CORE_ROUNDS_MAX", 100)
    chain = edge_list(list(pairwise(range(600))))
    site_of = np.repeat([0, 1], 300)

    values, supersteps = run_on_threads(algorithm, chain, site_of.astype(np.int8))

    assert (supersteps, values[:, 0].tolist()) == (2, list(expected))


def test_hits_does_not_overflow_over_many_iterations():
    complete = edge_list([(a, b) for a in range(30) for b in range(30)])

    values, _ = run_on_threads("hits", complete, (np.arange(30) % 2).astype(np.int8), iterations=150)

    np.testing.assert_allclose(values / values.sum(axis=0), 1 / 30)
