"""Reads files as a load would, without a cluster."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.intake import Intake
from geolayer.cluster.topology import load_topology
from geolayer.plumbing.packing import unpack
from geolayer_cli.importing.formats import read_graph
from geolayer_cli.importing.options import ReadOptions

GLOBAL8 = load_topology("global8")


@dataclass
class Read:
    format: str
    vertices: list  # (labels, properties)
    edges: list  # (source's id, type, target's id, properties)
    unique_keys: list
    findings: Findings
    undirected: bool

    def column(self, key):
        return [properties.get(key) for _, properties in self.vertices]

    @property
    def notes(self):
        return "\n".join(self.findings.notes)

    @property
    def pairs(self):
        return [(source, target) for source, _, target, _ in self.edges]


def write(folder, **contents):
    """`people_csv="..."` writes people.csv."""
    paths = []
    for name, content in contents.items():
        paths.append(folder / ".".join(name.rsplit("_", 1)))
        paths[-1].write_bytes(content.encode() if isinstance(content, str) else content)
    return paths


def read(paths, skip=False, **options):
    return drain(read_graph(paths, GLOBAL8, ReadOptions(**options)), skip)


def drain(source, skip=False):
    findings = Findings(skip, "--skip-bad-rows", notes=list(source.notes))
    with closing(Intake(findings)) as intake:
        intake.read_vertices(source.vertices(findings), lambda b: np.zeros(len(b.names), np.int8), int)
        intake.read_edges(source.edges(findings), int)
        labels, types = list(intake.label_sets), list(intake.edge_types)
        properties = [_unpacked(row) for rows in intake.vertex_rows.batches() for row in rows.to_pylist()]
        ids = [own.get("id") for own in properties]
        vertices = [(labels[intake.label_codes[at]], properties[at]) for at in np.flatnonzero(intake.kept)]
        edges = [
            (ids[row["source"]], types[row["type"]], ids[row["target"]], _unpacked(row))
            for rows in intake.edge_rows.batches()
            for row in rows.to_pylist()
        ]
    return Read(source.format, vertices, edges, intake.unique_keys(), findings, source.undirected)


def _unpacked(row):
    return unpack(row["properties"], dict) if row["properties"] else {}
