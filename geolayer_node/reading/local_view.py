"""What this DC can answer by itself, as of one time."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence

from geolayer.cluster.items import RECORD, SHARD_SHIFT
from geolayer.plumbing.budget import Budget
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.replication.copies import Copies
from geolayer_node.shard.commits import Commits
from geolayer_node.shard.footprint import index_locks
from geolayer_node.shard.participant import Prepared
from geolayer_node.storage.lists import NO_LIST, EntryList, Targets
from geolayer_node.storage.records import NEVER_EXISTED, Version
from geolayer_node.storage.store import Store


class LocalView:
    """Results leave out what is not held here, which is never confused with what does not exist.

    An item that a prepared transaction may still change within the snapshot is read after that is decided.
    """

    def __init__(
        self, store: Store, copies: Copies, commits: Commits, snapshot: Snapshot, budget: Budget
    ) -> None:
        self.ts, self._needed_ts = snapshot.ts, snapshot.watermark_needed_ts
        self._store, self._progress, self._commits, self._budget = store, copies.progress, commits, budget
        self.lagging = [  # as last seen; homes only ever leave it
            home for home, progress in self._progress.items() if progress.watermark_ts < self._needed_ts(home)
        ]
        self.undecided: list[Prepared] = (
            commits.participant.undecided_at(snapshot.ts) if snapshot.awaits_commits else []
        )

    def lagging_homes(self) -> list[int]:
        if self.lagging:
            self.lagging = [
                home for home in self.lagging if self._progress[home].watermark_ts < self._needed_ts(home)
            ]
        return self.lagging

    def records(self, vertices: Sequence[int], *, wait: bool = True) -> dict[int, Version]:
        """Without `wait`, items under undecided transactions are left out instead."""
        if self.lagging or self.undecided:
            vertices = self._readable(vertices, RECORD, wait)
        found = self._store.records(vertices, self.ts)
        if len(found) < len(vertices):
            found |= {vertex: NEVER_EXISTED for vertex in self._homed_here(vertices) if vertex not in found}
        return found

    def lists(
        self,
        vertices: Sequence[int],
        facet: str,
        limit: int | None = None,
        targets: Targets | None = None,
        *,
        wait: bool = True,
    ) -> dict[int, EntryList]:
        if self.lagging or self.undecided:
            vertices = self._readable(vertices, facet, wait)
        found = self._store.lists(vertices, facet, self.ts, limit, targets)
        if len(found) < len(vertices):
            absent = [vertex for vertex in vertices if vertex not in found]
            found |= dict.fromkeys(self._without_facet(absent, facet), NO_LIST)
        return found

    def probe(self, root: int, facet: str, keys: list[int]) -> list[list[int]] | None:
        if root >> SHARD_SHIFT in self.lagging_homes():
            return None
        self._await_commits(lambda: index_locks(root, facet, keys))
        found = self._store.probe(root, facet, keys, self.ts)
        return [[] for _ in keys] if found is None and self._without_facet([root], facet) else found

    def _homed_here(self, vertices: Sequence[int]) -> list[int]:
        shard = self._store.shard
        return [vertex for vertex in vertices if vertex >> SHARD_SHIFT == shard]

    def _without_facet(self, vertices: list[int], facet: str) -> list[int]:
        """Of vertices whose list is not here, those known to have none: a record names its lists."""
        shard = self._store.shard
        copies = self._store.records(
            [vertex for vertex in vertices if vertex >> SHARD_SHIFT != shard], self.ts
        )
        known = [
            vertex for vertex, (_, record) in copies.items() if record is None or facet not in record.facets
        ]
        return known + self._homed_here(vertices)

    def _readable(self, vertices: Sequence[int], facet: str, wait: bool) -> Sequence[int]:
        if lagging := self.lagging_homes():
            vertices = [vertex for vertex in vertices if vertex >> SHARD_SHIFT not in lagging]
        if wait:
            self._await_commits(lambda: ((vertex, facet) for vertex in vertices))
            return vertices
        for prepared in self.undecided:
            vertices = [vertex for vertex in vertices if not prepared.footprint.changes((vertex, facet))]
        return vertices

    def _await_commits(self, lock_names: Callable[[], Iterable[Hashable]]) -> None:
        for prepared in list(self.undecided):
            footprint = prepared.footprint
            if not (footprint.writes.isdisjoint(lock_names()) and footprint.appends.isdisjoint(lock_names())):
                self._commits.await_decided(prepared, self._budget)
                self.undecided.remove(prepared)
