"""The graph of a read-only statement. Large batches come from the columns, and the rest item by item."""

from __future__ import annotations

from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import RECORD, SHARD_SHIFT, Ids
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import NOTHING_AHEAD, Lookahead, Pairs
from geolayer_node.peers.peers import WanUsage
from geolayer_node.reading.columns import NO_SUCH_LIST, Mask
from geolayer_node.reading.edges import EdgeRun, run_of_adjacency
from geolayer_node.reading.item_graph import ItemGraph, targets_of
from geolayer_node.reading.reader import Reader
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.reading.sources import Sources

BATCH_MIN: Final = 48  # below this, numpy's fixed costs outweigh its speed


class ColumnarGraph(ItemGraph):
    def __init__(self, sources: Sources, reader: Reader, budget: Budget) -> None:
        super().__init__(sources, reader, budget)
        self._reader, self._ts = reader, reader.snapshot.ts

    def column(self, vertices: Ids, key: str, ahead: Lookahead = NOTHING_AHEAD) -> NDArray[Any]:
        if len(vertices) < BATCH_MIN:
            return super().column(vertices, key, ahead)
        settled = self._settled(vertices)
        values, known = self._sources.columns.values(vertices, key, self._ts, self._budget)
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
        labelled, known = self._sources.columns.labelled(vertices, label, self._ts, self._budget)
        if not self._all_known(vertices, known := known & settled):
            labelled[~known] = super().has_label(vertices[~known], label, ahead)
        return labelled

    def _runs(
        self, vertices: Ids, facets: list[str], ahead: Lookahead, limit: int | None, pairs: Pairs | None
    ) -> list[EdgeRun]:
        if len(vertices) < BATCH_MIN or limit is not None:
            return super()._runs(vertices, facets, ahead, limit, pairs)
        known = np.broadcast_to(self._settled(vertices), vertices.shape)
        adjacencies = []
        for facet in facets:
            adjacency, has_list = self._sources.columns.adjacency(vertices, facet, self._ts, self._budget)
            adjacencies.append(adjacency)
            known = known & has_list
        runs, trail = [], self._reader.trail
        targets = targets_of(pairs) if pairs and trail.is_kept else None
        for code, (facet, adjacency) in enumerate(zip(facets, adjacencies, strict=True)):
            runs.append(run_of_adjacency(code, adjacency, adjacency.lengths * known, self._budget))
            if trail.is_kept:
                absent = adjacency.starts == NO_SUCH_LIST
                trail.touch(facet, vertices[known & ~absent], targets=targets)
                trail.touch(RECORD, vertices[known & absent])
        if not len(rest := np.flatnonzero(~known)):
            trail.end_step()
            return runs
        for run in super()._runs(vertices[rest], facets, ahead, limit, pairs):
            run.origins = rest[run.origins]
            runs.append(run)
        return runs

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


def graph_at(sources: Sources, ts: int, budget: Budget) -> ColumnarGraph:
    """The whole graph at `ts`, read without leaving a trace in the access log."""
    return ColumnarGraph(sources, Reader(sources, Snapshot(ts, ts), budget, WanUsage()), budget)
