"""Following single edges. Each distinct vertex is expanded once, however many rows hold it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Final, NamedTuple

import numpy as np
from msgspec.structs import replace

from geolayer.cluster.items import Ids
from geolayer.errors import LimitExceeded
from geolayer_node.cypher import steps
from geolayer_node.cypher.limits import BATCH_ROWS, PAIRS_MAX
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.columns import (
    NULL_ID,
    Batch,
    EdgesAt,
    Expansion,
    Vertices,
    as_vertices,
    in_batches,
)
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.hints import compile_hop
from geolayer_node.cypher.running.keys import factorize, join, join_pairs
from geolayer_node.model.graph import NOTHING_AHEAD, Hop, Lookahead, Pairs

_EDGE_BYTES: Final = 48
_LOCAL_VERTICES_MAX: Final = 1 << 14  # expanded at once, when more calls take no more rounds


class Sources(NamedTuple):
    """The rows of a batch that can follow a link."""

    batch: Batch
    vertices: Ids  # distinct
    numbers: Ids  # of each row's vertex in `vertices`
    targets: Ids | None  # of each row, if the far end is bound

    def pairs(self, hop: Hop) -> Pairs | None:
        """None if whole lists are the better thing to read."""
        if self.targets is None or self.batch.size > PAIRS_MAX or hop.then != NOTHING_AHEAD:
            return None
        return Pairs(self.vertices[self.numbers], self.targets)

    def pair_with(self, origins: Ids, ends: Ids) -> Iterator[tuple[Ids, Ids]]:
        """Rows, and positions among things that lead from `vertices[origins]` to `ends`."""
        if self.targets is not None:
            return join_pairs(self.numbers, self.targets, origins, ends)
        if len(self.vertices) == self.batch.size and 0 < len(origins) <= BATCH_ROWS:
            order = origins.argsort(kind="stable") if self.batch.size > 1 else np.arange(len(origins))
            return iter([(origins[order], order)])
        return join(self.numbers, origins, len(self.vertices))


def sources_of(batches: Iterable[Batch], link: steps.Link, *, into: bool) -> Iterator[Sources]:
    for batch in batches:
        ends = [as_vertices(batch.columns[slot], batch.size) for slot in (link.left, link.right)[: 1 + into]]
        ids = [end.ids for end in ends]
        if any(end.nullable for end in ends):
            rows = ((ids[0] != NULL_ID) & (ids[-1] != NULL_ID)).nonzero()[0]
            batch, ids = batch.take(rows), [each[rows] for each in ids]
        if batch.size == 1:
            yield Sources(batch, ids[0], np.zeros(1, np.int64), ids[1] if into else None)
        elif batch.size:
            numbers, firsts = factorize(ids[0])
            yield Sources(batch, ids[0][firsts], numbers, ids[1] if into else None)


def expansion(vertices: Ids, hop: Hop, ahead: Lookahead, run: Run, pairs: Pairs | None = None) -> Expansion:
    run.budget.check()
    edges = run.graph.expand(vertices, hop, ahead, pairs)
    run.budget.check_room(_EDGE_BYTES * len(edges.ids))
    return Expansion(vertices, edges)


def in_portions(
    read: Callable[[int | None], Expansion], numbers: Ids, limit: int
) -> Iterator[tuple[slice, Expansion, Ids]]:
    """Some rows, and positions of edges that they may follow. `numbers` tells each row's vertex.

    At most `limit` edges of each list are read, until more rows are asked for. The first portion ends
    where a list may have been cut, so rows keep one order whatever the limit, as pages need.
    """
    first = read(limit)
    origins = first.edges.origins
    is_full = np.bincount(origins, minlength=len(first.vertices)) >= limit
    if not is_full.any():
        yield slice(0, len(numbers)), first, np.arange(len(origins))
        return
    row = int(is_full[numbers].argmax())
    given = (origins == numbers[row]).nonzero()[0][:limit]
    yield slice(0, row + 1), first, np.concatenate(((~is_full[origins]).nonzero()[0], given))
    whole = read(None)
    own = (whole.edges.origins == numbers[row]).nonzero()[0]
    yield slice(row, row + 1), whole, own[~np.isin(whole.edges.ids[own], first.edges.ids[given])]
    yield slice(row + 1, len(numbers)), whole, np.arange(len(whole.edges.ids))


def joined(numbers: Ids, rows: slice, found: Expansion, positions: Ids) -> Iterator[tuple[Ids, Ids]]:
    """Each of `rows` with each of the edges at `positions` that leave its vertex."""
    for some, places in join(numbers[rows], found.edges.origins[positions], len(found.vertices)):
        yield some + rows.start, positions[places]


def expand(stage: Stage, step: steps.Expand, compiler: Compiler) -> Operator:
    assert stage.hop is not None
    link, keep = step.link, stage.keep
    hop_of, ahead = compile_hop(stage.hop), compiler.ahead(link.left)

    def followed(sources: Sources, found: Expansion, rows: Ids, places: Ids, run: Run) -> Batch:
        run.budget.check()
        result = sources.batch.take(rows, keep)
        if link.right in keep and not step.into:
            result.columns[link.right] = Vertices(found.edges.neighbours[places])
        if link.slot in keep:
            result.columns[link.slot] = EdgesAt(found, places)
        return result

    def few_first(sources: Sources, hop: Hop, limit: int, run: Run) -> Iterator[Batch]:
        def read(limit: int | None) -> Expansion:
            return expansion(sources.vertices, replace(hop, limit=limit), ahead(run), run)

        for some, found, positions in in_portions(read, sources.numbers, limit):
            for rows, places in joined(sources.numbers, some, found, positions):
                yield followed(sources, found, rows, places, run)

    def all_at_once(sources: Sources, hop: Hop, run: Run) -> Iterator[Batch]:
        """Or half of the rows at a time, if their edges do not fit in the query's memory."""
        try:
            found = expansion(sources.vertices, hop, ahead(run), run, sources.pairs(hop))
        except LimitExceeded:
            if len(sources.vertices) == 1:
                raise
        else:
            for rows, places in sources.pair_with(found.edges.origins, found.edges.neighbours):
                yield followed(sources, found, rows, places, run)
            return
        yield from operator(in_batches(sources.batch, (sources.batch.size + 1) // 2), run)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for sources in sources_of(batches, link, into=step.into):
            hop = hop_of(run)
            if len(sources.vertices) > _LOCAL_VERTICES_MAX and run.graph.is_all_local():
                yield from operator(in_batches(sources.batch, _LOCAL_VERTICES_MAX), run)
            elif hop.limit is None:
                yield from all_at_once(sources, hop, run)
            else:
                yield from few_first(sources, hop, hop.limit, run)

    return operator


def count_edges(step: steps.CountEdges, keep: frozenset[str]) -> Operator:
    hop = Hop(step.link.types, step.link.direction)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for sources in sources_of(batches, step.link, into=False):
            degrees = run.graph.degrees(sources.vertices, hop)[sources.numbers]
            if len(rows := degrees.nonzero()[0]):
                yield sources.batch.take(rows, keep).extended({step.slot: degrees[rows]})

    return operator
