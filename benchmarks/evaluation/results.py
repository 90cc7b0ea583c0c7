"""What a study has measured so far: a JSON file for each cell, so that a run can stop and go on."""

from __future__ import annotations

from pathlib import Path
from typing import Final, TypeVar

import msgspec

from benchmarks.evaluation.suite import Cell, Study
from geolayer.errors import InvalidInput
from geolayer_coordinator.api import Forecast

T = TypeVar("T")
_STUDY_FILE: Final = "study.json"
_THROUGHPUT_FILE: Final = "throughput.json"


class Timed(msgspec.Struct, frozen=True, array_like=True):
    """One request. Its elapsed time is the client's; the rest is what the node reported."""

    name: str
    slo_ms: float | None
    elapsed_ms: float
    wan_ms: float
    wan_rounds: int


class Usage(msgspec.Struct, frozen=True):
    seconds: float
    machine_cpu_share: float  # of all its cores, by any process
    wan_bytes: int  # of fetches and commits
    replication_bytes: int
    # Only the processes of a local cluster can be seen.
    cpu_s_by_dc: dict[str, float]
    memory_bytes_by_dc: dict[str, int]


class Measured(msgspec.Struct, frozen=True):
    cell: Cell
    routing: str
    reads: list[Timed]  # in the same order in every cell
    further_reads: list[Timed]  # see `Study.further_reads`
    writes: list[Timed]
    conflicts: int  # writes that gave up, which are not in `writes`
    usage: Usage
    promised: Forecast | None  # what `geolayer rebalance` expected of new reads, knowing only the history
    modelled: Forecast  # the model on the test requests
    get_usd: float  # the part of the read cost that every placement pays
    planning_s: float  # with the second plan that `promised` takes
    gathering_s: float
    rollout_s: float


class Load(msgspec.Struct, frozen=True):
    """A number of clients that send reads to one node, each as fast as it is answered."""

    clients: int
    reads_per_s: float
    p50_ms: float
    p99_ms: float
    node_cpu_share: float | None  # of one core


class Shelf:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def of(cls, out: Path, study: Study) -> Shelf:
        shelf = cls(out / study.name)
        (shelf.folder / "cells").mkdir(parents=True, exist_ok=True)
        if not (shelf.folder / _STUDY_FILE).exists():
            _save(shelf.folder / _STUDY_FILE, study)
        if shelf.study != study:
            raise InvalidInput(
                f"{shelf.folder} has results for other data or sizes. Delete it, or choose another --out."
            )
        return shelf

    @classmethod
    def all_in(cls, out: Path) -> list[Shelf]:
        return [cls(path.parent) for path in sorted(out.glob(f"*/{_STUDY_FILE}"))]

    @property
    def study(self) -> Study:
        return _load(self.folder / _STUDY_FILE, Study)

    def cells(self) -> dict[Cell, Measured]:
        measured = (_load(path, Measured) for path in sorted(self.folder.glob("cells/*.json")))
        return {each.cell: each for each in measured}

    def add(self, measured: Measured) -> None:
        _save(self.folder / "cells" / f"{measured.cell.name}.json", measured)

    def throughput(self) -> list[Load]:
        path = self.folder / _THROUGHPUT_FILE
        return _load(path, list[Load]) if path.exists() else []

    def add_throughput(self, loads: list[Load]) -> None:
        _save(self.folder / _THROUGHPUT_FILE, loads)


def write_atomically(path: Path, data: bytes) -> None:
    partial = path.with_suffix(".partial")
    partial.write_bytes(data)
    partial.replace(path)


def _save(path: Path, document: object) -> None:
    write_atomically(path, msgspec.json.encode(document))


def _load(path: Path, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(path.read_bytes(), type=kind)
    except msgspec.DecodeError as error:
        raise InvalidInput(f"{path} cannot be read ({error}). Delete it to measure it again.") from None
