"""The graph as a statement sees it, wherever its items lie. The query engine knows nothing else of a node.

Every call takes a whole batch, because a call that lacks something costs a WAN round. Ids may repeat.
Results belong to caches: callers must not change them.

The calls named `_few` answer as their namesakes do, in as many rounds, but in plain lists: for a handful
of vertices, numpy's fixed costs exceed the work.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import Ids
from geolayer.values import Properties, Value
from geolayer_node.model.counters import Counters

Direction = Literal["out", "in", "both"]


class Filter(msgspec.Struct, frozen=True, array_like=True):
    """`vertex.key <operator> value`, where the value is an int, float, str or bool."""

    key: str
    operator: Literal["=", "<>", "<", "<=", ">", ">="]
    value: int | float | str | bool


class Lookahead(msgspec.Struct, frozen=True, array_like=True):
    """What the statement will do next with some vertices, so that a remote DC can send that along.

    It is a hint: a wrong one costs rounds or bytes, never correctness.
    `keys` are the properties that will be read (None: all). With no keys, labels or filters the records
    are not wanted; the key "" asks for the labels alone.
    Vertices that lack one of `labels` or fail a filter will not be followed.
    """

    keys: tuple[str, ...] | None = ()
    labels: tuple[str, ...] = ()
    filters: tuple[Filter, ...] = ()
    hops: tuple[Hop, ...] = ()


class Hop(msgspec.Struct, frozen=True, array_like=True):
    """A step along edges of `types` (none: any type), and what follows at its far end.

    `repeat_min` and `repeat_max` tell a remote DC that the same step is taken that many times,
    as in a variable-length pattern. `limit` says that only so many edges of each vertex are needed.
    """

    types: tuple[str, ...]
    direction: Direction
    then: Lookahead = Lookahead()
    repeat_min: int = 1
    repeat_max: int = 1
    limit: int | None = None


NOTHING_AHEAD = Lookahead()
WHOLE_RECORD = Lookahead(keys=None)


class Pairs(NamedTuple):
    """Vertices, of which only the edges from each source to the target beside it matter."""

    sources: Ids
    targets: Ids


class Record(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A vertex's content. `facets` names its edge lists, those that have become empty too."""

    labels: tuple[str, ...]
    properties: Properties
    facets: tuple[str, ...] = ()


@dataclass(slots=True)
class Edges:
    """The edges found by one expansion, as parallel arrays, in no particular order.

    In direction "both", a loop appears once.
    """

    origins: Ids  # position of each edge's vertex among those that were expanded
    neighbours: Ids
    ids: Ids
    facet_codes: NDArray[np.int32]  # positions in `facets`
    facets: list[str]  # ">TYPE" if the edge leaves the expanded vertex, "<TYPE" if it enters it
    properties: Callable[[Ids], list[Properties]]  # decodes those of the edges at these positions
    # One property of the edges at these positions, typed as `Graph.column` types it. None: use `properties`.
    column: Callable[[Ids, str], NDArray[Any]] | None = None


class Build(msgspec.Struct, frozen=True):
    """An index or unique key that is being filled or emptied in the background. No plan may use it."""

    kind: Literal["index", "constraint"]
    label: str
    key: str
    driver: int  # the shard that sees it through
    since_ts: int  # tells it from an earlier build of the same
    is_drop: bool = False


class Schema(msgspec.Struct, frozen=True):
    """(label, property key) pairs. A unique key serves as an index too."""

    indexes: tuple[tuple[str, str], ...] = ()
    unique_keys: tuple[tuple[str, str], ...] = ()
    names: tuple[tuple[str, str, str, str], ...] = ()  # name, "index" or "constraint", label, key
    builds: tuple[Build, ...] = ()

    def declared(self) -> Schema:
        """As users have asked for it: with what is still being filled."""
        filling = [build for build in self.builds if not build.is_drop]
        indexes = tuple((each.label, each.key) for each in filling if each.kind == "index")
        unique_keys = tuple((each.label, each.key) for each in filling if each.kind == "constraint")
        return Schema(self.indexes + indexes, self.unique_keys + unique_keys, self.names)


class Statistics(msgspec.Struct, frozen=True):
    """Estimates for the query planner. The label "" stands for all vertices."""

    vertices_by_label: dict[str, int] = {}
    mean_degree: dict[str, dict[str, float]] = {}  # label, then facet


class Graph(Protocol):
    def schema(self) -> Schema: ...

    def statistics(self) -> Statistics: ...

    def scan(self, label: str, ahead: Lookahead = NOTHING_AHEAD, limit: int | None = None) -> Ids:
        """The vertices with `label` ("": all). Some that fail `ahead` may already be left out.

        With a `limit`, at least that many if there are as many; pass it only without labels and filters.
        """

    def count(self, label: str) -> int: ...

    def seek(
        self, label: str, key: str, values: Sequence[Value], ahead: Lookahead = NOTHING_AHEAD
    ) -> list[Ids]:
        """For each value, the vertices with `label` whose `key` equals it. The schema must index the pair."""

    def guess(self, label: str, key: str, values: Sequence[Value]) -> Ids:
        """For each value, the vertex that `seek` will probably find, or -1. It takes no round."""

    def prefetch(self, starts: Sequence[tuple[Ids, Lookahead]], links: Sequence[tuple[Hop, Pairs]]) -> None:
        """A hint: bring these records and edges in one round, for the calls that follow."""

    def records(self, vertices: Ids, ahead: Lookahead = WHOLE_RECORD) -> list[Record | None]:
        """None where no such vertex exists. A record may lack the properties that `ahead.keys` omits."""

    def column(self, vertices: Ids, key: str, ahead: Lookahead = NOTHING_AHEAD) -> NDArray[Any]:
        """One property of each vertex: int64 or float64 when that fits all, else objects and None."""

    def has_label(self, vertices: Ids, label: str, ahead: Lookahead = NOTHING_AHEAD) -> NDArray[np.bool_]: ...

    def expand(
        self, vertices: Ids, hop: Hop, ahead: Lookahead = NOTHING_AHEAD, pairs: Pairs | None = None
    ) -> Edges:
        """Take one step of `hop` from each vertex. `ahead` is whatever else is in store for `vertices`.

        Given `pairs`, in which each of `vertices` is a source, other edges may be left out.
        """

    def degrees(self, vertices: Ids, hop: Hop) -> Ids:
        """How many edges `expand` would give for each vertex, without reading them."""

    def is_all_local(self) -> bool:
        """True only if no call will take a round. It costs next to nothing."""

    def has_at_hand(self, vertices: Ids, ahead: Lookahead) -> bool:
        """True only if reading these records will take no round. They do not count as read."""

    def seek_few(
        self, label: str, key: str, values: Sequence[Value], ahead: Lookahead
    ) -> list[list[int]]: ...

    def records_few(self, vertices: Sequence[int], ahead: Lookahead) -> list[Record | None]: ...

    def expand_few(
        self,
        vertices: Sequence[int],
        hop: Hop,
        ahead: Lookahead,
        targets: Mapping[int, Sequence[int]] | None = None,
    ) -> Sequence[Sequence[int]]:
        """For each of the distinct `vertices`, the far ends of its edges, in the order of `expand`.

        Given each vertex's ascending `targets`, edges to others may be left out.
        """


class WritableGraph(Graph, Protocol):
    """A graph inside a transaction. Reads see the transaction's writes at once."""

    counters: Counters  # the engine adds to them

    def create_vertex(self, labels: Sequence[str], properties: Properties) -> int: ...

    def update_vertex(self, vertex: int, labels: Sequence[str], properties: Properties) -> None:
        """Replace all labels and all properties."""

    def delete_vertex(self, vertex: int) -> None:
        """Its edges must be deleted too by the end of the transaction. Deleting twice does nothing."""

    def create_edge(self, source: int, edge_type: str, target: int, properties: Properties) -> int: ...

    def update_edge(
        self, edge: int, source: int, edge_type: str, target: int, properties: Properties
    ) -> None:
        """Replace all properties."""

    def delete_edge(self, edge: int, source: int, edge_type: str, target: int) -> None:
        """Deleting twice does nothing."""

    def alter_schema(self, schema: Schema) -> None:
        """Takes the declared schema: builds what is new in it, and drops what is gone."""
