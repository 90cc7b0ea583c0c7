"""Goes through much of what a node holds, as of one time, without disturbing its other work."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Final

from geolayer.cluster.items import MEMBERS, root_of
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import Record
from geolayer_node.reading.sources import Sources
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.lists import NO_LIST, EntryList

VERTICES_AT_ONCE: Final = 256  # the store's lock is let go after this many


@dataclass
class Stretch:
    records: dict[int, Record | None]
    lists: list[tuple[int, str, EntryList]]


class Walk:
    """What it reads is not cached, as that would push out the hot items. Reads leave out what is not here."""

    def __init__(self, sources: Sources, ts: int, budget: Budget) -> None:
        self._store, self._ts, self._budget = sources.shard.store, ts, budget
        self._root = root_of(sources.shard.number)
        # Its snapshot does not last, so a long walk stops resting in good time.
        self._rest, self._rests_until_s = (
            sources.streams.pacer.rests(),
            time.monotonic() + sources.shard.history_s / 2,
        )
        for prepared in sources.local_view(ts, budget).undecided:
            sources.shard.commits.await_decided(prepared, budget)

    def records(self, vertices: Sequence[int]) -> dict[int, Record | None]:
        self._step()
        found = self._store.records(vertices, self._ts, keep=False)
        return {vertex: version.record for vertex, version in found.items()}

    def lists(self, vertices: Sequence[int], facet: str, limit: int | None = None) -> dict[int, EntryList]:
        self._step()
        return self._store.lists(vertices, facet, self._ts, limit, keep=False)

    def member_count(self) -> int:
        return self.lists([self._root], MEMBERS, 0).get(self._root, NO_LIST).size

    def home(self, facet_prefix: str = "") -> Iterator[Stretch]:
        """The root, then its members. Going by the member list leaves out loads that are not yet published.

        Only the lists whose facets start with `facet_prefix` are read.
        """
        root = self.records([self._root])
        yield Stretch(root, [])
        for long_list in self._lists_of(root, facet_prefix):  # one in memory at a time
            yield Stretch({}, [long_list])
        members = integers(self.lists([self._root], MEMBERS).get(self._root, NO_LIST).keys)
        for start in range(0, len(members), VERTICES_AT_ONCE):
            vertices = members[start : start + VERTICES_AT_ONCE].tolist()
            records = dict.fromkeys(vertices) | self.records(vertices)
            yield Stretch(records, list(self._lists_of(records, facet_prefix)))

    def _step(self) -> None:
        self._budget.check()
        if time.monotonic() < self._rests_until_s:
            self._rest()

    def _lists_of(
        self, records: dict[int, Record | None], facet_prefix: str
    ) -> Iterator[tuple[int, str, EntryList]]:
        owners_by_facet = defaultdict(list)
        for vertex, record in records.items():
            for facet in record.facets if record else ():
                if facet.startswith(facet_prefix):
                    owners_by_facet[facet].append(vertex)
        for facet, owners in owners_by_facet.items():
            found = self.lists(owners, facet)
            yield from ((vertex, facet, found.get(vertex, NO_LIST)) for vertex in owners)
