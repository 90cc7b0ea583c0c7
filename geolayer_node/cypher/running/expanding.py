"""Following single edges. Each distinct vertex is expanded once, however many rows hold it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple

import numpy as np
from msgspec.structs import replace

from geolayer.cluster.items import Ids
from geolayer_node.cypher import steps
from geolayer_node.cypher.limits import BATCH_ROWS, PAIRS_MAX
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.columns import NULL_ID, Batch, EdgesAt, Expansion, Vertices, as_vertices
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.hints import compile_hop
from geolayer_node.cypher.running.keys import factorize, group_rows, join, join_pairs
from geolayer_node.model.graph import NOTHING_AHEAD, Hop, Lookahead, Pairs

_EDGE_BYTES: Final = 48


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


def _portions(
    sources: Sources, hop: Hop, ahead: Lookahead, run: Run
) -> Iterator[tuple[Expansion, Ids | None]]:
    """Expansions, with the positions that are new. The second is made only if a LIMIT asks for more rows."""
    first = expansion(sources.vertices, hop, ahead, run, sources.pairs(hop))
    yield first, None
    given = len(first.edges.ids)
    if hop.limit is None or not given or np.bincount(first.edges.origins).max() < hop.limit:
        return
    whole = expansion(sources.vertices, replace(hop, limit=None), ahead, run)
    origins = np.concatenate((first.edges.origins, whole.edges.origins))
    ids = np.concatenate((first.edges.ids, whole.edges.ids))
    yield whole, group_rows([ids, origins], len(ids), run.budget)[1][given:] - given


def expand(stage: Stage, step: steps.Expand, compiler: Compiler) -> Operator:
    assert stage.hop is not None
    link, keep = step.link, stage.keep
    hop, ahead = compile_hop(stage.hop), compiler.ahead(link.left)

    def rows_from(sources: Sources, found: Expansion, new: Ids | None, run: Run) -> Iterator[Batch]:
        edges = found.edges
        origins, ends = (
            (edges.origins, edges.neighbours) if new is None else (edges.origins[new], edges.neighbours[new])
        )
        for rows, places in sources.pair_with(origins, ends):
            run.budget.check()
            result = sources.batch.take(rows, keep)
            if link.right in keep and not step.into:
                result.columns[link.right] = Vertices(ends[places])
            if link.slot in keep:
                result.columns[link.slot] = EdgesAt(found, places if new is None else new[places])
            yield result

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for sources in sources_of(batches, link, into=step.into):
            for found, new in _portions(sources, hop(run), ahead(run), run):
                yield from rows_from(sources, found, new, run)

    return operator


def count_edges(step: steps.CountEdges, keep: frozenset[str]) -> Operator:
    hop = Hop(step.link.types, step.link.direction)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for sources in sources_of(batches, step.link, into=False):
            degrees = run.graph.degrees(sources.vertices, hop)[sources.numbers]
            if len(rows := degrees.nonzero()[0]):
                yield sources.batch.take(rows, keep).extended({step.slot: degrees[rows]})

    return operator
