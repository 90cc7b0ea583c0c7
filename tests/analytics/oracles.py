"""Expected answers: the published Graphalytics cases, and plain implementations to compare with."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import networkx as nx

from geolayer.cluster.analysis import UNREACHED_DEPTH


@dataclass(frozen=True)
class Case:
    algorithm: str
    graph: str  # under data/graphalytics; with no such file, a .v and an .e file
    expected: str
    undirected: bool
    options: dict

    def read_expected(self, folder: Path):
        number = float if self.algorithm in ("pagerank", "sssp") else int
        lines = map(str.split, (folder / self.expected).read_text().splitlines())
        return {int(vertex): number(value) for vertex, value in lines}


def _cases():
    for short, long, undirected in (("dir", "directed", False), ("undir", "undirected", True)):
        for algorithm, name, own, example in (
            ("pagerank", "pr", {"iterations": 26 if undirected else 14}, {"iterations": 2}),
            ("lpa", "cdlp", {"iterations": 5}, {"iterations": 2}),
            ("bfs", "bfs", {"source": 1}, {"source": 2 if undirected else 1}),
            ("sssp", "sssp", {"source": 1}, {"source": 2 if undirected else 1}),
            ("wcc", "wcc", {}, {}),
        ):
            yield Case(algorithm, f"{name}/{short}-input", f"{name}/{short}-output", undirected, own)
            graph = f"example/example-{long}"
            yield Case(algorithm, graph, f"{graph}-{name.upper()}", undirected, example)


GRAPHALYTICS_CASES = list(_cases())
GRAPHALYTICS_TOLERANCE = 1e-4  # relative; the one that its specification allows


def multigraph(vertices, edges):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(vertices)
    graph.add_weighted_edges_from(edges)
    return graph


def expected_values(algorithm, graph, source=None, iterations=None):
    """For each vertex, a tuple of its values."""
    match algorithm:
        case "pagerank":
            values = _pagerank(graph, iterations)
        case "hits":
            return _hits(graph, iterations)
        case "lpa":
            values = _label_propagation(graph, iterations)
        case "sssp":
            values = dict.fromkeys(graph, float("inf")) | nx.single_source_dijkstra_path_length(graph, source)
        case "bfs":
            values = dict.fromkeys(graph, UNREACHED_DEPTH) | nx.single_source_shortest_path_length(
                graph, source
            )
        case "wcc":
            values = {}
            for part in nx.weakly_connected_components(graph):
                values |= dict.fromkeys(part, min(part))
        case "kcore":
            simple = nx.Graph(graph)
            simple.remove_edges_from(list(nx.selfloop_edges(simple)))
            values = nx.core_number(simple)
    return {vertex: (value,) for vertex, value in values.items()}


def _pagerank(graph, iterations, damping=0.85):
    ranks, degrees = dict.fromkeys(graph, 1 / len(graph)), dict(graph.out_degree)
    for _ in range(iterations):
        stranded = sum(rank for vertex, rank in ranks.items() if not degrees[vertex])
        following = dict.fromkeys(graph, (1 - damping + damping * stranded) / len(graph))
        for source, target in graph.edges():
            following[target] += damping * ranks[source] / degrees[source]
        ranks = following
    return ranks


def _hits(graph, iterations):
    def scaled(scores):
        total = sum(scores.values()) or 1
        return {vertex: score / total for vertex, score in scores.items()}

    hubs = dict.fromkeys(graph, 1.0)
    for _ in range(iterations):
        authorities = scaled({v: sum(hubs[u] for u, _ in graph.in_edges(v)) for v in graph})
        hubs = scaled({u: sum(authorities[v] for _, v in graph.out_edges(u)) for u in graph})
    return {vertex: (hubs[vertex], authorities[vertex]) for vertex in graph}


def _label_propagation(graph, iterations):
    labels = {vertex: vertex for vertex in graph}
    for _ in range(iterations):
        votes = {vertex: Counter() for vertex in graph}
        for source, target in graph.edges():
            votes[source][labels[target]] += 1
            votes[target][labels[source]] += 1
        labels = {
            v: min(c, key=lambda label: (-c[label], label), default=labels[v]) for v, c in votes.items()
        }
    return labels
