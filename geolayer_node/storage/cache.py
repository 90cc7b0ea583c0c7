"""The latest state of hot items, decoded, within a bound."""

from __future__ import annotations

from geolayer.cluster.items import RECORD
from geolayer_node.storage.lists import EntryList
from geolayer_node.storage.records import Version


class ItemCache:
    """Read without a lock; filled and emptied under the store's.

    When full it starts again from nothing, which costs no bookkeeping on a hit.
    """

    def __init__(self, bytes_max: int) -> None:
        self.bytes_max = bytes_max
        self.records: dict[int, Version] = {}
        self.lists: dict[str, dict[int, EntryList]] = {}
        self._bytes = 0

    def add_record(self, vertex: int, version: Version, stored_bytes: int) -> None:
        self._make_room(300 + 5 * stored_bytes)  # Python objects are that much larger than their packed form
        self.records[vertex] = version

    def add_list(self, vertex: int, facet: str, entries: EntryList) -> None:
        size_bytes = 300 + entries.size_bytes() + 41 * len(entries.properties)
        if size_bytes < self.bytes_max // 2:
            self._make_room(size_bytes)
            self.lists.setdefault(facet, {})[vertex] = entries

    def drop(self, vertex: int, facet: str) -> None:
        if facet == RECORD:
            self.records.pop(vertex, None)
        elif facet in self.lists:
            self.lists[facet].pop(vertex, None)

    def clear(self) -> None:
        # In place, as readers may hold these dicts.
        self.records.clear()
        for by_vertex in self.lists.values():
            by_vertex.clear()
        self._bytes = 0

    def _make_room(self, size_bytes: int) -> None:
        if self._bytes + size_bytes > self.bytes_max:
            self.clear()
        self._bytes += size_bytes
