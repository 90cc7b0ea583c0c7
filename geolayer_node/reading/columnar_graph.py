"""The graph of a read-only statement. Large batches come from the columns, and the rest item by item."""

from __future__ import annotations

import operator
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import RECORD, SHARD_SHIFT, Ids
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import NOTHING_AHEAD, Hop, Lookahead, Pairs, Record, Schema
from geolayer_node.peers.peers import WanUsage
from geolayer_node.reading.column import NO_SUCH_LIST, Mask
from geolayer_node.reading.columns import Columns
from geolayer_node.reading.edges import EdgeRun, run_of_adjacency
from geolayer_node.reading.item_graph import ItemGraph, targets_of
from geolayer_node.reading.reader import Reader
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.reading.sources import Sources

BATCH_MIN: Final = 48  # below this, numpy's fixed costs outweigh its speed
_SEARCHED_MIN: Final = 32  # edges for each target, from which a search beats a pass


class ColumnarGraph(ItemGraph):
    def __init__(self, sources: Sources, reader: Reader, budget: Budget) -> None:
        super().__init__(sources, reader, budget)
        self._reader = reader

    def schema(self) -> Schema:
        if self._schema is None:  # it is homed here, and neither validated nor logged
            self._schema = self._sources.schemas.as_seen_by(self._reader.view)
        return self._schema

    def records_few(self, vertices: Sequence[int], ahead: Lookahead) -> list[Record | None]:
        if len(vertices) == 1 and (version := self._reader.records_read.get(vertices[0])) is not None:
            return [version.record]
        return super().records_few(vertices, ahead)

    def expand_few(
        self,
        vertices: Sequence[int],
        hop: Hop,
        ahead: Lookahead,
        targets: Mapping[int, Sequence[int]] | None = None,
    ) -> Sequence[Sequence[int]]:
        found = super().expand_few(vertices, hop, ahead, targets)
        if not targets or len(hop.types) != 1 or hop.direction == "both":
            return found
        return [
            _among(ends, targets[vertex]) if len(ends) > _SEARCHED_MIN * len(targets[vertex]) else ends
            for vertex, ends in zip(vertices, found, strict=True)
        ]

    def is_all_local(self) -> bool:
        # The log must show the steps that the statement would take under any placement, prefetches included.
        return len(self._roots) == 1 or (not self._reader.trail.is_kept and self._reader.has_everything())

    def has_at_hand(self, vertices: Ids, ahead: Lookahead) -> bool:
        sources = self._sources
        foreign = vertices[vertices >> SHARD_SHIFT != sources.shard.number]
        if len(foreign) and self._reader.snapshot.uses_copies and not sources.tables.policy.residency:
            copies = sources.tables.routes.copies_by_dc[sources.shard.number]
            foreign = foreign[~(copies.has_each(foreign, RECORD) & self._settled(foreign))]
        return self._reader.has_fetched(foreign.tolist(), ahead)

    def column(self, vertices: Ids, key: str, ahead: Lookahead = NOTHING_AHEAD) -> NDArray[Any]:
        if len(vertices) < BATCH_MIN:
            return super().column(vertices, key, ahead)
        settled = self._settled(vertices)
        values, known = self._columns.values(vertices, key, ahead)
        if self._all_known(vertices, known := known & settled):
            return values
        rest = super().column(vertices[~known], key, ahead)
        if rest.dtype != values.dtype:
            values = values.astype(object if known.any() else rest.dtype)
        values[~known] = rest
        return values

    def has_label(self, vertices: Ids, label: str, ahead: Lookahead = NOTHING_AHEAD) -> Mask:
        if len(vertices) < BATCH_MIN:
            return super().has_label(vertices, label, ahead)
        settled = self._settled(vertices)
        labelled, known = self._columns.labelled(vertices, label, ahead)
        if not self._all_known(vertices, known := known & settled):
            labelled[~known] = super().has_label(vertices[~known], label, ahead)
        return labelled

    def _runs(
        self, vertices: Ids, facets: list[str], ahead: Lookahead, limit: int | None, pairs: Pairs | None
    ) -> list[EdgeRun]:
        if len(vertices) < BATCH_MIN or limit is not None:
            return super()._runs(vertices, facets, ahead, limit, pairs)
        known = np.broadcast_to(self._settled(vertices), vertices.shape)
        by_facet = [self._columns.adjacency(vertices, facet) for facet in facets]
        for parts in by_facet:
            known = known & reduce(operator.or_, (part.known for part in parts))
        runs, trail = [], self._reader.trail
        targets = targets_of(pairs) if pairs and trail.is_kept else None
        for code, (facet, parts) in enumerate(zip(facets, by_facet, strict=True)):
            for part in parts:
                runs.append(run_of_adjacency(code, part, chosen := part.known & known, self._budget))
                if trail.is_kept:
                    absent = part.starts == NO_SUCH_LIST
                    trail.touch(facet, vertices[chosen & ~absent], targets=targets)
                    trail.touch(RECORD, vertices[chosen & absent])
        if not len(rest := np.flatnonzero(~known)):
            trail.end_step()
            return runs
        for run in super()._runs(vertices[rest], facets, ahead, limit, pairs):
            run.origins = rest[run.origins]
            runs.append(run)
        return runs

    @cached_property
    def _columns(self) -> Columns:
        return self._sources.columns_at(self._reader.snapshot.ts, self._budget)

    def _settled(self, vertices: Ids) -> Mask | np.bool_:
        """Whether the local state of each vertex is final for this snapshot. Ask before reading it."""
        view = self._reader.view
        settled: Mask | np.bool_ = np.True_
        if lagging := view.lagging_homes():
            is_current = np.ones(len(self._roots), np.bool_)
            is_current[lagging] = False
            settled = is_current[vertices >> SHARD_SHIFT]
        if view.undecided:
            changing = [change.vertex for prepared in view.undecided for change in prepared.proposal.changes]
            settled = settled & ~np.isin(vertices, changing)
        return settled

    def _all_known(self, vertices: Ids, known: Mask) -> bool:
        all_known = bool(known.all())
        self._reader.trail.touch(RECORD, vertices if all_known else vertices[known])
        if all_known:
            self._reader.trail.end_step()
        return all_known


def _among(ends: Sequence[int], targets: Sequence[int]) -> list[int]:
    """`ends` are of one stored list, and so in ascending order."""
    found: list[int] = []
    for target in sorted(set(targets)):
        found += ends[bisect_left(ends, target) : bisect_right(ends, target)]
    return found


def graph_at(sources: Sources, ts: int, budget: Budget) -> ColumnarGraph:
    """The whole graph at `ts`, read without leaving a trace in the access log."""
    return ColumnarGraph(sources, Reader(sources, Snapshot(ts, ts), budget, WanUsage()), budget)
