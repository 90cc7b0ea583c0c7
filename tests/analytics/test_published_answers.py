"""Real nodes give the answers of Graphalytics and of NetworkX, under every layout."""

import networkx as nx
import pytest

from geolayer.cluster.analysis import LAYOUTS
from tests.analytics.loading import load_file
from tests.analytics.oracles import GRAPHALYTICS_CASES, GRAPHALYTICS_TOLERANCE
from tests.support.inprocess import Nodes


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("nodes"), "alibaba4") as nodes:
        yield nodes


@pytest.mark.parametrize("case", GRAPHALYTICS_CASES, ids=lambda case: case.expected)
def test_graphalytics(nodes, shared, case):
    folder, db = shared / "data/graphalytics", nodes.connect()
    format_name = "adjacency" if (folder / case.graph).exists() else "graphalytics"
    load_file(nodes.target, case.expected, folder / case.graph, format_name, case.undirected)
    expected = case.read_expected(folder)
    if case.algorithm in ("pagerank", "sssp"):
        expected = pytest.approx(expected, rel=GRAPHALYTICS_TOLERANCE)

    for layout in LAYOUTS:
        analysis = db.analyze(case.algorithm, layout=layout, labels=[case.expected], **case.options)

        assert dict(analysis.rows) == expected, layout
        assert layout != "in-place" or len(analysis.summary.sites) > 1


def test_hits_and_core_numbers_of_wiki_vote(nodes, shared):
    path, db = shared / "data/wiki-vote/Wiki-Vote.txt", nodes.connect()
    load_file(nodes.target, "Voter", path, "snap")
    graph = nx.read_edgelist(path, create_using=nx.DiGraph, nodetype=int)
    (hubs, authorities), cores = nx.hits(graph, tol=1e-12), nx.core_number(nx.Graph(graph))

    for layout in LAYOUTS:
        hits = db.analyze("hits", layout=layout, labels=["Voter"])
        for column, expected in ("hub", hubs), ("authority", authorities):
            scores = dict(zip(hits.values["id"], hits.values[column], strict=True))
            assert scores == pytest.approx(expected, abs=1e-9), layout
        assert dict(db.analyze("kcore", layout=layout, labels=["Voter"]).rows) == cores, layout
        assert (hits.summary.vertices, hits.summary.edges) == (7_115, 103_689)
