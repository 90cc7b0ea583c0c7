"""A fetch: the items that a query needs now, and the rest of its traversal."""

from __future__ import annotations

from itertools import compress
from typing import Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import Ids
from geolayer.plumbing.rpc import Method
from geolayer_node.model.graph import NOTHING_AHEAD, Lookahead
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.storage.lists import EntryList, Targets


class Want(msgspec.Struct, frozen=True, array_like=True):
    """Items of one facet. `ahead` applies to `vertices` or, for a root's lists, to those that they name."""

    facet: str
    vertices: Ids
    ahead: Lookahead = NOTHING_AHEAD
    limit: int | None = None
    keys: Ids | None = None  # to probe an index: the key that goes with each of the roots in `vertices`
    neighbours: list[list[int]] | None = None  # for each of `vertices`: only its edges to these are wanted

    @property
    def targets(self) -> Targets | None:
        return dict(zip(self.vertices.tolist(), self.neighbours, strict=True)) if self.neighbours else None

    def where(self, chosen: NDArray[np.bool_]) -> Want:
        keys = None if self.keys is None else self.keys[chosen]
        neighbours = self.neighbours and list(compress(self.neighbours, chosen.tolist()))
        return Want(self.facet, self.vertices[chosen], self.ahead, self.limit, keys, neighbours)


class Fetch(msgspec.Struct, frozen=True):
    shard: int
    snapshot: Snapshot
    wants: list[Want]


class ListPart(msgspec.Struct, frozen=True, array_like=True):
    """All of a list's entries that lead to `neighbours`."""

    neighbours: list[int]
    entries: EntryList


class FetchedRecords(msgspec.Struct, frozen=True, array_like=True):
    keys: tuple[str, ...] | None  # the only properties included; None: all
    versions: dict[int, tuple[int, bytes]]  # by vertex: timestamp and packed record


class Fetched(msgspec.Struct):
    """What the DC could answer. A wanted item that is missing here is not held there."""

    latest_commit_ts: int = 0
    records: list[FetchedRecords] = []
    lists: dict[str, dict[int, EntryList]] = {}
    parts: dict[str, dict[int, ListPart]] = {}
    probes: list[tuple[int, int, list[int]]] = []  # root, key, ids
    scanned: dict[int, Ids] = {}  # by root: the members that pass the filters
    is_overtaken: bool = False  # a wanted record has changed since a validated snapshot

    def item_count(self) -> int:
        lists = sum(map(len, self.lists.values())) + sum(map(len, self.parts.values()))
        return lists + len(self.probes) + len(self.scanned) + sum(len(part.versions) for part in self.records)


FETCH: Final = Method("Fetch", Fetch, Fetched)
