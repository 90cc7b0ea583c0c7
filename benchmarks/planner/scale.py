"""Time and memory of the planner alone, on a seeded synthetic graph whose items are vertices and edges."""

from __future__ import annotations

import resource
import time
from collections.abc import Iterator
from itertools import combinations
from typing import Final

import click
import numpy as np
from scipy.sparse import csr_array

from benchmarks.planner.common import cost_and_latency
from benchmarks.tables import print_table
from geolayer.cluster.topology import Coordinator, DataCentre, Link, Topology, load_topology
from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.problem import Ints, Items, Links, Problem, Requests
from geolayer_coordinator.planner.scoring import score
from geolayer_coordinator.planner.settings import STRATEGIES

DEGREE: Final = 9
WALKS: Final = 4  # in each read
HOPS: Final = 3


def scattered_topology(dcs: int, random: np.random.Generator) -> Topology:
    """DCs at random on a globe whose far side is 280 ms away, with global8's prices."""
    points = random.normal(size=(dcs, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    rtt_ms = 5 + 275 * np.arccos(np.clip(points @ points.T, -1, 1)) / np.pi
    links = (Link((f"dc{a}", f"dc{b}"), float(rtt_ms[a, b]), 80.0) for a, b in combinations(range(dcs), 2))
    centres = tuple(DataCentre(f"dc{dc}") for dc in range(dcs))
    return Topology(load_topology("global8").prices, centres, tuple(links), Coordinator())


class Synthetic:
    """Each vertex has 9 edges, 70% of them inside its DC, to ends drawn with a skew that makes hubs."""

    def __init__(self, items: int, dcs: int) -> None:
        self._random = random = np.random.default_rng(1)
        self._topology = load_topology("global8") if dcs == 8 else scattered_topology(dcs, random)
        self._vertices = vertices = -(-items // (1 + DEGREE) // dcs) * dcs
        edges = vertices + np.arange(vertices * DEGREE, dtype=np.int32)
        source = np.repeat(np.arange(vertices, dtype=np.int32), DEGREE)
        # Vertex v is homed in DC v % dcs, where it has the rank v // dcs. Low ranks are the hubs.
        stays = random.random(len(edges)) < 0.7
        far_home = np.where(stays, source, random.integers(dcs, size=len(edges))) % dcs
        self._target = (random.random(len(edges)) ** 3 * (vertices // dcs)).astype(np.int32) * dcs
        self._target += far_home
        owner = np.concatenate([np.arange(vertices, dtype=np.int32), source])
        size = np.concatenate([random.lognormal(7.5, 0.8, vertices), random.lognormal(5.3, 0.5, len(edges))])
        group = (np.arange(len(owner)) >= vertices).astype(np.int8)
        self._items = Items((owner % dcs).astype(np.int8), size.astype(np.int32), None, group, owner)
        self._links = Links(np.concatenate([source, edges]), np.concatenate([edges, self._target]))
        self._writable = random.random(len(owner)) < 0.3

    def problem(self, reads: int, count: float) -> Problem:
        """Distinct reads of four 3-hop walks. After 30% of them, one of their writable items is written."""
        random, dcs = self._random, len(self._topology)
        start = (random.random(reads) ** 4 * self._vertices).astype(np.int64)
        origin = np.where(random.random(reads) < 0.5, start % dcs, random.integers(dcs, size=reads))
        touched = np.column_stack([start, *self._walks(start)])
        rows = np.repeat(np.arange(reads), touched.shape[1])
        sets = csr_array((np.ones(touched.size), (rows, touched.ravel())), shape=(reads, len(self._items)))
        slo_ms = np.array([100, 200, 300, np.inf])[start // dcs % 4]
        made = Requests(sets.indptr.astype(np.int64), sets.indices, origin, np.full(reads, count), slo_ms)
        choice = (self._writable[touched] * (1 + random.random(touched.shape))).argmax(axis=1)
        written = touched[np.arange(reads), choice]
        written = written[self._writable[written] & (random.random(reads) < 0.3)]
        each = np.ones(len(written))
        home = self._items.home[written].astype(np.int64)
        writes = Requests(np.arange(len(written) + 1), written, home, each * count, each * np.inf)
        return Problem(self._topology, self._items, made, writes, self._links)

    def _walks(self, start: Ints) -> Iterator[Ints]:
        for _ in range(WALKS):
            at = start
            for _ in range(HOPS):
                edge = at * DEGREE + self._random.integers(DEGREE, size=len(at))
                at = self._target[edge].astype(np.int64)
                yield from (self._vertices + edge, at)


@click.command(help=__doc__)
@click.option("--items", default=20_000_000, show_default=True)
@click.option("--dcs", default=32, show_default=True)
@click.option("--reads", multiple=True, default=[20_000], show_default=True, help="May be repeated.")
@click.option("--strategy", multiple=True, default=["auto"], type=click.Choice(STRATEGIES))
def main(items: int, dcs: int, reads: tuple[int, ...], strategy: tuple[str, ...]) -> None:
    graph = Synthetic(items, dcs)

    def row(name: str, requests: int) -> list[str]:
        each = items / requests  # the window has about a read for every item
        history, test = graph.problem(requests, each), graph.problem(requests // 10, 10 * each)
        started_s, started_cpu_s = time.perf_counter(), time.process_time()
        placement = plan(history, name)
        took_s, cpu_s = time.perf_counter() - started_s, time.process_time() - started_cpu_s
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        sizes = (f"{number:,}" for number in (len(history.items), dcs, requests))
        result = cost_and_latency(score(test, placement.holders, placement.routing))
        return [f"`{name}`", *sizes, f"{took_s:.1f}", f"{cpu_s:.1f}", f"{peak_gb:.1f}", result]

    header = ["", "items", "DCs", "reads", "seconds", "CPU seconds", "peak GB so far", "cost / mean ms"]
    print_table(header, (row(name, requests) for name in strategy for requests in reads))


if __name__ == "__main__":
    main()
