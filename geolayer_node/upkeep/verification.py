"""Checks that copies equal their homes, that edges have both halves, and that indexes match records."""

from __future__ import annotations

import hashlib
import struct
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, repeat
from typing import Final

import msgspec
import numpy as np

from geolayer.cluster.control import Timestamp
from geolayer.cluster.items import OUT, RECORD, ROOT_KIND, is_edge_list, kind_of, root_of
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer.plumbing.packing import pack
from geolayer.plumbing.rpc import Method
from geolayer.plumbing.server import Server
from geolayer_node.model.graph import Record
from geolayer_node.model.schema import root_entries, schema_from_record, schema_vertex, unsettled_facets
from geolayer_node.reading.sources import Sources
from geolayer_node.reading.walk import VERTICES_AT_ONCE, Walk
from geolayer_node.storage import keys
from geolayer_node.storage.lists import NO_LIST, EntryList
from geolayer_node.storage.records import pack_record
from geolayer_node.upkeep.messages import AUDIT, DRILL, Audit, Drill, Statement, Statements

BUCKETS: Final = 4096
PROBLEMS_MAX: Final = 20  # for each node
_COPIES_AT_ONCE: Final = 50_000

Fact = tuple[int, str, int, int, bytes]  # a list's vertex and facet, and an entry's key, id and properties


class _Items(msgspec.Struct, frozen=True):
    ts: int
    vertices_by_facet: dict[str, list[int]]


class _Digests(msgspec.Struct, frozen=True):
    by_facet: dict[str, dict[int, int]]


_DIGEST: Final = Method("Digest", _Items, _Digests)


def serve(client_server: Server, peer_server: Server, sources: Sources) -> None:
    peer_server.serve(_DIGEST, lambda items, call: _digests(Walk(sources, items.ts, call.budget), items))
    client_server.serve(AUDIT, lambda request, call: _audit(sources, request, call))
    client_server.serve(DRILL, lambda request, call: _drill(sources, request, call))


def _audit(sources: Sources, request: Timestamp, call: Call) -> Audit:
    walk, sums, edges = Walk(sources, request.ts, call.budget), [0] * BUCKETS, 0
    for sign, fact in _facts(sources, walk):
        hashed = _hash(fact)
        sums[hashed % BUCKETS] += sign * hashed
        edges += sign > 0 and fact[1][0] == OUT
    copies, problems = 0, list[str]()
    for home in sources.peers:
        for count, differing in _compare_copies(sources, home, request.ts, call.budget):
            copies += count
            problems = (problems + differing)[:PROBLEMS_MAX]
    vertices = walk.member_count()
    return Audit(np.array([each % (1 << 64) for each in sums], np.uint64), vertices, edges, copies, problems)


def _drill(sources: Sources, request: Drill, call: Call) -> Statements:
    facts = _facts(sources, Walk(sources, request.ts, call.budget))
    hashed = ((_hash(fact), sign, fact) for sign, fact in facts)
    suspects = (each for each in hashed if each[0] % BUCKETS in request.buckets)
    return Statements([Statement(value, sign, _complaint(sign, fact)) for value, sign, fact in suspects])


def _facts(sources: Sources, walk: Walk) -> Iterator[tuple[int, Fact]]:
    """With +1, outgoing halves and the entries that records call for; with -1, their counterparts."""
    own_schema, dc_count = schema_vertex(sources.shard.number), len(sources.tables.topology)
    schema = schema_from_record(walk.records([own_schema]).get(own_schema))
    unsettled = unsettled_facets(schema)  # an index that is being filled or emptied promises nothing
    for stretch in walk.home():
        for vertex, record in stretch.records.items():
            if kind_of(vertex) != ROOT_KIND:
                entries = root_entries(schema, dc_count, vertex, record)
                yield from ((1, (*entry, b"")) for entry in entries if entry[1] not in unsettled)
        for vertex, facet, entry_list in stretch.lists:
            if facet in unsettled:
                continue
            for key, entry_id, properties in _entries(entry_list):
                if is_edge_list(facet) and facet[0] != OUT:
                    yield -1, (key, OUT + facet[1:], vertex, entry_id, properties)
                else:
                    yield (1 if facet[0] == OUT else -1), (vertex, facet, key, entry_id, properties)


def _entries(entries: EntryList) -> Iterator[tuple[int, int, bytes]]:
    """One by one: unpacking a long list in one call would hold the GIL."""
    columns = (struct.iter_unpack("<q", column) for column in (entries.keys, entries.ids))
    for (key,), (entry_id,), properties in zip(*columns, entries.properties or repeat(b""), strict=False):
        yield key, entry_id, properties


def _complaint(sign: int, fact: Fact) -> str:
    vertex, facet, key, entry_id, _ = fact
    if facet[0] == OUT:
        lacking = "target" if sign > 0 else "source"
        edge = f"the {facet[1:]} edge {entry_id} from vertex {vertex} to {key}"
        return f"{edge} has no equal half at its {lacking}"
    subject, index = entry_id or key, facet.replace("\x1f", ".")
    if sign > 0:
        return f"vertex {subject} is missing from the index {index}"
    return f"the index {index} has an entry for vertex {subject} that its record does not call for"


def _compare_copies(sources: Sources, home: int, ts: int, budget: Budget) -> Iterator[tuple[int, list[str]]]:
    own_dc, since_s = sources.shard.dc, time.monotonic()
    while sources.streams.watermark_ts(home) < ts:
        sources.peers.check_still_hopeful([home], since_s, budget)
        sources.streams.await_watermarks([home], ts, 0.2, budget)
    walk, remote = Walk(sources, ts, budget), sources.peers[home]
    heads = sources.shard.store.disk.scan_keys(
        *keys.vertex_range(keys.HEAD, root_of(home), root_of(home + 1))
    )
    while some := [keys.item_of_head(key) for key in islice(heads, _COPIES_AT_ONCE)]:
        items = _Items(ts, defaultdict(list))
        for vertex, facet in some:
            items.vertices_by_facet[facet].append(vertex)
        at_home = remote.call(_DIGEST, items, budget.remaining_s()).by_facet
        differing = [
            f"{own_dc}'s copy of {f'the list {facet!r}' if facet else 'the record'} of vertex {vertex} "
            f"differs from that in its home, {remote.dc}"
            for facet, digests in _digests(walk, items).by_facet.items()
            for vertex, digest in digests.items()
            if digest != (at_home[facet].get(vertex) or _digest_of_nothing(facet))
        ]
        yield len(some), differing


def _digests(walk: Walk, items: _Items) -> _Digests:
    """Of the items that are here."""
    by_facet: dict[str, dict[int, int]] = {facet: {} for facet in items.vertices_by_facet}
    for facet, vertices in items.vertices_by_facet.items():
        for start in range(0, len(vertices), VERTICES_AT_ONCE):
            some = vertices[start : start + VERTICES_AT_ONCE]
            if facet == RECORD:
                by_facet[facet] |= {v: _record_digest(each) for v, each in walk.records(some).items()}
            else:
                by_facet[facet] |= {v: _list_digest(each) for v, each in walk.lists(some, facet).items()}
    return _Digests(by_facet)


def _record_digest(record: Record | None) -> int:
    return _hash(record and pack_record(record))


def _list_digest(entries: EntryList) -> int:
    return _hash((entries.keys, entries.ids, entries.properties if any(entries.properties) else ()))


def _digest_of_nothing(facet: str) -> int:
    return _record_digest(None) if facet == RECORD else _list_digest(NO_LIST)


def _hash(content: object) -> int:
    return int.from_bytes(hashlib.blake2b(pack(content), digest_size=8).digest())
