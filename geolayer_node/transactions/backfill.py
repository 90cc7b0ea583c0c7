"""One home's share of filling or emptying an index, in transactions small enough to delay nobody."""

from __future__ import annotations

from functools import partial
from typing import Final

import numpy as np

from geolayer.cluster.items import MEMBERS, Ids, root_of
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import NOTHING_AHEAD, WHOLE_RECORD, Build
from geolayer_node.model.schema import facet_of, index_entry
from geolayer_node.peers.peers import WanUsage
from geolayer_node.reading.reader import Reader
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.storage.chunks import integers
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.runner import transact
from geolayer_node.transactions.transaction import Transaction

ENTRIES_PER_COMMIT: Final = 1900  # just under what would lock the whole index


class Backfill:
    """From `ts` on, every write keeps a new index in step and leaves a dropped one alone.

    It may be run again after a crash, but not twice at once.
    """

    def __init__(self, gateway: Gateway, build: Build, ts: int, budget: Budget) -> None:
        self._gateway, self._build, self._budget = gateway, build, budget
        self._sources, self._facet = gateway.sources, facet_of(build)
        self._root = root_of(self._sources.shard.number)
        self._ts = max(ts, self._sources.shard.snapshot_ts())
        self._view = self._sources.local_view(self._ts, budget)

    def run(self) -> None:
        if self._build.is_drop:
            entries = self._view.lists([self._root], self._facet)[self._root]
            keys, ids = integers(entries.keys), integers(entries.ids)
            steps = (partial(self._remove, keys[span], ids[span]) for span in _spans(len(ids)))
        else:
            vertices = self._in_index_order(self._unindexed())
            steps = (partial(self._add, vertices[span].tolist()) for span in _spans(len(vertices)))
        rest = self._sources.streams.pacer.rests()
        for step in steps:
            self._budget.memory_bytes = 0
            rest()
            if not transact(self._gateway, step, self._budget).result:
                return

    def _unindexed(self) -> Ids:
        members = self._view.lists([self._root], MEMBERS + self._build.label)[self._root]
        shards = range(len(self._sources.tables.topology))
        roots = [self._root] if self._build.kind == "index" else list(map(root_of, shards))
        reader = Reader(self._sources, Snapshot(self._ts, self._ts), self._budget, WanUsage())
        (lists,) = reader.lists(roots, [self._facet], NOTHING_AHEAD)
        indexed = np.concatenate([integers(entries.ids) for entries in lists.values()])
        return np.setdiff1d(integers(members.keys), indexed, assume_unique=True)

    def _in_index_order(self, vertices: Ids) -> Ids:
        """Those that have the property. In this order, each commit changes few chunks of one list."""
        dc_count, parts = len(self._sources.tables.topology), [np.empty((0, 3), np.int64)]
        for span in _spans(len(vertices)):
            self._budget.check()
            entries = [
                index_entry(self._facet, dc_count, vertex, value)
                for vertex, (_, record) in self._view.records(vertices[span].tolist()).items()
                if record and (value := record.properties.get(self._build.key)) is not None
            ]
            rows = [(root, hashed, vertex) for root, _, hashed, vertex in entries]
            parts.append(np.array(rows, np.int64).reshape(-1, 3))
        roots, hashes, found = np.concatenate(parts).T
        # Each home starts with its own list, so that they seldom meet.
        ordered: Ids = found[np.lexsort((found, hashes, roots, roots < self._root))]
        return ordered

    def _add(self, vertices: list[int], transaction: Transaction) -> bool:
        if self._build not in transaction.schema().builds:
            return False
        for vertex, (ts, record) in transaction.reader.records(vertices, WHOLE_RECORD).items():
            is_member = record is not None and self._build.label in record.labels
            if record and is_member and (value := record.properties.get(self._build.key)) is not None:
                transaction.index_vertex(self._facet, vertex, value, may_be_indexed=ts > self._ts)
        return True

    def _remove(self, keys: Ids, ids: Ids, transaction: Transaction) -> bool:
        if self._build not in transaction.schema().builds:
            return False
        transaction.remove_entries(self._root, self._facet, keys, ids)
        return True


def _spans(count: int) -> list[slice]:
    return [slice(start, start + ENTRIES_PER_COMMIT) for start in range(0, count, ENTRIES_PER_COMMIT)]
