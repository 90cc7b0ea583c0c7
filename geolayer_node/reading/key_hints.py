"""Which vertex probably has a unique key's value. A hint is always checked against the record."""

from __future__ import annotations

from typing import Final

from geolayer_node.storage.records import LATEST_TS
from geolayer_node.storage.store import Store

HINTS_MAX: Final = 50_000  # in each of two generations


class KeyHints:
    """Remembering this node's own creations lets it find them before their claims have come back."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._recent: dict[tuple[str, int], list[int]] = {}
        self._older: dict[tuple[str, int], list[int]] = {}

    def guess(self, root: int, facet: str, value_hash: int) -> list[int]:
        name = facet, value_hash
        if hint := self._recent.get(name, self._older.get(name)):
            return hint
        (claimed,) = self._store.probe(root, facet, [value_hash], LATEST_TS) or [[]]
        if claimed and len(self._recent) < HINTS_MAX:  # which spares the next probe
            self._recent[name] = claimed
        return claimed

    def learn(self, facet: str, vertices_by_hash: dict[int, list[int]]) -> None:
        if len(vertices_by_hash) > HINTS_MAX:
            return
        if len(self._recent) + len(vertices_by_hash) > HINTS_MAX:
            self._recent, self._older = {}, self._recent
        for hashed, vertices in vertices_by_hash.items():
            self._recent[facet, hashed] = vertices
