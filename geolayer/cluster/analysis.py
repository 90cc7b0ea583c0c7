"""Whole-graph analyses: what a client asks of a node, and what it gets back. See docs/analytics.md."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, TypeAlias

import msgspec

from geolayer.errors import InvalidInput, Unavailable
from geolayer.plumbing.rpc import Method, Remote

ALGORITHMS: Final = ("pagerank", "sssp", "hits", "lpa", "kcore", "wcc", "bfs")
LAYOUTS: Final = ("auto", "paper", "in-place", "central", "ragraph-plus", "graph-h", "random")
DEFAULT_ITERATIONS: Final = {"pagerank": 15, "hits": 20, "lpa": 10}  # the others run until they converge
ITERATIONS_MAX: Final = 10_000
UNREACHED_DEPTH: Final = 2**63 - 1  # as Graphalytics writes it
_NEEDS_SOURCE: Final = ("sssp", "bfs")
_READABLE_NAME: Final = re.compile(r'[^"\\\x00-\x1f]+')  # the scan's decoders take no other field names
_STORABLE_NAME: Final = re.compile(r"[^\x00-\x1f\ud800-\udfff]+")

Cell: TypeAlias = int | float | str | None


class Job(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """An analysis of the vertices with any of `labels` and the edges of `edge_types` between them.

    No labels, or no types, means all. `key` is the property that names a vertex in the result, and
    `source` is a value of it, or "Label:value". `weight` is the edge property that SSSP adds up.
    With `write`, values go into that vertex property and no rows come back. With `explain`, nothing runs.
    """

    algorithm: str
    layout: str = "auto"
    source: int | str | None = None
    iterations: int | None = None
    damping: float = 0.85
    labels: tuple[str, ...] = ()
    edge_types: tuple[str, ...] = ()
    undirected: bool = False
    key: str = "id"
    weight: str = "weight"
    write: str = ""
    explain: bool = False

    @property
    def iteration_count(self) -> int:
        return DEFAULT_ITERATIONS.get(self.algorithm, 0) if self.iterations is None else self.iterations

    @property
    def written_properties(self) -> tuple[str, ...]:
        """Where `write` puts the values: a property for each column."""
        if not self.write:
            return ()
        return (f"{self.write}_hub", f"{self.write}_authority") if self.algorithm == "hits" else (self.write,)

    def check(self) -> None:
        for kind, name, known in (
            ("algorithm", self.algorithm, ALGORITHMS),
            ("layout", self.layout, LAYOUTS),
        ):
            if name not in known:
                raise InvalidInput(f"there is no {kind} named {name!r}. Choose from: {', '.join(known)}.")
        if self.algorithm in _NEEDS_SOURCE and self.source is None:
            raise InvalidInput(
                f"{self.algorithm} needs a source: the `{self.key}` of the vertex to start at."
            )
        if self.iterations is not None and not 1 <= self.iterations <= ITERATIONS_MAX:
            raise InvalidInput(f"iterations must be from 1 to {ITERATIONS_MAX}, not {self.iterations}.")
        if not 0 <= self.damping <= 1:
            raise InvalidInput(f"damping must be from 0 to 1, not {self.damping}.")
        self._check_names()
        if isinstance(self.source, int) and not -(2**63) <= self.source < 2**63:
            raise InvalidInput(f"the source {self.source} is beyond the 64 bits that a key can have.")
        if self.key in self.written_properties:
            raise InvalidInput(f"`{self.key}` names the vertices, so it cannot take the result. Use another.")

    def ignored_options(self) -> list[str]:
        """Those that were given, and mean nothing to this algorithm."""
        unused = {
            "source": self.source is not None and self.algorithm not in _NEEDS_SOURCE,
            "iterations": self.iterations is not None and self.algorithm not in DEFAULT_ITERATIONS,
        }
        return [name for name, is_unused in unused.items() if is_unused]

    def _check_names(self) -> None:
        for role, name in (("key", self.key), ("weight", self.weight)):
            if not _READABLE_NAME.fullmatch(name):
                raise InvalidInput(
                    f"the {role} cannot be {name!r}. Name a property, with no double quote, backslash or "
                    "control character."
                )
        for role, names, selected in (
            ("a label", self.labels, "vertices"),
            ("an edge type", self.edge_types, "edges"),
        ):
            if faulty := [name for name in names if not _STORABLE_NAME.fullmatch(name)]:
                raise InvalidInput(
                    f"{faulty[0]!r} cannot be {role}: a name is printable text, and is never empty. "
                    f"Correct it, or give none to select all {selected}."
                )


class Progress(msgspec.Struct, frozen=True, tag=True):
    """`total` is 0 when it is not known."""

    phase: str
    done: int = 0
    total: int = 0


class Forecast(msgspec.Struct, frozen=True):
    """What running at `sites` should cost once the graph is read. It comes from a model, not the wire."""

    sites: list[str]
    seconds: float
    wan_bytes: int
    migrated_share: float


class Summary(msgspec.Struct, frozen=True, tag=True):
    """What an analysis took. All is measured, except `forecast` and the `alternatives` that `auto` weighed.

    `seconds` and `wan_bytes` run from the request until the called node has all values. `read_seconds`
    and `compute_seconds` are those of the slowest DC. The shares are of edges that were computed away
    from their home: sent there, or found there as copies.
    """

    algorithm: str
    layout: str
    vertices: int
    edges: int
    sites: list[str]
    forecast: Forecast
    alternatives: list[Forecast]
    seconds: float
    wan_bytes: int
    read_seconds: float
    compute_seconds: float = 0.0
    supersteps: int = 0
    migrated_share: float = 0.0
    reused_share: float = 0.0
    dask_workers: int = 0
    write_seconds: float = 0.0
    bookmark: str = ""  # of the write, if there was one


class Rows(msgspec.Struct, frozen=True, tag=True):
    """Some rows of the result, column by column."""

    columns: dict[str, list[Cell]]


class Event(msgspec.Struct, frozen=True):
    """A job streams progress, then rows, then its summary."""

    body: Progress | Rows | Summary


ANALYZE: Final = Method("Analyze", Job, Event, role="read")


@dataclass(frozen=True)
class Analysis:
    """`values` maps each column to its cells: the vertex's key first, then the algorithm's values."""

    values: dict[str, list[Cell]]
    summary: Summary

    @property
    def columns(self) -> list[str]:
        return list(self.values)

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*self.values.values(), strict=True))


def job_of(algorithm: str, **options: Any) -> Job:
    """A checked job from a caller's arguments."""
    try:
        job = msgspec.convert({"algorithm": algorithm, **options}, Job)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"bad option of analyze: {error}. docs/analytics.md lists the options.") from None
    job.check()
    return job


def run_analysis(
    node: Remote,
    job: Job,
    on_progress: Callable[[Progress], None] | None = None,
    timeout_s: float | None = None,
) -> Analysis:
    """Have `node` drive the job. An exception in `on_progress`, like Ctrl-C, cancels it in every DC."""
    values: dict[str, list[Cell]] = {}
    events = node.stream(ANALYZE, job, timeout_s)
    try:
        for event in events:
            match event.body:
                case Summary() as summary:
                    return Analysis(values, summary)
                case Rows(columns):
                    for name, cells in columns.items():
                        values.setdefault(name, []).extend(cells)
                case Progress() as progress if on_progress:
                    on_progress(progress)
    finally:
        events.cancel()
    raise Unavailable(f"the node at {node.address} ended the analysis without a result. Run it again.")
