"""One statement's source of items: local ones where they are current enough, else fetched ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Final, Protocol, TypeAlias

import numpy as np
from msgspec.structs import replace

from geolayer.cluster.items import RECORD, SHARD_SHIFT, Ids
from geolayer.errors import Unavailable
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import NOTHING_AHEAD, Lookahead
from geolayer_node.peers.peers import WanUsage
from geolayer_node.reading.column import distinct
from geolayer_node.reading.fetcher import Fetcher
from geolayer_node.reading.kept import Kept, Slot
from geolayer_node.reading.lookahead import wanted_keys
from geolayer_node.reading.messages import Want
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.reading.sources import Sources
from geolayer_node.reading.trail import Touch, Trail
from geolayer_node.replication.feeds import BUSY_BEAT_S
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.lists import EntryList, Targets
from geolayer_node.storage.records import Version

Starts: TypeAlias = list[tuple[list[int], Lookahead]]
Links: TypeAlias = dict[str, Targets]  # by facet

OUTDATED: Final = -1  # a version that no item has, so that validation fails
_FEW: Final = 64
_READ_AGAIN_MAX: Final = 1024


class ItemSource(Protocol):
    """Each call answers for everything that it is given, in one WAN round if it can."""

    def records(self, vertices: Sequence[int], ahead: Lookahead) -> dict[int, Version]:
        """With at least the properties that `ahead` names."""

    def lists(
        self,
        vertices: Sequence[int],
        facets: list[str],
        ahead: Lookahead,
        limit: int | None = None,
        targets: Targets | None = None,
    ) -> list[dict[int, EntryList]]:
        """With at least `limit` entries each, or at least those that lead to `targets`."""

    def prefetch(self, starts: Starts, links: Links) -> None:
        """Have these records and parts of lists at hand. They do not count as read."""

    def members(self, roots: list[int], facet: str, ahead: Lookahead, limit: int | None) -> list[Ids]: ...

    def probe(self, facet: str, slots: list[Slot], ahead: Lookahead) -> dict[Slot, list[int]]: ...


class Reader:
    def __init__(
        self,
        sources: Sources,
        snapshot: Snapshot,
        budget: Budget,
        usage: WanUsage,
        slo_ms: float = 0,
        traced: bool = False,
    ) -> None:
        self.snapshot, self.usage, self._sources, self._budget = snapshot, usage, sources, budget
        self.view = sources.view(snapshot, budget)
        self.fetcher = Fetcher(sources, snapshot, self.view, budget, usage, slo_ms)
        self._store, self._kept = sources.shard.store, Kept()
        self.records_read: dict[int, Version] = {}  # a few whole records, already noted as read
        self._awaited_homes: set[int] = set()
        self.trail = Trail(traced)
        # For validation: the oldest version seen of each item that the statement asked for.
        self.versions_read: dict[str, dict[int, int]] = defaultdict(dict)
        self.slots_read: dict[str, dict[Slot, list[int]]] = defaultdict(dict)

    def records(self, vertices: Sequence[int], ahead: Lookahead) -> dict[int, Version]:
        read, view = self.records_read, self.view
        if read and len(vertices) <= _FEW and all(map(read.__contains__, vertices)):
            return {vertex: read[vertex] for vertex in vertices}
        is_settled = not (self._kept.records or view.lagging or view.undecided)
        found = self._store.records(vertices, view.ts) if is_settled else {}
        if len(found) < len(vertices):
            rest, wants = self._records_at_hand(_without(vertices, found), ahead)
            found |= rest
            if wants:
                self.fetcher.fetch(wants, self._kept)
                found |= self._kept.records_of(wants[0].vertices.tolist(), wanted_keys(ahead))
        if self.snapshot.is_validated:
            self._kept.records |= found
            self.versions_read[RECORD] |= {vertex: version.ts for vertex, version in found.items()}
        if len(found) <= _FEW and len(read) < _READ_AGAIN_MAX and not self._kept.keys_of_partial:
            read |= found
        if self.trail.is_kept:
            self.trail.touch(RECORD, found)
            self.trail.end_step()
        return found

    def lists(
        self,
        vertices: Sequence[int],
        facets: list[str],
        ahead: Lookahead,
        limit: int | None = None,
        targets: Targets | None = None,
    ) -> list[dict[int, EntryList]]:
        found, wants = {}, []
        for facet in facets:
            found[facet], more = self._lists_at_hand(vertices, facet, ahead, limit, targets)
            wants += more
        if wants:
            self.fetcher.fetch(wants, self._kept)
        for want in wants:
            found[want.facet] |= self._kept.lists_of(want.vertices.tolist(), want.facet, limit, targets)
        for facet, lists in found.items():
            if self.snapshot.is_validated:
                self._note_revisions(facet, lists)
                if not targets:  # a part must never pass for the whole list
                    self._kept.lists[facet] |= lists
            if self.trail.is_kept:
                existing = [vertex for vertex, each in lists.items() if each.revision]
                self.trail.touch(facet, [*existing, *self._kept.scanned], limit, targets)
                # It is the record that shows that a vertex has no such list.
                self.trail.touch(RECORD, [vertex for vertex, each in lists.items() if not each.revision])
        self.trail.end_step()
        return [found[facet] for facet in facets]

    def prefetch(self, starts: Starts, links: Links) -> None:
        wants, home, may_lack = [], self._sources.shard.number, not self.has_everything()
        for vertices, ahead in starts:
            if may_lack and (foreign := [vertex for vertex in vertices if vertex >> SHARD_SHIFT != home]):
                wants += self._records_at_hand(self._worth_a_try(foreign), ahead)[1]
            self.trail.touch(RECORD, vertices)
        for facet, targets in links.items():
            if may_lack and (foreign := [vertex for vertex in targets if vertex >> SHARD_SHIFT != home]):
                wants += self._lists_at_hand(self._worth_a_try(foreign), facet, NOTHING_AHEAD, None, targets)[
                    1
                ]
            self.trail.touch(facet, targets, targets=targets)
        if wants:
            with suppress(Unavailable):  # the statement may turn out not to need that DC
                self.fetcher.fetch(wants, self._kept)
        self.trail.end_step()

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
            roots, hashes = np.array(missing, np.int64).T
            self.fetcher.fetch([Want(facet, roots, ahead, keys=hashes)], self._kept)
        found = {slot: kept[slot] for slot in slots}
        if self.snapshot.is_validated:
            self.slots_read[facet] |= found
        probed = {root for root, _ in slots}
        self.trail.touch(facet, probed, limit=len(slots) // max(len(probed), 1))
        self.trail.end_step()
        return found

    def take_trail(self, traced: bool) -> list[Touch]:
        """What was touched so far, for `AccessLog.note_read`. A new trail starts."""
        touched, self.trail, self.records_read = self.trail.touched, Trail(traced), {}
        return touched

    def has_everything(self) -> bool:
        """Whether this DC has copies of all items, current enough for the snapshot."""
        return (
            self._sources.holds_everything() and self.snapshot.uses_copies and not self.view.lagging_homes()
        )

    def has_fetched(self, vertices: list[int], ahead: Lookahead) -> bool:
        """Whether the records of all these distinct vertices have come from other DCs."""
        kept = self._kept
        return len(vertices) <= len(kept.records) and len(vertices) == len(
            kept.records_of(vertices, wanted_keys(ahead))
        )

    def _worth_a_try(self, vertices: list[int]) -> list[int]:
        """Those whose homes can be reached."""
        homes = {vertex >> SHARD_SHIFT for vertex in vertices}
        lost = {home for home in homes if not self._sources.peers.reachable(home)}
        return [vertex for vertex in vertices if vertex >> SHARD_SHIFT not in lost] if lost else vertices

    def _records_at_hand(
        self, vertices: Sequence[int], ahead: Lookahead
    ) -> tuple[dict[int, Version], list[Want]]:
        """Those that take no fetch, and what to ask for the others."""
        if self._kept.records or self.view.lagging:
            found = self._kept.records_of(vertices, wanted_keys(ahead))
            if missing := _without(vertices, found):
                self._await_copies(missing, RECORD)
                found |= self.view.records(missing)
        else:
            found, missing = self.view.records(vertices), vertices
        if len(found) == len(vertices) or not (missing := _without(missing, found)):
            return found, []
        return found, [Want(RECORD, _distinct(missing), ahead)]

    def _lists_at_hand(
        self,
        vertices: Sequence[int],
        facet: str,
        ahead: Lookahead,
        limit: int | None,
        targets: Targets | None,
    ) -> tuple[dict[int, EntryList], list[Want]]:
        kept = self._kept
        if kept.records or kept.lists or kept.parts or self.view.lagging:
            found = kept.lists_of(vertices, facet, limit, targets)
            if missing := _without(vertices, found):
                self._await_copies(missing, facet)
                found |= self.view.lists(missing, facet, limit, targets)
        else:
            found, missing = self.view.lists(vertices, facet, limit, targets), vertices
        if len(found) == len(vertices) or not (missing := _without(missing, found)):
            return found, []
        want = Want(facet, _distinct(missing), ahead, limit)
        # A list that is missed a second time comes whole, or a loop over a hub would take a round each turn.
        if targets and self._kept.parts[facet].keys().isdisjoint(missing):
            want = replace(want, neighbours=[targets[vertex] for vertex in want.vertices.tolist()])
        return found, [want]

    def _await_copies(self, vertices: Sequence[int], facet: str) -> None:
        """Just after a session's write, copies trail its bookmark. Their news beats a fetch."""
        if not (self.snapshot.uses_copies and (lagging := self.view.lagging_homes())):
            return
        sources = self._sources
        candidates = {
            home for home in lagging if home not in self._awaited_homes and sources.streams.is_current(home)
        }
        is_copied = sources.copies.wanted.matcher()
        homes = {v >> SHARD_SHIFT for v in vertices if v >> SHARD_SHIFT in candidates and is_copied(v, facet)}
        if homes:
            self._awaited_homes |= homes
            patience_s = (
                max(sources.tables.topology.rtt_ms[sources.shard.number, home] for home in homes) / 1000
                + 2 * BUSY_BEAT_S
            )
            sources.streams.await_watermarks(homes, self.snapshot.copies_from_ts, patience_s, self._budget)

    def _note_revisions(self, facet: str, lists: dict[int, EntryList]) -> None:
        """Parts of one list may come from copies of different ages. Then the oldest fails validation."""
        read, ts = self.versions_read[facet], self.snapshot.ts
        for vertex, entries in lists.items():
            # A list that is read as of an earlier time still carries its latest revision.
            revision = entries.revision if entries.changed_ts <= ts else OUTDATED
            read[vertex] = min(revision, read.get(vertex, revision))


def _without(vertices: Sequence[int], found: Mapping[int, object]) -> Sequence[int]:
    return [vertex for vertex in vertices if vertex not in found] if found else vertices


def _distinct(vertices: Sequence[int]) -> Ids:
    return distinct(np.array(vertices, np.int64))
