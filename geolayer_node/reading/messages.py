"""A fetch: the items that a query needs now, and the rest of its traversal."""

from __future__ import annotations

from typing import Final

import msgspec

from geolayer.items import Ids
from geolayer.rpc import Method
from geolayer_node.graph import NOTHING_AHEAD, Lookahead
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.storage.lists import EntryList


class Want(msgspec.Struct, frozen=True, array_like=True):
    facet: str
    vertices: Ids
    keys: Ids | None = None  # to probe an index: the key that goes with each of the roots in `vertices`


class Fetch(msgspec.Struct, frozen=True):
    """`ahead` applies to the wanted vertices or, for a root's lists, to the vertices that they name."""

    shard: int
    snapshot: Snapshot
    wants: list[Want]
    ahead: Lookahead = NOTHING_AHEAD
    limit: int | None = None


class FetchedRecords(msgspec.Struct, frozen=True, array_like=True):
    keys: tuple[str, ...] | None  # the only properties included; None: all
    versions: dict[int, tuple[int, bytes]]  # by vertex: timestamp and packed record


class Fetched(msgspec.Struct):
    """What the DC could answer. A wanted item that is missing here is not held there."""

    latest_commit_ts: int = 0
    records: list[FetchedRecords] = []
    lists: dict[str, dict[int, EntryList]] = {}
    probes: list[tuple[int, int, list[int]]] = []  # root, key, ids
    scanned: dict[int, Ids] = {}  # by root: the members that pass the filters

    def item_count(self) -> int:
        lists = sum(map(len, self.lists.values())) + len(self.probes) + len(self.scanned)
        return lists + sum(len(part.versions) for part in self.records)


FETCH: Final = Method("Fetch", Fetch, Fetched)
