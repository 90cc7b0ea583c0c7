"""The benchmark's graphs, and the online reads that their placements are planned from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Final

import numpy as np

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.source import EdgeBatch, GraphSource
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.load import load_graph
from geolayer_cli.importing.options import ReadOptions
from geolayer_cli.target import Target

WEIGHT_MAX: Final = 255
_WALK: Final = "MATCH (:Vertex {id: $id})-[:EDGE]->()-[:EDGE]->(v) RETURN v.id LIMIT 200"


@dataclass(frozen=True)
class Graph:
    path: str  # under the data folder
    format: str
    source: int | str  # of SSSP
    read_label: str = "Vertex"  # of the vertices that online reads start at
    read_query: str = _WALK


GRAPHS: Final = {
    "snb": Graph(
        "snb-sf0.1",
        "snb",
        "Person:933",
        "Person",
        "MATCH (:Person {id: $id})-[:KNOWS]-()<-[:HAS_CREATOR]-(m) RETURN m.id LIMIT 200",
    ),
    # The sources are the vertices with the most outgoing edges.
    "slashdot": Graph("soc-slashdot0902/soc-Slashdot0902.txt.gz", "snap", 2494),
    "cnr-2000": Graph("web-cnr-2000/cnr-2000.graph-txt.gz", "adjacency", 46918),
}


def source_of(graph: Graph, data: Path, target: Target) -> GraphSource:
    return read_graph([data / graph.path], target.topology, ReadOptions(graph.format))


def load_with_weights(graph: Graph, data: Path, target: Target) -> None:
    """As `geolayer load` would, with a seeded whole `weight` from 1 to WEIGHT_MAX on every edge."""
    source = source_of(graph, data, target)

    def weighted_edges(findings: Findings) -> Iterator[EdgeBatch]:
        random = np.random.default_rng(1)
        for batch in source.edges(findings):
            weights = random.integers(1, WEIGHT_MAX + 1, len(batch.sources)).tolist()
            pairs = zip(batch.properties or [{}] * len(weights), weights, strict=True)
            yield replace(batch, properties=[others | {"weight": weight} for others, weight in pairs])

    load_graph(target, replace(source, edges=weighted_edges))
