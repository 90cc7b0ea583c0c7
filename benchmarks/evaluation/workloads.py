"""The paper's two online workloads: walks on a plain graph, and queries derived from LDBC SNB.

What belongs to a source (its popularity, its readers, its SLO, its usual request) is the same under every
seed, so a history and a test drawn with two seeds are two samples of one population.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Any, Final, Protocol

import msgspec
import numpy as np
from numpy.random import Generator

import geolayer
from benchmarks.snb.validation import query_text
from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.bulk.source import GraphSource
from geolayer.cluster.items import shard_of
from geolayer.errors import InvalidInput
from geolayer.values import Value
from geolayer_cli.demo.users import Ranking

ZIPF_EXPONENTS: Final = {"skewed": 1.1, "uniform": 0.0}
REPEAT_SHARE: Final = 0.9  # of reads, which make their source's usual request
HOME_SHARE, SECOND_DC_SHARE = 0.5, 0.35  # of a source's reads; the rest come from any DC
SLOS_MS: Final = (100.0, 200.0, 300.0, None)  # the upper ends of the paper's layers
WRITABLE_SHARE: Final = 0.3  # of the data
WRITES_PER_READ: Final = 0.3
WRITES_AT_HOME_SHARE: Final = 0.8  # the rest come from the reader's DC
WALKS, HOPS = 4, 3

_LABEL_BY_FORMAT: Final = {"snb": "Person", "snap": "Vertex", "graphalytics": "Vertex", "adjacency": "Vertex"}
_QUERY_S_MAX: Final = 600.0
_DAY_MS: Final = 86_400_000
# Three short reads to a complex one. Those follow LDBC's driver: one in 26, 37 and 69 updates.
_SNB_SHARES: Final = {"is1": 0.25, "is2": 0.25, "is3": 0.25, "ic1": 0.12, "ic2": 0.085, "ic3": 0.045}
_TEXTS: Final = {
    "walks": "UNWIND $steps AS step MATCH (a:Vertex {id: step[0]})-[:EDGE]->(b:Vertex {id: step[1]}) "
    "RETURN DISTINCT a.id, b.id ORDER BY a.id, b.id",
    "set vertex": "MATCH (v:Vertex {id: $key[0]}) SET v.touched = $number",
    "set edge": "MATCH (:Vertex {id: $key[0]})-[e:EDGE]->(:Vertex {id: $key[1]}) SET e.touched = $number",
    "set person": "MATCH (v:Person {id: $key[0]}) SET v.touched = $number",
    "set message": "MATCH (v:Message {id: $key[0]}) SET v.touched = $number",
}

Rows = Sequence[Sequence[Any]]
Datum = tuple[str, tuple[int, ...]]  # the name of the write that changes it, and its key


class Request(msgspec.Struct, frozen=True):
    name: str
    dc: int
    params: dict[str, Any]
    slo_ms: float | None = None

    @property
    def is_write(self) -> bool:
        return self.name.startswith("set ")

    @property
    def text(self) -> str:
        return _TEXTS.get(self.name) or query_text(self.name)


class Workload(Protocol):
    home_by_source: dict[int, int]

    def read(self, source: int, random: Generator, pattern_random: Generator) -> tuple[str, dict[str, Value]]:
        """A query's name, and parameters that depend on `pattern_random` alone."""

    def data_of(self, read: Request, rows: Rows) -> list[Datum]:
        """What the read names or returns."""

    def home_of(self, datum: Datum) -> int: ...


def source_label(source: GraphSource) -> str:
    """The label of the vertices that reads start from."""
    if source.format not in _LABEL_BY_FORMAT:
        raise InvalidInput(
            f"there is no workload for {source.format} files. "
            f"Give data in one of these formats: {', '.join(_LABEL_BY_FORMAT)}."
        )
    return _LABEL_BY_FORMAT[source.format]


def workload_for(source: GraphSource, db: geolayer.Client) -> Workload:
    return Social(db) if source.format == "snb" else Walks(source, db)


def draw_reads(workload: Workload, dcs: int, sources: str, count: int, seed: int) -> list[Request]:
    ranking = Ranking(sorted(workload.home_by_source), np.random.default_rng(0), ZIPF_EXPONENTS[sources])
    random = np.random.default_rng(seed)

    def draw() -> Request:
        source = ranking.draw(random)
        assert isinstance(source, int)
        own = np.random.default_rng([0, source % 2**63])
        second_dc, slo_ms = int(own.integers(dcs)), SLOS_MS[own.integers(len(SLOS_MS))]
        name, params = workload.read(source, random, own if random.random() < REPEAT_SHARE else random)
        origins = [workload.home_by_source[source], second_dc, int(random.integers(dcs))]
        shares = [HOME_SHARE, SECOND_DC_SHARE, 1 - HOME_SHARE - SECOND_DC_SHARE]
        return Request(name, int(random.choice(origins, p=shares)), params, slo_ms)

    return [draw() for _ in range(count)]


def draw_writes(workload: Workload, answered: Sequence[tuple[Request, Rows]], seed: int) -> list[Request]:
    """Some of the reads are each followed by a write to one of their writable data."""
    random, writes = np.random.default_rng([1, seed]), []
    for read, rows in answered:
        writable = sorted(set(filter(is_writable, workload.data_of(read, rows))))
        if writable and random.random() < WRITES_PER_READ:
            name, key = datum = writable[random.integers(len(writable))]
            dc = workload.home_of(datum) if random.random() < WRITES_AT_HOME_SHARE else read.dc
            writes.append(Request(name, dc, {"key": list(key)}))
    return writes


def is_writable(datum: Datum) -> bool:
    return zlib.crc32(repr(datum).encode()) < WRITABLE_SHARE * 2**32


class Walks:
    """A read fetches the vertices and edges of a few random walks, which ignore direction and loops."""

    def __init__(self, source: GraphSource, db: geolayer.Client) -> None:
        batches = [np.column_stack([each.sources, each.targets]) for each in source.edges(Findings())]
        edges = np.concatenate([np.zeros((0, 2), np.int64), *batches])
        self._edges = edges[edges[:, 0] != edges[:, 1]]
        if not len(self._edges):
            raise InvalidInput("the graph has no edge between two vertices, so there is nothing to walk.")
        # Position 2e is the source of edge e, and 2e + 1 its target.
        self._ends = np.argsort(self._edges.ravel(), kind="stable")
        self._vertex_at_end = self._edges.ravel()[self._ends]
        homes, walkable = _homes(db, "Vertex"), np.unique(self._vertex_at_end).tolist()
        if missing := set(walkable) - homes.keys():
            raise InvalidInput(
                f"the cluster holds other data than --data: it has no vertex {min(missing)}. "
                "Use an empty cluster, or give the data that it holds."
            )
        self.home_by_source = {vertex: homes[vertex] for vertex in walkable}

    def read(self, source: int, random: Generator, pattern_random: Generator) -> tuple[str, dict[str, Value]]:
        edges = set()
        for _ in range(WALKS):
            at = source
            for _ in range(HOPS):
                first, after = np.searchsorted(self._vertex_at_end, [at, at + 1])
                edge, side = divmod(int(self._ends[pattern_random.integers(first, after)]), 2)
                edges.add(edge)
                at = int(self._edges[edge, 1 - side])
        return "walks", {"steps": self._edges[sorted(edges)].tolist()}

    def data_of(self, read: Request, rows: Rows) -> list[Datum]:
        edges: list[Datum] = [("set edge", (a, b)) for a, b in rows]
        return edges + [("set vertex", (vertex,)) for row in rows for vertex in row]

    def home_of(self, datum: Datum) -> int:
        return self.home_by_source[datum[1][0]]


class Social:
    """IS1 to IS3 and IC1 to IC3, from a person. Writes go to the persons and messages in their answers."""

    def __init__(self, db: geolayer.Client) -> None:
        self.home_by_source, self._home_by_message = _homes(db, "Person"), _homes(db, "Message")
        self._first_names = sorted(name for (name,) in _rows(db, "MATCH (p:Person) RETURN p.firstName"))
        self._countries = sorted(name for (name,) in _rows(db, "MATCH (c:Country) RETURN c.name"))
        ((self._first_ms, self._last_ms),) = _rows(
            db, "MATCH (p:Person) RETURN min(p.creationDate), max(p.creationDate)"
        )

    def read(self, source: int, random: Generator, pattern_random: Generator) -> tuple[str, dict[str, Value]]:
        name = str(random.choice(list(_SNB_SHARES), p=list(_SNB_SHARES.values())))
        date_ms = int(pattern_random.integers(self._first_ms, self._last_ms, endpoint=True))
        x, y = (self._countries[at] for at in pattern_random.choice(len(self._countries), 2, replace=False))
        params_by_name: dict[str, dict[str, Value]] = {
            "ic1": {"firstName": self._first_names[pattern_random.integers(len(self._first_names))]},
            "ic2": {"maxDate": date_ms},
            "ic3": {
                "countryXName": x,
                "countryYName": y,
                "startDate": date_ms,
                "endDate": date_ms + 30 * _DAY_MS,
            },
        }
        return name, {"personId": source, **params_by_name.get(name, {})}

    def data_of(self, read: Request, rows: Rows) -> list[Datum]:
        person_column = {"is2": 4, "is3": 0, "ic1": 0, "ic2": 0, "ic3": 0}.get(read.name)
        message_column = {"is2": 0, "ic2": 3}.get(read.name)
        data: list[Datum] = [("set person", (read.params["personId"],))]
        for name, column in (("set person", person_column), ("set message", message_column)):
            if column is not None:
                data += [(name, (row[column],)) for row in rows]
        return data

    def home_of(self, datum: Datum) -> int:
        name, (key,) = datum
        return (self.home_by_source if name == "set person" else self._home_by_message)[key]


def _rows(db: geolayer.Client, text: str) -> Rows:
    return db.query(text, timeout=_QUERY_S_MAX).rows


def _homes(db: geolayer.Client, label: str) -> dict[int, int]:
    return {key: shard_of(vertex) for key, vertex in _rows(db, f"MATCH (v:{label}) RETURN v.id, id(v)")}
