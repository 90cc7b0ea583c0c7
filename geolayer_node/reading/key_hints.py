"""Which vertex probably has a unique key's value. A hint is always checked against the record."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Final

from geolayer_node.storage.records import LATEST_TS
from geolayer_node.storage.store import Store

HINTS_MAX: Final = 50_000  # in each of two generations


class Hints:
    """When the recent ones are too many, they become the older, and those go."""

    def __init__(self) -> None:
        self._recent: dict[Hashable, list[int]] = {}
        self._older: dict[Hashable, list[int]] = {}

    def get(self, name: Hashable) -> list[int] | None:
        vertices = self._recent.get(name)
        return self._older.get(name) if vertices is None else vertices

    def put(self, name: Hashable, vertices: list[int]) -> None:
        if len(self._recent) >= HINTS_MAX:
            self._recent, self._older = {}, self._recent
        self._recent[name] = vertices

    def drop(self, name: Hashable) -> None:
        self._recent.pop(name, None)
        self._older.pop(name, None)


class KeyHints:
    """Remembering this node's own creations lets it find them before their claims have come back."""

    def __init__(self, store: Store) -> None:
        self._store, self._by_hash = store, Hints()
        self.by_value = Hints()  # by facet and value, of keys that were looked up: spares a hash and a probe

    def guess(self, root: int, facet: str, value_hash: int) -> list[int]:
        if hint := self._by_hash.get((facet, value_hash)):
            return hint
        (claimed,) = self._store.probe(root, facet, [value_hash], LATEST_TS) or [[]]
        return claimed

    def learn(self, facet: str, vertices_by_hash: dict[int, list[int]]) -> None:
        if len(vertices_by_hash) <= HINTS_MAX:
            for hashed, vertices in vertices_by_hash.items():
                self._by_hash.put((facet, hashed), vertices)
