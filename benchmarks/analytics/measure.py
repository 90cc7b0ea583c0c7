"""Measures offline analytics on a live `alibaba4` cluster. docs/analytics.md has the method and the figures.

    python -m benchmarks.analytics.measure --data ../shared/data --work DIR [GRAPH...]
    python -m benchmarks.analytics.report --work DIR

Each graph keeps its cluster and its results under --work, so a second run does only what is missing.
"""

from __future__ import annotations

import itertools
import json
import math
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Final

import click
import msgspec
import numpy as np
from scipy.sparse import csr_array

from benchmarks.analytics.graphs import GRAPHS, load_with_weights, source_of
from geolayer.cluster.analysis import DEFAULT_ITERATIONS, Analysis, Job, run_analysis
from geolayer.cluster.bulk.findings import Findings
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.steering import configure, rebalance
from geolayer_coordinator.api import ConfigureRequest

ALGORITHMS: Final = ("pagerank", "sssp", "hits", "lpa", "kcore")
LAYOUTS: Final = ("auto", "central", "in-place", "paper", "ragraph-plus", "graph-h")
REPEATED_LAYOUTS: Final = ("auto", "central")  # the others' times are mostly the links' fixed delays
PLACEMENTS: Final = ("random3", "paper")
ROUTINGS: Final = ("random", "paper", "auto")  # the layouts that the ablation runs over each placement
PARTS: Final = ("load", "layouts", "kernel", "online", "place", "ablation")
_HISTORY_READS_PER_DC: Final = 250
_READERS_PER_DC: Final = 8


class OutOfTime(Exception):
    pass


class Bench:
    def __init__(self, name: str, data: Path, work: Path, cluster: LocalCluster, deadline_s: float) -> None:
        self.graph, self.data, self.target, self.deadline_s = GRAPHS[name], data, cluster.target, deadline_s
        self.log = work / f"{name}.jsonl"
        self.node = self.target.node(self.target.topology.names[0])
        self.answers: dict[str, Analysis] = {}

    def is_due(self, **key: Any) -> bool:
        """Whether the log lacks this result. If so, and the time is up, it raises OutOfTime."""
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        if any(key.items() <= json.loads(line).items() for line in lines):
            return False
        if time.monotonic() > self.deadline_s:
            raise OutOfTime
        return True

    def record(self, **result: Any) -> None:
        with self.log.open("a") as file:
            file.write(json.dumps(result) + "\n")
        click.echo(
            {key: value for key, value in result.items() if not isinstance(value, list | dict)}, err=True
        )

    def analyze(self, algorithm: str, layout: str) -> dict[str, Any]:
        """Every run's answer is checked against the first of its algorithm."""
        source = self.graph.source if algorithm == "sssp" else None
        analysis = run_analysis(self.node, Job(algorithm, layout, source))
        for column, cells in self.answers.setdefault(algorithm, analysis).values.items():
            if isinstance(cells[0], float):
                np.testing.assert_allclose(np.array(analysis.values[column]), np.array(cells), 1e-9, 1e-300)
            else:
                assert analysis.values[column] == cells, f"{algorithm} under {layout} differs in {column}"
        return dict(msgspec.to_builtins(msgspec.structs.asdict(analysis.summary)))

    def warm_up(self) -> None:
        """The first job of a node imports scipy, and reads from a cold disk cache."""
        run_analysis(self.node, Job("wcc", explain=True))

    def load(self) -> None:
        if self.is_due(part="load"):
            configure(self.target, ConfigureRequest(tune_every_s=0))
            load_with_weights(self.graph, self.data, self.target)
            self.record(part="load")

    def layouts(self, repeats: int) -> None:
        for repeat, algorithm, layout in itertools.product(range(repeats), ALGORITHMS, LAYOUTS):
            if repeat and layout not in REPEATED_LAYOUTS:
                continue
            if self.is_due(part="layouts", repeat=repeat, algorithm=algorithm, layout=layout):
                self.record(part="layouts", repeat=repeat, **self.analyze(algorithm, layout))

    def kernel(self, repeats: int) -> None:
        """PageRank's compute time on one site, beside a plain power iteration on a ready matrix."""
        if not self.is_due(part="kernel"):
            return
        batches = list(source_of(self.graph, self.data, self.target).edges(Findings()))
        if len({space for batch in batches for space in batch.spaces}) > 1:
            return  # its ids are not row numbers
        sources = np.concatenate([batch.sources for batch in batches]).astype(np.int32)
        targets = np.concatenate([batch.targets for batch in batches]).astype(np.int32)
        ours, plain = [], []
        for _ in range(max(repeats, 5)):
            ours.append(self.analyze("pagerank", "central")["compute_seconds"])
            ranks = np.array(self.answers["pagerank"].values["rank"])
            plain.append(_time_power_iteration(sources, targets, ranks))
        self.record(part="kernel", ours_s=ours, plain_s=plain)

    def online(self) -> None:
        """The latency of a local read at the driving DC, idle and while the longest algorithm runs there."""
        if not self.is_due(part="online"):
            return
        with self.target.connect(self.node.dc) as db, ThreadPoolExecutor(1) as pool:
            vertex = db.query(f"MATCH (v:{self.graph.read_label}) RETURN min(id(v))").rows[0][0]

            def read_ms() -> float:
                time.sleep(0.01)
                started_s = time.perf_counter()
                db.query("MATCH (v) WHERE id(v) = $vertex RETURN v.id", {"vertex": vertex})
                return (time.perf_counter() - started_s) * 1000

            idle_ms, busy_ms = [read_ms() for _ in range(100)], []
            running = pool.submit(run_analysis, self.node, Job("lpa", "auto"))
            while not running.done():
                busy_ms.append(read_ms())
            running.result()
        self.record(part="online", idle_ms=idle_ms, busy_ms=busy_ms)

    def ablation(self, placement: str, repeats: int) -> None:
        for repeat, layout in itertools.product(range(repeats), ROUTINGS):
            key = {"part": "ablation", "placement": placement, "repeat": repeat}
            if self.is_due(layout=layout, **key):
                self.record(**key, **self.analyze("pagerank", layout))

    def place(self, strategy: str) -> None:
        if self.is_due(part="place", placement=strategy):
            self._read_history()
            copies = rebalance(self.target, strategy).predicted.copies_by_bytes
            self.record(part="place", placement=strategy, copies=copies)

    def _read_history(self) -> None:
        """Two-hop reads from every DC, each with its own Zipf-distributed favourites."""
        with self.target.connect(self.node.dc) as db:
            keys = sorted(key for (key,) in db.query(f"MATCH (v:{self.graph.read_label}) RETURN v.id").rows)
        configure(self.target, ConfigureRequest(clear_log=True))
        names = self.target.topology.names

        def read_from(position: int) -> None:
            random = np.random.default_rng(position)
            starts = random.permutation(keys)[(random.zipf(1.1, _HISTORY_READS_PER_DC) - 1) % len(keys)]
            with self.target.connect(names[position]) as db, ThreadPoolExecutor(_READERS_PER_DC) as readers:
                read = partial(db.query, self.graph.read_query, timeout=60)
                list(readers.map(read, [{"id": key} for key in starts.tolist()]))

        with ThreadPoolExecutor(len(names)) as pool:
            list(pool.map(read_from, range(len(names))))


def _time_power_iteration(sources: Any, targets: Any, expected: Any) -> float:
    """Only the loop is timed. `expected` is our result, which it must reach too."""
    size, damping = len(expected), 0.85
    degrees = np.bincount(sources, minlength=size)
    transitions = csr_array((1 / degrees[sources], (targets, sources)), (size, size))
    sinks, ranks = np.flatnonzero(degrees == 0), np.full(size, 1 / size)
    started_s = time.perf_counter()
    for _ in range(DEFAULT_ITERATIONS["pagerank"]):
        ranks = damping * (transitions @ ranks) + (1 - damping + damping * ranks[sinks].sum()) / size
    seconds = time.perf_counter() - started_s
    np.testing.assert_allclose(ranks, expected, 1e-9)
    return seconds


@click.command(help=__doc__)
@click.argument("graphs", nargs=-1, type=click.Choice(list(GRAPHS)))
@click.option("--data", type=click.Path(path_type=Path, exists=True), required=True)
@click.option("--work", type=click.Path(path_type=Path), required=True)
@click.option("--part", "parts", multiple=True, type=click.Choice(PARTS), default=PARTS)
@click.option("--repeats", default=1, show_default=True)
@click.option("--stop-after-s", default=math.inf, help="Start no run after this long.")
def main(
    graphs: tuple[str, ...], data: Path, work: Path, parts: tuple[str, ...], repeats: int, stop_after_s: float
) -> None:
    work.mkdir(parents=True, exist_ok=True)
    deadline_s = time.monotonic() + stop_after_s
    try:
        for name in graphs or GRAPHS:
            _measure_graph(name, data, work, parts, repeats, deadline_s)
    except OutOfTime:
        click.echo("Stopped early. Run it again to go on.", err=True)


def _measure_graph(
    name: str, data: Path, work: Path, parts: tuple[str, ...], repeats: int, deadline_s: float
) -> None:
    @contextmanager
    def bench_in(folder: Path) -> Iterator[Bench]:
        with LocalCluster(folder, "alibaba4") as cluster:
            bench = Bench(name, data, work, cluster, deadline_s)
            with bench.node:
                bench.load()
                bench.warm_up()
                yield bench

    if {"load", "layouts", "kernel", "online"} & set(parts) or not (work / name).exists():
        with bench_in(work / name) as bench:
            if "layouts" in parts:
                bench.layouts(repeats)
            if "kernel" in parts:
                bench.kernel(repeats)
            if "online" in parts:
                bench.online()
    for placement in PLACEMENTS if {"place", "ablation"} & set(parts) else ():
        if not (folder := work / f"{name}-{placement}").exists():
            shutil.copytree(work / name, folder)
        with bench_in(folder) as bench:
            bench.place(placement)
            if "ablation" in parts:
                bench.ablation(placement, repeats)


if __name__ == "__main__":
    main()
