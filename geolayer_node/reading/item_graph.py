"""The query engine's `Graph`, built on a source of items."""

from __future__ import annotations

from array import array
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
    SHARD_SHIFT,
    Ids,
    claims_facet,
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
from geolayer_node.model.schema import schema_from_record, schema_vertex
from geolayer_node.reading.edges import EdgeRun, edges_of, run_of_lists
from geolayer_node.reading.lookahead import facets_of
from geolayer_node.reading.reader import ItemSource, Links
from geolayer_node.reading.seeking import Seeker
from geolayer_node.reading.sources import Sources
from geolayer_node.storage.decoding import array_of_values
from geolayer_node.storage.lists import Targets, count_loops
from geolayer_node.storage.probes import int64_view
from geolayer_node.storage.records import LATEST_TS, NEVER_EXISTED

# With this many vertices, looking for every type of edge at each costs more than a round for each type.
_FACET_BY_FACET_MIN: Final = 8192


class ItemGraph:
    def __init__(self, sources: Sources, source: ItemSource, budget: Budget) -> None:
        self._sources, self._source, self._budget = sources, source, budget
        self._roots, self._seeker = sources.roots, Seeker(sources, source)
        self._ids_end = len(self._roots) << SHARD_SHIFT
        self._schema: Schema | None = None

    def schema(self) -> Schema:
        if self._schema is None:
            vertex = schema_vertex(self._sources.shard.number)
            self._schema = schema_from_record(self._source.records([vertex], WHOLE_RECORD)[vertex].record)
        return self._schema

    def statistics(self) -> Statistics:
        return self._sources.census.total

    def scan(self, label: str, ahead: Lookahead = NOTHING_AHEAD, limit: int | None = None) -> Ids:
        """Homes come in the topology's order, whatever the limit and the DC, so that pages fit together."""
        facet, roots = MEMBERS + label, self._roots
        for count in [len(roots)] if limit is None else self._leading_counts(facet):
            found = np.concatenate(self._source.members(roots[:count], facet, ahead, limit))
            if limit is None or len(found) >= limit:
                break
        return found[:limit]

    def count(self, label: str) -> int:
        (lists,) = self._source.lists(self._roots, [MEMBERS + label], NOTHING_AHEAD, limit=0)
        return sum(each.size for each in lists.values())

    def seek(
        self, label: str, key: str, values: Sequence[Value], ahead: Lookahead = NOTHING_AHEAD
    ) -> list[Ids]:
        return [np.array(ids, np.int64) for ids in self.seek_few(label, key, values, ahead)]

    def is_all_local(self) -> bool:
        return len(self._roots) == 1

    def has_at_hand(self, vertices: Ids, ahead: Lookahead) -> bool:
        return self.is_all_local()

    def seek_few(self, label: str, key: str, values: Sequence[Value], ahead: Lookahead) -> list[list[int]]:
        if (label, key) in self.schema().unique_keys:
            return self._seeker.by_unique_key(label, key, values, _with_key(ahead, key))
        return self._seeker.by_index(label, key, values, _with_key(ahead, key))

    def records_few(self, vertices: Sequence[int], ahead: Lookahead) -> list[Record | None]:
        found = self._source.records(self._real(vertices), ahead)
        return [found.get(vertex, NEVER_EXISTED).record for vertex in vertices]

    def expand_few(
        self,
        vertices: Sequence[int],
        hop: Hop,
        ahead: Lookahead,
        targets: Mapping[int, Sequence[int]] | None = None,
    ) -> Sequence[Sequence[int]]:
        whole = _with_hop(ahead, hop)
        facets = facets_of(hop, () if hop.types else self.records_few(vertices, whole))
        ordered = {vertex: sorted(set(ends)) for vertex, ends in targets.items()} if targets else None
        by_facet = self._source.lists(vertices, facets, ahead if ordered else whole, hop.limit, ordered)
        if len(facets) == 1 and hop.direction != "both":
            return [int64_view(by_facet[0][vertex].keys)[: hop.limit] for vertex in vertices]
        found = []
        for vertex in vertices:
            ends = array("q")
            for facet, lists in zip(facets, by_facet, strict=True):
                entries = lists[vertex].cut(hop.limit)
                self._budget.check_room(len(entries.keys) + 8 * len(ends))
                if hop.direction == "both" and facet[0] == IN and count_loops(vertex, entries.keys):
                    ends.extend([end for end in int64_view(entries.keys) if end != vertex])
                else:
                    ends.frombytes(entries.keys)
            found.append(ends)
        return found

    def guess(self, label: str, key: str, values: Sequence[Value]) -> Ids:
        if (label, key) not in self.schema().unique_keys:
            return np.full(len(values), -1)
        facet, guess, guesses = claims_facet(label, key), self._seeker.guess, []
        for position, value in enumerate(values):
            if not position & 255:
                self._budget.check()
            guesses.append(claimed[0] if (claimed := guess(facet, value)) else -1)
        return np.array(guesses, np.int64)

    def prefetch(self, starts: Sequence[tuple[Ids, Lookahead]], links: Sequence[tuple[Hop, Pairs]]) -> None:
        # One request for each list: a second would displace the first.
        pairs_by_facet = defaultdict(list)
        for hop, pairs in links:
            for facet in facets_of(hop):
                pairs_by_facet[facet].append(pairs)
        by_facet: Links = {}
        for facet, several in pairs_by_facet.items():
            targets = targets_of(*several)
            by_facet[facet] = {vertex: targets[vertex] for vertex in self._real(list(targets))}
        self._source.prefetch([(self._real(ids.tolist()), ahead) for ids, ahead in starts], by_facet)

    def records(self, vertices: Ids, ahead: Lookahead = WHOLE_RECORD) -> list[Record | None]:
        return self.records_few(vertices.tolist(), ahead)

    def column(self, vertices: Ids, key: str, ahead: Lookahead = NOTHING_AHEAD) -> NDArray[Any]:
        records = self.records(vertices, _with_key(ahead, key))
        return array_of_values([record.properties.get(key) if record else None for record in records])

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

    def _leading_counts(self, facet: str) -> list[int]:
        """How many homes to try in turn: those that take no round, those that are up, and all."""
        sources, roots = self._sources, self._roots
        if len(roots) == 1:
            return [1]
        own, copies = sources.shard.number, sources.tables.routes.copies_by_dc[sources.shard.number]
        versions = sources.shard.store.records(roots, LATEST_TS)
        is_here, is_up = [], []
        for home, root in enumerate(roots):
            record = versions.get(root, NEVER_EXISTED).record
            is_here.append(
                home == own or copies.has(root, facet) or bool(record and facet not in record.facets)
            )
            is_up.append(is_here[-1] or sources.peers.reachable(home))
        return sorted({[*is_here, False].index(False), [*is_up, False].index(False), len(roots)} - {0})

    def _real(self, vertices: Sequence[int]) -> list[int]:
        """Each once. Users can pass any integer as an id."""
        end = self._ids_end
        return [v for v in dict.fromkeys(vertices) if 0 <= v < end and v >> SEQUENCE_BITS & KIND_MASK]

    def _runs(
        self, vertices: Ids, facets: list[str], ahead: Lookahead, limit: int | None, pairs: Pairs | None
    ) -> list[EdgeRun]:
        listed, targets = vertices.tolist(), targets_of(pairs) if pairs else None
        by_facet = self._source.lists(list(dict.fromkeys(listed)), facets, ahead, limit, targets)
        return [run_of_lists(code, listed, lists, limit, self._budget) for code, lists in enumerate(by_facet)]


def targets_of(*several: Pairs) -> Targets:
    targets = defaultdict(set)
    for pairs in several:
        for source, target in zip(pairs.sources.tolist(), pairs.targets.tolist(), strict=True):
            targets[source].add(target)
    return {source: sorted(own) for source, own in targets.items()}


def _with_key(ahead: Lookahead, key: str) -> Lookahead:
    if ahead.keys is None or key in ahead.keys:
        return ahead
    return msgspec.structs.replace(ahead, keys=(*ahead.keys, key))


def _with_hop(ahead: Lookahead, hop: Hop) -> Lookahead:
    return ahead if hop in ahead.hops else msgspec.structs.replace(ahead, hops=(hop, *ahead.hops))
