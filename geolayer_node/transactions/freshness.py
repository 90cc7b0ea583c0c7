"""Tells, without a round of its own, that a snapshot has missed a commit which matters to its reader.

It is a hint that spares needless conflicts. Validation at the homes is what keeps transactions right.
"""

from __future__ import annotations

from collections import deque
from typing import Final

from geolayer.cluster.items import CLAIMS, INDEX, RECORD
from geolayer_node.reading.reader import Reader
from geolayer_node.storage.changes import Change, ListChange
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.storage.store import Store

ITEMS_CHECKED_MAX: Final = 1000  # a larger read or write is a report or a load, not a step in a dialogue
_COMMITS_KEPT: Final = 256


class RecentWrites:
    """This gateway's last commits at other homes, of which its copies may not have heard yet."""

    def __init__(self) -> None:
        self._commits: deque[tuple[int, list[tuple[int, str, list[int] | None]]]] = deque(
            maxlen=_COMMITS_KEPT
        )

    def note(self, commit_ts: int, changes: list[Change]) -> None:
        written = [(each.vertex, each.facet, _index_keys(each)) for each in changes[:ITEMS_CHECKED_MAX]]
        self._commits.append((commit_ts, written))

    def overtook(self, reader: Reader) -> bool:
        versions, slots = reader.versions_read, reader.slots_read
        return any(
            vertex in versions.get(facet, ())
            or any((vertex, key) in slots.get(facet, ()) for key in keys or ())
            for commit_ts, written in list(self._commits)
            if commit_ts > reader.snapshot.ts
            for vertex, facet, keys in written
        )


def is_overtaken(reader: Reader, store: Store, recent_writes: RecentWrites) -> bool:
    """Whether something that a validated reader has read is known to have changed since its snapshot."""
    versions, slots = reader.versions_read, reader.slots_read
    latest = store.records(list(versions.get(RECORD, ())), LATEST_TS)
    return (
        any(version.ts > reader.snapshot.ts for version in latest.values())
        or any(revision < 0 for read in versions.values() for revision in read.values())
        or any(
            store.probe(root, facet, [key], LATEST_TS) not in (None, [ids])
            for facet, read in slots.items()
            for (root, key), ids in read.items()
        )
        or reader.fetcher.is_overtaken
        or recent_writes.overtook(reader)
    )


def _index_keys(change: Change) -> list[int] | None:
    if not (isinstance(change, ListChange) and change.facet[0] in (INDEX, CLAIMS)):
        return None
    return [
        *change.added_keys[:ITEMS_CHECKED_MAX].tolist(),
        *change.removed_keys[:ITEMS_CHECKED_MAX].tolist(),
    ]
