"""Finds vertices by an indexed property. An index holds only hashes, so the records have the last word."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

from geolayer.cluster.items import claims_facet, index_facet
from geolayer.values import Value
from geolayer_node.model.graph import Lookahead
from geolayer_node.model.key_hash import canonical, key_hash, owner_of
from geolayer_node.reading.reader import ItemSource
from geolayer_node.reading.sources import Sources

_HINTED_CHARACTERS_MAX: Final = 100
_SIMPLE: Final = (int, str)  # Python's own equality is Cypher's between two of one of these types


class Seeker:
    """One statement's. `ahead` must name the key."""

    def __init__(self, sources: Sources, source: ItemSource) -> None:
        self._sources, self._source = sources, source

    def guess(self, facet: str, value: Value) -> list[int]:
        """The vertices that probably have this value of a unique key. It takes no round."""
        hints = self._sources.key_hints
        is_short = type(value) is int or (type(value) is str and len(value) <= _HINTED_CHARACTERS_MAX)
        if is_short and (known := hints.by_value.get((facet, value))):
            return known
        if (hashed := _hash_if_storable(value)) is None:
            return []
        guessed = hints.guess(self._owner(hashed), facet, hashed)
        if is_short and guessed:
            hints.by_value.put((facet, value), guessed)
        return guessed

    def by_unique_key(
        self, label: str, key: str, values: Sequence[Value], ahead: Lookahead
    ) -> list[list[int]]:
        facet = claims_facet(label, key)
        # A record that has the value proves itself, so even a stale claim is worth trying.
        found = self._confirmed(label, key, values, [self.guess(facet, value) for value in values], ahead)
        if all(found):
            return found
        for value, vertices in zip(values, found, strict=True):
            if not vertices and type(value) in _SIMPLE:
                self._sources.key_hints.by_value.drop((facet, value))
        hashes = {n: _hash_if_storable(values[n]) for n, vertices in enumerate(found) if not vertices}
        slots = {n: (self._owner(hashed), hashed) for n, hashed in hashes.items() if hashed is not None}
        if slots:
            claimed = self._source.probe(facet, list(dict.fromkeys(slots.values())), ahead)
            candidates = [claimed[slot] for slot in slots.values()]
            confirmed = self._confirmed(label, key, [values[n] for n in slots], candidates, ahead)
            for n, vertices in zip(slots, confirmed, strict=True):
                found[n] = vertices
            self._sources.key_hints.learn(facet, {hashed: ids for (_, hashed), ids in claimed.items()})
        return found

    def by_index(self, label: str, key: str, values: Sequence[Value], ahead: Lookahead) -> list[list[int]]:
        roots, hashes = self._sources.roots, list(map(_hash_if_storable, values))
        slots = [(root, hashed) for root in roots for hashed in dict.fromkeys(hashes) if hashed is not None]
        listed = self._source.probe(index_facet(label, key), slots, ahead)
        candidates = [
            [] if hashed is None else [vertex for root in roots for vertex in listed[root, hashed]]
            for hashed in hashes
        ]
        return self._confirmed(label, key, values, candidates, ahead)

    def _owner(self, value_hash: int) -> int:
        roots = self._sources.roots
        return roots[owner_of(value_hash, len(roots))]

    def _confirmed(
        self, label: str, key: str, values: Sequence[Value], candidates: list[list[int]], ahead: Lookahead
    ) -> list[list[int]]:
        every = candidates[0] if len(candidates) == 1 else [vertex for ids in candidates for vertex in ids]
        versions, found = self._source.records(every, ahead), []
        for position, value in enumerate(values):
            matches = []
            for vertex in candidates[position]:
                record = versions[vertex].record
                if record and label in record.labels and _is_equal(record.properties.get(key), value):
                    matches.append(vertex)
            found.append(matches)
        return found


def _is_equal(stored: Value, value: Value) -> bool:
    if type(stored) is type(value) and type(value) in _SIMPLE:
        return bool(stored == value)
    return canonical(stored) == canonical(value)


def _hash_if_storable(value: Value) -> int | None:
    """None for a value that equals no property: null, NaN, or something that no property can hold."""
    if value is None or (isinstance(value, list) and None in map(_hash_if_storable, value)):
        return None
    try:
        return key_hash(value) if value == value else None
    except (TypeError, OverflowError, UnicodeError):
        return None
