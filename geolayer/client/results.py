"""What calls return."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from geolayer.errors import InvalidInput
from geolayer.plumbing.wire import read_value
from geolayer.proto import graph_pb2 as pb
from geolayer.values import Duration, Edge, Path, Value, Vertex


@dataclass(frozen=True)
class Stats:
    """What the node spent. `wan_ms` is the part of `elapsed_ms` in which it waited for `wan_rounds`.

    EXPLAIN and PROFILE fill `plan`. PROFILE also fills `rounds`, each as
    `{"straggler": dc, "parts": [{"dc", "items", "bytes", "elapsed_ms"}]}`.
    `counters` has what statements changed, as in `{"nodes_created": 2}`, without zeros.
    """

    elapsed_ms: float
    wan_rounds: int
    wan_bytes: int
    wan_ms: float
    dcs: list[str]
    plan: list[str]
    rounds: list[dict[str, Any]]
    counters: dict[str, int] = dataclasses.field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    columns: list[str]
    rows: list[list[Value]]
    bookmark: str
    stats: Stats

    def __iter__(self) -> Iterator[list[Value]]:
        return iter(self.rows)

    def to_arrow(self) -> Any:
        """A `pyarrow.Table`. Vertices, edges, paths and durations become structs."""
        import pyarrow

        columns = {}
        for position, name in enumerate(self.columns):
            try:
                columns[name] = pyarrow.array([_as_plain(row[position]) for row in self.rows])
            except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError) as error:
                raise InvalidInput(
                    f"the column {name} mixes types ({error}). Convert it in the query, as with toString()."
                ) from None
        return pyarrow.table(columns)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame`. Integers stay exact in columns that have nulls."""
        try:
            import pandas
        except ImportError:
            raise InvalidInput("pandas is not installed. Install geolayer[pandas].") from None

        def series(values: list[Value]) -> Any:
            kinds = set(map(type, values))
            exact = (
                "Int64" if kinds == {int, type(None)} else object if int in kinds and len(kinds) > 1 else None
            )
            return pandas.Series(values, dtype=exact)

        return pandas.DataFrame(
            {name: series([row[i] for row in self.rows]) for i, name in enumerate(self.columns)}
        )


@dataclass(frozen=True)
class WriteResult:
    """The ids of the vertices of a batch's `Put`s and the edges of its `PutEdge`s, each in order."""

    vertex_ids: list[int]
    edge_ids: list[int]
    bookmark: str
    stats: Stats


def stats_of(summary: pb.Summary) -> Stats:
    rounds = [
        {
            "straggler": each.straggler,
            "parts": [
                {"dc": p.dc, "items": p.items, "bytes": p.bytes, "elapsed_ms": p.elapsed_ms}
                for p in each.parts
            ],
        }
        for each in summary.rounds[:]
    ]
    dcs, plan, counters = (
        summary.dcs[:],
        summary.plan[:],
        dict(sorted(summary.counters.items())) if summary.counters else {},
    )
    return Stats(
        summary.elapsed_ms, summary.wan_rounds, summary.wan_bytes, summary.wan_ms, dcs, plan, rounds, counters
    )


def rows_of(reply: pb.QueryReply) -> list[list[Value]]:
    # Slices are quicker: a loop over a repeated field ends by raising IndexError.
    return [[read_value(value) for value in row.values[:]] for row in reply.rows[:]]


def results_of(replies: Iterable[pb.QueryReply]) -> list[Result]:
    """One for each statement. They share the bookmark and stats of their transaction."""
    tables: list[tuple[list[str], list[list[Value]]]] = []
    for reply in replies:
        if reply.statement == len(tables):
            tables.append((reply.columns[:], []))
        tables[-1][1].extend(rows_of(reply))
    stats = stats_of(reply.summary)
    return [Result(columns, rows, reply.summary.bookmark, stats) for columns, rows in tables]


def write_result_of(reply: pb.WriteReply) -> WriteResult:
    return WriteResult(
        list(reply.vertex_ids), list(reply.edge_ids), reply.summary.bookmark, stats_of(reply.summary)
    )


def _as_plain(value: Value) -> Any:
    if isinstance(value, Vertex | Edge | Path | Duration):
        value = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: _as_plain(inner) for key, inner in value.items()}
    return [_as_plain(inner) for inner in value] if isinstance(value, list | tuple) else value
