"""One statement's source of items: local ones where they are current enough, else fetched ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Final, Protocol

import numpy as np

from geolayer.budget import Budget
from geolayer.control import Touched
from geolayer.items import RECORD, SHARD_SHIFT, Ids
from geolayer_node.graph import Lookahead
from geolayer_node.peers import WanUsage
from geolayer_node.reading.fetcher import Fetcher
from geolayer_node.reading.kept import Kept, Slot
from geolayer_node.reading.local_view import LocalView
from geolayer_node.reading.lookahead import wanted_keys
from geolayer_node.reading.messages import Want
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.replication.streams import BUSY_BEAT_S
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.lists import EntryList
from geolayer_node.storage.records import Version

if TYPE_CHECKING:
    from geolayer_node.node import Node

TOUCHED_IDS_MAX: Final = 1_000_000  # a longer statement's later steps are not logged


class ItemSource(Protocol):
    """Each call answers for everything that it is given, in one WAN round if it can."""

    def records(self, vertices: Sequence[int], ahead: Lookahead) -> dict[int, Version]:
        """With at least the properties that `ahead` names."""

    def lists(
        self, vertices: Sequence[int], facets: list[str], ahead: Lookahead, limit: int | None = None
    ) -> list[dict[int, EntryList]]: ...

    def members(self, roots: list[int], facet: str, ahead: Lookahead, limit: int | None) -> list[Ids]: ...

    def probe(self, facet: str, slots: list[Slot], ahead: Lookahead) -> dict[Slot, list[int]]: ...


class Reader:
    def __init__(
        self,
        node: Node,
        snapshot: Snapshot,
        budget: Budget,
        usage: WanUsage,
        slo_ms: float = 0,
        traced: bool = False,
    ) -> None:
        self.snapshot, self.usage, self._node, self._budget = snapshot, usage, node, budget
        self.view = LocalView(node.store, node.copies, node.commits, snapshot, budget)
        self.fetcher = Fetcher(node, snapshot, budget, usage, slo_ms)
        self._kept = Kept()
        self._awaited_homes: set[int] = set()
        self.touched: list[Touched] = []
        self._touch_room = TOUCHED_IDS_MAX if traced else 0
        self._step = 0
        # For validation: the first version seen of each item that the statement asked for.
        self.versions_read: dict[str, dict[int, int]] = defaultdict(dict)
        self.slots_read: dict[str, dict[Slot, list[int]]] = defaultdict(dict)

    @property
    def is_traced(self) -> bool:
        return self._touch_room > 0

    def records(self, vertices: Sequence[int], ahead: Lookahead) -> dict[int, Version]:
        keys = wanted_keys(ahead)
        found = self._kept.records_of(vertices, keys)
        if missing := _without(vertices, found):
            self._await_copies(missing, RECORD)
            found |= self.view.records(missing)
        if missing := _without(missing, found):
            self._fetch([_want(RECORD, missing)], ahead, None)
            found |= self._kept.records_of(missing, keys)
        if self.snapshot.is_validated:
            self._kept.records |= found
            self.versions_read[RECORD] |= {vertex: version.ts for vertex, version in found.items()}
        self.touch({RECORD: found})
        return found

    def lists(
        self, vertices: Sequence[int], facets: list[str], ahead: Lookahead, limit: int | None = None
    ) -> list[dict[int, EntryList]]:
        found, wants = {}, []
        for facet in facets:
            have = found[facet] = self._kept.lists_of(vertices, facet, limit)
            if missing := _without(vertices, have):
                self._await_copies(missing, facet)
                have |= self.view.lists(missing, facet, limit)
            if missing := _without(missing, have):
                wants.append(_want(facet, missing))
        if wants:
            self._fetch(wants, ahead, limit)
        for want in wants:
            found[want.facet] |= self._kept.lists_of(want.vertices.tolist(), want.facet, limit)
        self._note_lists(found)
        return [found[facet] for facet in facets]

    def members(self, roots: list[int], facet: str, ahead: Lookahead, limit: int | None) -> list[Ids]:
        (whole,) = self.lists(roots, [facet], ahead, limit)
        scanned, self._kept.scanned = self._kept.scanned, {}
        return [integers(whole[root].cut(limit).keys) if root in whole else scanned[root] for root in roots]

    def probe(self, facet: str, slots: list[Slot], ahead: Lookahead) -> dict[Slot, list[int]]:
        kept = self._kept.probes[facet]
        keys_by_root = defaultdict(list)
        for root, key in slots:
            if (root, key) not in kept:
                keys_by_root[root].append(key)
        self._await_copies(list(keys_by_root), facet)
        for root, keys in keys_by_root.items():
            if (ids := self.view.probe(root, facet, keys)) is not None:
                kept.update(zip(((root, key) for key in keys), ids, strict=True))
        if missing := [slot for slot in slots if slot not in kept]:
            self._fetch([Want(facet, *np.array(missing, np.int64).T)], ahead, None)
        found = {slot: kept[slot] for slot in slots}
        if self.snapshot.is_validated:
            self.slots_read[facet] |= found
        self.touch({facet: {root for root, _ in slots}})
        return found

    def touch(self, vertices_by_facet: dict[str, Iterable[int]], *, ends_step: bool = True) -> None:
        """Note items for the access log."""
        if not self.is_traced:
            return
        for facet, vertices in vertices_by_facet.items():
            ids = vertices if isinstance(vertices, np.ndarray) else np.fromiter(vertices, np.int64)
            if len(ids):
                self.touched.append(Touched(self._step, facet, ids))
                self._touch_room -= len(ids) + 32
        self._step += ends_step

    def _await_copies(self, vertices: Sequence[int], facet: str) -> None:
        """Just after a session's write, copies trail its bookmark. Their news beats a fetch."""
        if not (self.snapshot.uses_copies and (lagging := self.view.lagging_homes())):
            return
        node = self._node
        candidates = {
            home for home in lagging if home not in self._awaited_homes and node.streams.is_current(home)
        }
        is_copied = node.copies.wanted.matcher()
        homes = {v >> SHARD_SHIFT for v in vertices if v >> SHARD_SHIFT in candidates and is_copied(v, facet)}
        if homes:
            self._awaited_homes |= homes
            patience_s = (
                max(node.topology.rtt_ms[node.shard, home] for home in homes) / 1000 + 2 * BUSY_BEAT_S
            )
            node.streams.await_watermarks(homes, self.snapshot.copies_from_ts, patience_s, self._budget)

    def _note_lists(self, found: dict[str, dict[int, EntryList]]) -> None:
        if self.snapshot.is_validated:
            for facet, lists in found.items():
                self._kept.lists[facet] |= lists
                for vertex, entries in lists.items():
                    self.versions_read[facet].setdefault(vertex, entries.revision)
        if self.is_traced:
            touched: dict[str, Iterable[int]] = {
                facet: [*(vertex for vertex, each in lists.items() if each.revision), *self._kept.scanned]
                for facet, lists in found.items()
            }
            # It is the record that shows that a vertex has no such list.
            touched[RECORD] = {
                v for lists in found.values() for v, each in lists.items() if not each.revision
            }
            self.touch(touched)

    def _fetch(self, wants: list[Want], ahead: Lookahead, limit: int | None) -> None:
        kept, keys = self._kept, wanted_keys(ahead)
        self.fetcher.fetch(
            wants,
            ahead,
            limit,
            absorb=lambda reply: kept.absorb(reply, wants[0].facet),
            lacks=lambda want: kept.lacks(want, keys, limit),
        )


def _without(vertices: Sequence[int], found: Mapping[int, object]) -> Sequence[int]:
    return [vertex for vertex in vertices if vertex not in found] if found else vertices


def _want(facet: str, vertices: Sequence[int]) -> Want:
    return Want(facet, np.unique(np.array(vertices, np.int64)))
