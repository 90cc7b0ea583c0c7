"""The query engine's `Graph`, built on a source of items."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import (
    IN,
    KIND_MASK,
    MEMBERS,
    SEQUENCE_BITS,
    Ids,
    claims_facet,
    index_facet,
    root_of,
)
from geolayer.plumbing.budget import Budget
from geolayer.values import Value
from geolayer_node.model.graph import (
    NOTHING_AHEAD,
    WHOLE_RECORD,
    Edges,
    Hop,
    Lookahead,
    Pairs,
    Record,
    Schema,
    Statistics,
)
from geolayer_node.model.key_hash import canonical, key_hash, owner_of
from geolayer_node.model.schema import schema_from_record, schema_vertex
from geolayer_node.reading.edges import EdgeRun, edges_of, run_of_lists
from geolayer_node.reading.lookahead import facets_of
from geolayer_node.reading.reader import ItemSource, Links
from geolayer_node.reading.sources import Sources
from geolayer_node.storage.lists import Targets
from geolayer_node.storage.records import NEVER_EXISTED

# With this many vertices, looking for every type of edge at each costs more than a round for each type.
_FACET_BY_FACET_MIN: Final = 8192


class ItemGraph:
    def __init__(self, sources: Sources, source: ItemSource, budget: Budget) -> None:
        self._sources, self._source, self._budget = sources, source, budget
        self._roots = [root_of(shard) for shard in range(len(sources.tables.topology))]
        self._ids_end = root_of(len(self._roots))
        self._schema: Schema | None = None

    def schema(self) -> Schema:
        if self._schema is None:
            vertex = schema_vertex(self._sources.shard.number)
            self._schema = schema_from_record(self._source.records([vertex], WHOLE_RECORD)[vertex].record)
        return self._schema

    def statistics(self) -> Statistics:
        return self._sources.census.total

    def scan(self, label: str, ahead: Lookahead = NOTHING_AHEAD, limit: int | None = None) -> Ids:
        facet = MEMBERS + label
        if limit is not None:
            (own,) = self._source.members([root_of(self._sources.shard.number)], facet, ahead, limit)
            if len(own) >= limit:
                return own
        return np.concatenate(self._source.members(self._roots, facet, ahead, limit))

    def count(self, label: str) -> int:
        (lists,) = self._source.lists(self._roots, [MEMBERS + label], NOTHING_AHEAD, limit=0)
        return sum(each.size for each in lists.values())

    def seek(
        self, label: str, key: str, values: Sequence[Value], ahead: Lookahead = NOTHING_AHEAD
    ) -> list[Ids]:
        ahead = _with_key(ahead, key)
        wanted = {hashed: value for value in values if (hashed := _hash_if_storable(value)) is not None}
        if (label, key) in self.schema().unique_keys:
            found = self._seek_unique(label, key, wanted, ahead)
        else:
            slots = [(root, hashed) for root in self._roots for hashed in wanted]
            listed = self._source.probe(index_facet(label, key), slots, ahead)
            candidates = {
                hashed: [v for root in self._roots for v in listed[root, hashed]] for hashed in wanted
            }
            found = self._confirmed(label, key, wanted, candidates, ahead)
        return [np.array(found.get(_hash_if_storable(value), ()), np.int64) for value in values]

    def is_all_local(self) -> bool:
        return len(self._roots) == 1

    def has_at_hand(self, vertices: Ids, ahead: Lookahead) -> bool:
        return self.is_all_local()

    def seek_few(self, label: str, key: str, values: Sequence[Value], ahead: Lookahead) -> list[list[int]]:
        return [ids.tolist() for ids in self.seek(label, key, values, ahead)]

    def records_few(self, vertices: Sequence[int], ahead: Lookahead) -> list[Record | None]:
        return self.records(np.array(vertices, np.int64), ahead)

    def expand_few(
        self,
        vertices: Sequence[int],
        hop: Hop,
        ahead: Lookahead,
        targets: Mapping[int, Sequence[int]] | None = None,
    ) -> Sequence[Sequence[int]]:
        wanted = [(vertex, end) for vertex, ends in (targets or {}).items() for end in ends]
        pairs = Pairs(*np.array(wanted, np.int64).T) if wanted else None
        edges = self.expand(np.array(vertices, np.int64), hop, ahead, pairs)
        return [edges.neighbours[edges.origins == position].tolist() for position in range(len(vertices))]

    def guess(self, label: str, key: str, values: Sequence[Value]) -> Ids:
        guesses = np.full(len(values), -1)
        if (label, key) in self.schema().unique_keys:
            facet = claims_facet(label, key)
            for position, hashed in enumerate(map(_hash_if_storable, values)):
                self._budget.check()
                if hashed is not None and (
                    claimed := self._sources.key_hints.guess(self._owner(hashed), facet, hashed)
                ):
                    guesses[position] = claimed[0]
        return guesses

    def prefetch(self, starts: Sequence[tuple[Ids, Lookahead]], links: Sequence[tuple[Hop, Pairs]]) -> None:
        # One request for each list: a second would displace the first.
        pairs_by_facet = defaultdict(list)
        for hop, pairs in links:
            for facet in facets_of(hop):
                pairs_by_facet[facet].append(pairs)
        by_facet: Links = {}
        for facet, several in pairs_by_facet.items():
            targets = targets_of(Pairs(*np.concatenate(several, axis=1)))
            by_facet[facet] = {vertex: targets[vertex] for vertex in self._real(list(targets))}
        self._source.prefetch([(self._real(ids.tolist()), ahead) for ids, ahead in starts], by_facet)

    def records(self, vertices: Ids, ahead: Lookahead = WHOLE_RECORD) -> list[Record | None]:
        listed: list[int] = vertices.tolist()
        found = self._source.records(self._real(listed), ahead)
        return [found.get(vertex, NEVER_EXISTED).record for vertex in listed]

    def column(self, vertices: Ids, key: str, ahead: Lookahead = NOTHING_AHEAD) -> NDArray[Any]:
        values = [
            record.properties.get(key) if record else None
            for record in self.records(vertices, _with_key(ahead, key))
        ]
        kinds = set(map(type, values))
        dtype = np.int64 if kinds == {int} else np.float64 if kinds == {float} else object
        return np.fromiter(values, dtype, len(values))

    def has_label(self, vertices: Ids, label: str, ahead: Lookahead = NOTHING_AHEAD) -> NDArray[np.bool_]:
        records = self.records(vertices, ahead)
        return np.fromiter(
            (record is not None and label in record.labels for record in records), np.bool_, len(records)
        )

    def expand(
        self, vertices: Ids, hop: Hop, ahead: Lookahead = NOTHING_AHEAD, pairs: Pairs | None = None
    ) -> Edges:
        whole = _with_hop(ahead, hop)
        all_facets: list[str] = []
        runs = []
        for facets, positions in self._lists_to_read(vertices, hop, whole):
            owners = vertices if positions is None else vertices[positions]
            for run in self._runs(owners, facets, ahead if pairs else whole, hop.limit, pairs):
                run.facet_code += len(all_facets)
                run.origins = run.origins if positions is None else positions[run.origins]
                runs.append(run)
            all_facets += facets
        return edges_of(vertices, all_facets, runs, hop.direction)

    def degrees(self, vertices: Ids, hop: Hop) -> Ids:
        ahead = Lookahead(hops=(Hop(hop.types, hop.direction, limit=0),))
        degrees = np.zeros(len(vertices), np.int64)
        for facets, positions in self._lists_to_read(vertices, hop, ahead):
            chosen = slice(None) if positions is None else positions
            owners = vertices[chosen].tolist()
            for facet, lists in zip(
                facets, self._source.lists(list(set(owners)), facets, ahead, 0), strict=True
            ):
                seen_twice = hop.direction == "both" and facet[0] == IN
                sizes = (lists[vertex].size - seen_twice * lists[vertex].loops for vertex in owners)
                degrees[chosen] += np.fromiter(sizes, np.int64, len(owners))
        return degrees

    def _lists_to_read(self, vertices: Ids, hop: Hop, ahead: Lookahead) -> list[tuple[list[str], Ids | None]]:
        """Facets, and the positions of the vertices to read them for (None: all). Each may cost a round."""
        records = () if hop.types else self.records(vertices, ahead)
        facets = facets_of(hop, records)
        if hop.types or len(vertices) < _FACET_BY_FACET_MIN:
            return [(facets, None)]
        positions: dict[str, list[int]] = {facet: [] for facet in facets}
        for position, record in enumerate(records):
            for facet in record.facets if record else ():
                if facet in positions:
                    positions[facet].append(position)
        return [([facet], np.array(owners, np.int64)) for facet, owners in positions.items()]

    def _real(self, vertices: list[int]) -> list[int]:
        """Each once. Users can pass any integer as an id."""
        return [
            v for v in dict.fromkeys(vertices) if 0 <= v < self._ids_end and v >> SEQUENCE_BITS & KIND_MASK
        ]

    def _owner(self, value_hash: int) -> int:
        return self._roots[owner_of(value_hash, len(self._roots))]

    def _runs(
        self, vertices: Ids, facets: list[str], ahead: Lookahead, limit: int | None, pairs: Pairs | None
    ) -> list[EdgeRun]:
        listed, targets = vertices.tolist(), targets_of(pairs) if pairs else None
        by_facet = self._source.lists(list(dict.fromkeys(listed)), facets, ahead, limit, targets)
        return [run_of_lists(code, listed, lists, limit, self._budget) for code, lists in enumerate(by_facet)]

    def _seek_unique(
        self, label: str, key: str, wanted: dict[int, Value], ahead: Lookahead
    ) -> dict[int | None, list[int]]:
        facet = claims_facet(label, key)
        root_by_hash = {hashed: self._owner(hashed) for hashed in wanted}
        # A record that has the value proves itself, so even a stale claim is worth trying.
        guesses = {
            hashed: self._sources.key_hints.guess(root, facet, hashed)
            for hashed, root in root_by_hash.items()
        }
        found = self._confirmed(label, key, wanted, guesses, ahead)
        if slots := [(root, hashed) for hashed, root in root_by_hash.items() if not found[hashed]]:
            claimed = {hashed: ids for (_, hashed), ids in self._source.probe(facet, slots, ahead).items()}
            found |= self._confirmed(label, key, wanted, claimed, ahead)
            self._sources.key_hints.learn(facet, claimed)
        return found

    def _confirmed(
        self,
        label: str,
        key: str,
        wanted: dict[int, Value],
        candidates: dict[int, list[int]],
        ahead: Lookahead,
    ) -> dict[int | None, list[int]]:
        versions = self._source.records([vertex for ids in candidates.values() for vertex in ids], ahead)

        def matches(vertex: int, value: Value) -> bool:
            record = versions[vertex].record
            return (
                record is not None
                and label in record.labels
                and canonical(record.properties.get(key)) == canonical(value)
            )

        return {hashed: [v for v in ids if matches(v, wanted[hashed])] for hashed, ids in candidates.items()}


def targets_of(pairs: Pairs) -> Targets:
    targets = defaultdict(set)
    for source, target in zip(pairs.sources.tolist(), pairs.targets.tolist(), strict=True):
        targets[source].add(target)
    return {source: sorted(own) for source, own in targets.items()}


def _hash_if_storable(value: Value) -> int | None:
    """None for a value that equals no property: null, NaN, or something that no property can hold."""
    if value is None or (isinstance(value, list) and None in map(_hash_if_storable, value)):
        return None
    try:
        return key_hash(value) if value == value else None
    except (TypeError, OverflowError):
        return None


def _with_key(ahead: Lookahead, key: str) -> Lookahead:
    if ahead.keys is None or key in ahead.keys:
        return ahead
    return msgspec.structs.replace(ahead, keys=(*ahead.keys, key))


def _with_hop(ahead: Lookahead, hop: Hop) -> Lookahead:
    return ahead if hop in ahead.hops else msgspec.structs.replace(ahead, hops=(hop, *ahead.hops))
