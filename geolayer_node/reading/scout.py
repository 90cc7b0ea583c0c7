"""Serves a fetch, then goes on along the query's traversal through whatever this DC holds."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Final

import msgspec
import numpy as np

from geolayer.cluster.items import MEMBERS, RECORD, SHARD_SHIFT, is_edge_list
from geolayer.plumbing.budget import Budget
from geolayer_node.model.graph import Hop, Lookahead, Record
from geolayer_node.reading.local_view import LocalView
from geolayer_node.reading.lookahead import facets_of, passes, wanted_keys, wants_record
from geolayer_node.reading.messages import Fetch, Fetched, FetchedRecords, ListPart, Want
from geolayer_node.reading.residency import barred_from
from geolayer_node.replication.tables import Tables
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.lists import EntryList
from geolayer_node.storage.records import Version, pack_record

# Beyond what was asked for. At 80 Mbit/s this takes about as long as the round that it may save.
EXTRA_BYTES_MAX: Final = 2 << 20
EXTRA_VISITS_MAX: Final = 100_000
WHOLE_RECORD_BYTES_MAX: Final = 128  # cutting a smaller record saves nothing, and may cost a round
_VERTICES_PER_STEP: Final = 2048


class Scout:
    def __init__(self, view: LocalView, request: Fetch, tables: Tables, budget: Budget) -> None:
        self._view, self._request, self._budget = view, request, budget
        self._is_copied = tables.routes.copies_by_dc[request.shard].matcher()
        policy = tables.policy
        self._is_barred = (
            barred_from(request.shard, policy, tables.topology, view) if policy.residency else None
        )
        self._is_validated = request.snapshot.is_validated  # then it needs whole records and unfiltered scans
        self._reply = Fetched()
        self._records_by_keys: dict[tuple[str, ...] | None, dict[int, tuple[int, bytes]]] = {}
        self._size_bytes = 0
        # Vertices, what comes next for them, and those that a repeating hop has already left.
        self._queue: deque[tuple[list[int], Lookahead, set[int] | None]] = deque()

    def run(self) -> Fetched:
        starts: dict[Lookahead, dict[int, None]] = defaultdict(dict)
        for want in self._request.wants:
            starts[want.ahead].update(dict.fromkeys(self._serve(want)))
            self._budget.check_room(self._size_bytes)
        for ahead, vertices in starts.items():
            self._enqueue(list(vertices), ahead)
        bytes_max, visits = self._size_bytes + EXTRA_BYTES_MAX, 0
        while self._queue and self._size_bytes < bytes_max and visits < EXTRA_VISITS_MAX:
            self._budget.check()
            some, ahead, left = self._queue.popleft()
            self._follow(some, ahead, left, bytes_max)
            visits += len(some)
        self._reply.records = [FetchedRecords(*part) for part in self._records_by_keys.items()]
        return self._reply

    def _serve(self, want: Want) -> Iterable[int]:
        """Returns the vertices that the lookahead applies to."""
        vertices, ahead = want.vertices.tolist(), want.ahead
        if want.keys is not None:
            return self._probe(want.facet, vertices, want.keys.tolist())
        if want.facet == RECORD:
            versions = self._view.records(vertices)
            self._send_records(versions.items(), wanted_keys(ahead))
            return versions
        lists = self._view.lists(vertices, want.facet, want.limit, targets := want.targets)
        if targets:
            for vertex, entries in lists.items():
                self._send_part(
                    vertex, want.facet, ListPart(targets[vertex], entries.toward(targets[vertex]))
                )
            return lists
        if want.facet[0] == MEMBERS and (ahead.labels or ahead.filters) and not self._is_validated:
            return [member for root, members in lists.items() for member in self._scan(root, members, ahead)]
        for vertex, entries in lists.items():
            self._send_list(vertex, want.facet, entries.cut(want.limit))
        if want.facet[0] == MEMBERS:
            return [vertex for each in lists.values() for vertex in _keys(each.cut(want.limit))]
        return lists if is_edge_list(want.facet) else ()

    def _probe(self, facet: str, roots: list[int], keys: list[int]) -> list[int]:
        for root in set(roots):
            own_keys = [key for each, key in zip(roots, keys, strict=True) if each == root]
            if (found := self._view.probe(root, facet, own_keys)) is not None:
                self._reply.probes += [(root, key, ids) for key, ids in zip(own_keys, found, strict=True)]
        return [vertex for _, _, ids in self._reply.probes for vertex in ids]

    def _scan(self, root: int, members: EntryList, ahead: Lookahead) -> list[int]:
        kept: list[int] = []
        vertices = _keys(members)
        for start in range(0, len(vertices), _VERTICES_PER_STEP):
            self._budget.check()
            some = vertices[start : start + _VERTICES_PER_STEP]
            kept += _survivors(some, self._view.records(some, wait=False), ahead)
        self._reply.scanned[root] = np.array(kept, np.int64)
        return kept

    def _follow(self, vertices: list[int], ahead: Lookahead, left: set[int] | None, bytes_max: int) -> None:
        versions: dict[int, Version] = {}
        if not ahead.hops:  # the traversal ends here, so a record that need not be sent need not be read
            vertices = [vertex for vertex in vertices if self._requester_lacks(vertex, RECORD)]
        if wants_record(ahead):
            versions = self._view.records(vertices, wait=False)
            lacking = (pair for pair in versions.items() if self._requester_lacks(pair[0], RECORD))
            self._send_records(lacking, wanted_keys(ahead))
            vertices = _survivors(vertices, versions, ahead)
        for hop in ahead.hops:
            neighbours: dict[int, None] = {}
            for facet in facets_of(hop, (version.record for version in versions.values())):
                # Sizes first, so that a hub is not read only to be left out.
                for vertex, head in self._view.lists(vertices, facet, 0, wait=False).items():
                    if (
                        self._size_bytes + 16 * min(head.size, hop.limit or head.size) <= bytes_max
                        or hop.limit == 0
                    ):
                        neighbours.update(dict.fromkeys(self._cross(vertex, facet, head, hop.limit)))
            self._continue(vertices, list(neighbours), hop, left)

    def _cross(self, vertex: int, facet: str, head: EntryList, limit: int | None) -> list[int]:
        entries = (
            head if head.covers(limit) else self._view.lists([vertex], facet, limit, wait=False).get(vertex)
        )
        if entries is None:
            return []
        entries = entries.cut(limit)
        if self._requester_lacks(vertex, facet):
            self._send_list(vertex, facet, entries)
        return _keys(entries)

    def _continue(self, vertices: list[int], neighbours: list[int], hop: Hop, left: set[int] | None) -> None:
        if hop.repeat_min == 0:
            self._enqueue(vertices, hop.then)
        if hop.repeat_min <= 1:
            left = set() if left is None else left
            left.update(vertices)
            self._enqueue(neighbours, hop.then)
            neighbours = [vertex for vertex in neighbours if vertex not in left]
        if hop.repeat_max > 1:
            rest = msgspec.structs.replace(
                hop, repeat_min=max(hop.repeat_min - 1, 1), repeat_max=hop.repeat_max - 1
            )
            self._enqueue(neighbours, Lookahead(hops=(rest,)), left)

    def _enqueue(self, vertices: list[int], ahead: Lookahead, left: set[int] | None = None) -> None:
        if ahead.hops or wants_record(ahead):
            for start in range(0, len(vertices), _VERTICES_PER_STEP):
                self._queue.append((vertices[start : start + _VERTICES_PER_STEP], ahead, left))

    def _requester_lacks(self, vertex: int, facet: str) -> bool:
        if vertex >> SHARD_SHIFT == self._request.shard:
            return False
        if not (self._request.snapshot.uses_copies and self._is_copied(vertex, facet)):
            return True
        return self._is_barred is not None and self._is_barred(vertex)

    def _send_records(self, versions: Iterable[tuple[int, Version]], keys: tuple[str, ...] | None) -> None:
        whole = self._records_by_keys.setdefault(None, {})
        cut = self._records_by_keys.setdefault(keys, {})
        for vertex, (ts, record) in versions:
            if vertex in whole or vertex in cut:
                continue
            payload, part = pack_record(record) if record else b"", whole
            if (
                record
                and keys is not None
                and len(payload) > WHOLE_RECORD_BYTES_MAX
                and not self._is_validated
            ):
                properties = {key: record.properties[key] for key in keys if key in record.properties}
                payload, part = pack_record(Record(record.labels, properties, record.facets)), cut
            part[vertex] = ts, payload
            self._size_bytes += 20 + len(payload)

    def _send_list(self, vertex: int, facet: str, entries: EntryList) -> None:
        sent = self._reply.lists.setdefault(facet, {})
        if vertex not in sent or len(sent[vertex].keys) < len(entries.keys):
            sent[vertex] = entries
            self._size_bytes += entries.size_bytes()

    def _send_part(self, vertex: int, facet: str, part: ListPart) -> None:
        self._reply.parts.setdefault(facet, {})[vertex] = part
        self._size_bytes += part.entries.size_bytes()


def _keys(entries: EntryList) -> list[int]:
    keys: list[int] = integers(entries.keys).tolist()
    return keys


def _survivors(vertices: list[int], versions: dict[int, Version], ahead: Lookahead) -> list[int]:
    """A vertex whose record is not here may yet pass."""
    return [vertex for vertex in vertices if vertex not in versions or passes(versions[vertex].record, ahead)]
