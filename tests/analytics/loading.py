"""Puts graphs into a cluster, each under a label of its own and hashed over the DCs."""

from dataclasses import replace

import networkx as nx
import numpy as np

from geolayer.cluster.bulk.from_networkx import networkx_source
from geolayer.cluster.bulk.homes import HomeOptions
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.load import load_graph
from geolayer_cli.importing.options import ReadOptions
from tests.analytics.oracles import expected_values


def load_file(target, label, path, format_name, undirected=False):
    source = read_graph([path], target.topology, ReadOptions(format_name))

    def relabelled(findings):
        return (replace(batch, label_sets=((label,),)) for batch in source.vertices(findings))

    load_graph(target, replace(source, vertices=relabelled), homes=HomeOptions("hash"), undirected=undirected)


def load_networkx(target, label, graph):
    load_graph(target, networkx_source(graph, label, "EDGE"), homes=HomeOptions("hash"))


def random_graph(size=300, edges=1200):
    """With hubs, loops, parallel edges, sinks and isolated vertices."""
    random = np.random.default_rng(size)
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(size + 5))
    for source, target in (size * random.random((edges, 2)) ** 3).astype(int).tolist():
        graph.add_edge(source, target, weight=float(random.random()))
    return graph


def options_for(algorithm):
    return {"source": 0} if algorithm in ("sssp", "bfs") else {"iterations": 4}


def assert_answers(analysis, graph):
    """`analysis` ran with `options_for` its algorithm."""
    expected = expected_values(analysis.summary.algorithm, graph, source=0, iterations=4)
    assert [row[0] for row in analysis.rows] == sorted(expected)
    actual = np.array([row[1:] for row in analysis.rows], float)
    np.testing.assert_allclose(actual, np.array([expected[key] for key in sorted(expected)], float), 1e-10)
