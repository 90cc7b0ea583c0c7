"""Steps that follow a few vertices' edges, where only the far ends matter."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from operator import countOf
from typing import Any, Final

from geolayer_node.cypher import steps
from geolayer_node.cypher.planning.needs import NOTHING
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.columns import Batch
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.few import table as tables
from geolayer_node.cypher.running.few.expressions import of_kinds
from geolayer_node.cypher.running.few.starts import Step, with_vertices
from geolayer_node.cypher.running.few.table import Declined, Table
from geolayer_node.cypher.running.hints import compile_hop, compile_need
from geolayer_node.cypher.semantics.model import VertexRef
from geolayer_node.model.graph import NOTHING_AHEAD

Targets = dict[int, list[int]]

_VERTICES: Final = frozenset((VertexRef,))
_SEARCHED_EDGES_MAX: Final = 1024  # of a list in which a row looks for one vertex


def _far_ends(
    stage: Stage, step: steps.Expand
) -> Callable[[Table, Run, Targets | None], list[Sequence[int]]]:
    """Compiles the reading of each row's list."""
    link = step.link
    if link.span or link.search:
        raise Declined
    assert stage.hop is not None
    hop_of, ahead = compile_hop(stage.hop), compile_need(stage.needs.get(link.left, NOTHING))
    may_need_more = step.limit is not None and step.limit.lossy

    def read(table: Table, run: Run, targets: Targets | None) -> list[Sequence[int]]:
        sources: list[Any] = of_kinds(_VERTICES, table.columns[link.left])
        if not sources:
            return []
        vertices, hop = list(dict.fromkeys(map(int, sources))), hop_of(run)
        targets = targets if targets and hop.then == NOTHING_AHEAD else None
        found = run.graph.expand_few(vertices, hop, ahead(run), targets)
        if may_need_more and hop.limit is not None and max(map(len, found)) >= hop.limit:
            raise Declined
        if len(vertices) == len(sources):
            return list(found)
        by_vertex = dict(zip(vertices, found, strict=True))
        return [by_vertex[source] for source in sources]

    return read


def expand(stage: Stage, step: steps.Expand) -> Step:
    link, far_ends = step.link, _far_ends(stage, step)
    if link.slot in stage.keep:
        raise Declined

    def followed(table: Table, run: Run) -> Table | Iterator[Batch]:
        return with_vertices(table, link.right, far_ends(table, run, None), stage.keep, run)

    def closed(table: Table, run: Run) -> Table:
        sources, ends = (of_kinds(_VERTICES, table.columns[slot]) for slot in (link.left, link.right))
        targets: Targets = {}
        for source, end in sorted(set(zip(sources, ends, strict=True))):
            targets.setdefault(int(source), []).append(int(end))
        by_row = far_ends(table, run, targets)
        if max(map(len, by_row), default=0) > _SEARCHED_EDGES_MAX:
            raise Declined
        counts = list(map(countOf, by_row, ends))
        if sum(counts) > tables.ROWS_MAX:
            raise Declined
        if countOf(counts, 1) == table.size:
            return table
        return table.take([row for row, count in enumerate(counts) for _ in range(count)])

    return closed if step.into else followed


def expand_twice(
    first: Stage, between: Sequence[Callable[[Table, Run], Table]], second: Stage, keep: frozenset[str]
) -> Step:
    """Two directed hops in a row along one type, whose edges only have to differ.

    That takes no ids: the first edge is in the second list only as one that leads back to the start.
    """
    one, other = first.step, second.step
    assert isinstance(one, steps.Expand) and isinstance(other, steps.Expand)
    if (
        one.into
        or other.into
        or one.link.right != other.link.left
        or one.link.types != other.link.types
        or len(one.link.types) != 1
        or "both" in (one.link.direction, other.link.direction)
        or not keep.isdisjoint((one.link.slot, other.link.slot))
    ):
        raise Declined
    middles_of, ends_of = _far_ends(first, one), _far_ends(second, other)
    start, middle, turns_back = one.link.left, one.link.right, one.link.direction != other.link.direction

    def followed(table: Table, run: Run) -> Table | Iterator[Batch]:
        copy = Table(table.size, dict(table.columns))  # the batch operators may yet have to start from it
        halfway = with_vertices(copy, middle, middles_of(table, run, None), frozenset(), run)
        if not isinstance(halfway, Table):
            raise Declined
        for passing in between:
            halfway = passing(halfway, run)
        by_row = ends_of(halfway, run, None)
        for row, (origin, vertex) in enumerate(
            zip(halfway.columns[start], halfway.columns[middle], strict=True)
        ):
            if turns_back or origin == vertex:
                by_row[row] = _without_one(by_row[row], origin)
        return with_vertices(halfway, other.link.right, by_row, keep, run)

    return followed


def _without_one(ends: Sequence[int], vertex: int) -> list[int]:
    if len(ends) > _SEARCHED_EDGES_MAX:
        raise Declined
    rest = list(ends)
    if vertex in rest:
        rest.remove(vertex)
    return rest
