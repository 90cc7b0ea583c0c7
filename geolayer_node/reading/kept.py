"""The items that one statement has fetched or must see unchanged, kept until it ends."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Sequence

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import RECORD, Ids
from geolayer_node.model.graph import Record
from geolayer_node.reading.lookahead import wanted_keys
from geolayer_node.reading.messages import Fetched, ListPart, Want
from geolayer_node.storage.lists import NO_LIST, EntryList, Targets
from geolayer_node.storage.records import Version, unpack_record

Slot = tuple[int, int]  # a root and a key in one of its indexes


class Kept:
    def __init__(self) -> None:
        self.records: dict[int, Version] = {}
        self.keys_of_partial: dict[int, set[str]] = {}
        self.lists: dict[str, dict[int, EntryList]] = defaultdict(dict)
        self.parts: dict[str, dict[int, ListPart]] = defaultdict(dict)
        self.probes: dict[str, dict[Slot, list[int]]] = defaultdict(dict)
        self.scanned: dict[int, Ids] = {}  # filtered for the scan in progress alone

    def records_of(self, vertices: Sequence[int], keys: tuple[str, ...] | None) -> dict[int, Version]:
        kept, partial = self.records, self.keys_of_partial
        if not kept:
            return {}
        return {
            vertex: kept[vertex]
            for vertex in vertices
            if vertex in kept
            and (vertex not in partial or (keys is not None and partial[vertex].issuperset(keys)))
        }

    def lists_of(
        self, vertices: Sequence[int], facet: str, limit: int | None, targets: Targets | None
    ) -> dict[int, EntryList]:
        kept = self.lists[facet]
        found = {v: kept[v] for v in vertices if v in kept and kept[v].covers(limit)} if kept else {}
        if targets and (parts := self.parts[facet]):
            for vertex in [v for v in vertices if v in parts and v not in found]:
                if set(parts[vertex].neighbours).issuperset(targets[vertex]):
                    found[vertex] = parts[vertex].entries
        for vertex in filter(self.records.__contains__, vertices) if self.records else ():
            record = self.records[vertex].record
            if vertex not in found and (record is None or facet not in record.facets):
                found[vertex] = NO_LIST
        return found

    def lacks(self, want: Want) -> NDArray[np.bool_]:
        vertices = want.vertices.tolist()
        if want.keys is not None:
            slots = zip(vertices, want.keys.tolist(), strict=True)
            return np.array([slot not in self.probes[want.facet] for slot in slots])
        have: Container[int] = (
            self.records_of(vertices, wanted_keys(want.ahead))
            if want.facet == RECORD
            else self.lists_of(vertices, want.facet, want.limit, want.targets)
        )
        return np.array([vertex not in have and vertex not in self.scanned for vertex in vertices])

    def absorb(self, reply: Fetched, probed_facet: str) -> None:
        for part in reply.records:
            for vertex, (ts, payload) in part.versions.items():
                self._keep_record(vertex, Version(ts, unpack_record(payload)), part.keys)
        for facet, lists in reply.lists.items():
            kept = self.lists[facet]
            kept |= {v: each for v, each in lists.items() if v not in kept or _is_fuller(each, kept[v])}
        for facet, parts in reply.parts.items():
            self.parts[facet] |= parts
        for root, key, ids in reply.probes:
            self.probes[probed_facet].setdefault((root, key), ids)
        self.scanned |= reply.scanned

    def _keep_record(self, vertex: int, version: Version, keys: tuple[str, ...] | None) -> None:
        before = self.records.get(vertex)
        if before is not None and vertex not in self.keys_of_partial:
            return
        if keys is None:
            self.keys_of_partial.pop(vertex, None)
        else:
            self.keys_of_partial.setdefault(vertex, set()).update(keys)
            if before and before.record and version.record:
                properties = before.record.properties | version.record.properties
                version = Version(
                    version.ts, Record(version.record.labels, properties, version.record.facets)
                )
        self.records[vertex] = version


def _is_fuller(new: EntryList, old: EntryList) -> bool:
    return not old.covers(None) and (new.covers(None) or len(new.keys) > len(old.keys))
