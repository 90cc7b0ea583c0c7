"""Takes a study through whichever of its measurements are still missing."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from benchmarks.evaluation.bench import Bench
from benchmarks.evaluation.rehearsal import Rehearsal, rehearse
from benchmarks.evaluation.results import Measured, Shelf, write_atomically
from benchmarks.evaluation.suite import Cell, Study
from geolayer.cluster.topology import Topology
from geolayer.plumbing.packing import pack, unpack
from geolayer_cli import steering
from geolayer_cli.local_cluster import LocalCluster
from geolayer_cli.output import messages
from geolayer_cli.target import Target
from geolayer_coordinator.api import ConfigureRequest


class OutOfTime(Exception):
    pass


@dataclass(frozen=True)
class Runner:
    out: Path
    cluster: Target | Topology  # the user's, or the topology of those to start
    deadline_s: float = math.inf

    def measure(self, study: Study, cells: Sequence[Cell]) -> None:
        shelf = Shelf.of(self.out, study)
        done = shelf.cells()
        if missing := [cell for cell in cells if cell not in done]:
            with self._bench(shelf) as bench:
                for cell in missing:
                    self.check_time()
                    shelf.add(measured := bench.measure(cell))
                    messages.print(f"{study.name}: {_summary(measured)}")

    def measure_throughput(self, study: Study) -> None:
        shelf = Shelf.of(self.out, study)
        if not shelf.throughput():
            with self._bench(shelf) as bench:
                shelf.add_throughput(bench.throughput())

    def check_time(self) -> None:
        if time.monotonic() > self.deadline_s:
            raise OutOfTime

    @contextmanager
    def _bench(self, shelf: Shelf) -> Iterator[Bench]:
        self.check_time()
        if isinstance(self.cluster, Target):
            yield Bench(self.cluster, shelf.study, _rehearsal(self.cluster, shelf))
            return
        folder = shelf.folder / "cluster"
        if not _rehearsal_file(shelf).exists():
            with LocalCluster(folder, self.cluster, wan=False) as cluster:  # delays change nothing in the log
                _rehearsal(cluster.target, shelf)
            self.check_time()
        with LocalCluster(folder, self.cluster, wan=True) as cluster:
            target = cluster.target
            # An interrupted run may have left the planner with other links.
            steering.configure(target, ConfigureRequest(topology_toml=target.topology.to_toml()))
            yield Bench(target, shelf.study, _rehearsal(target, shelf))


def _rehearsal_file(shelf: Shelf) -> Path:
    return shelf.folder / "rehearsal.msgpack"


def _rehearsal(target: Target, shelf: Shelf) -> Rehearsal:
    """The saved one, if the coordinator still has its history."""
    path = _rehearsal_file(shelf)
    saved = unpack(path.read_bytes(), Rehearsal) if path.exists() else None
    overview = steering.overview(target)
    if saved and saved.log == overview.log and not overview.configuration.collecting:
        return saved
    rehearsal = rehearse(target, shelf.study)
    write_atomically(path, pack(rehearsal))
    return rehearsal


@contextmanager
def borrowed(target: Target) -> Iterator[None]:
    """Hand the user's cluster back logging and tuning as it did."""
    before = steering.overview(target).configuration
    try:
        yield
    finally:
        request = ConfigureRequest(
            tune_every_s=before.tune_every_s, half_life_s=before.half_life_s, collecting=before.collecting
        )
        steering.configure(target, request)


def _summary(measured: Measured) -> str:
    elapsed_ms, wan_ms = (
        fmean(getattr(read, name) for read in measured.reads) for name in ("elapsed_ms", "wan_ms")
    )
    model = measured.modelled
    return (
        f"{measured.cell.name}: {elapsed_ms:.1f} ms, of which WAN {wan_ms:.1f} (model {model.mean_ms:.1f}); "
        f"${model.total_usd:,.0f}; {model.copies_by_bytes:.2f} copies; "
        f"CPU {measured.usage.machine_cpu_share:.0%}; "
        f"gathered in {measured.gathering_s:.1f} s, planned in {measured.planning_s:.1f} s, "
        f"rolled out in {measured.rollout_s:.1f} s"
    )
