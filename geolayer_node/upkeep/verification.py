"""Checks that copies equal their homes, that edges have both halves, and that indexes match records."""

from __future__ import annotations

import hashlib
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Final

import msgspec
import numpy as np

from geolayer.budget import Budget
from geolayer.control import Timestamp
from geolayer.items import MEMBERS, OUT, RECORD, ROOT_KIND, is_edge_list, kind_of, root_of
from geolayer.packing import pack
from geolayer.rpc import Method
from geolayer.server import Call
from geolayer_node.reading.local_view import LocalView
from geolayer_node.schema import root_entries, schema_from_record, schema_vertex
from geolayer_node.storage import keys
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.records import pack_record
from geolayer_node.upkeep.messages import AUDIT, DRILL, Audit, Drill, Statement, Statements
from geolayer_node.upkeep.walk import walk_home

if TYPE_CHECKING:
    from geolayer_node.node import Node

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


def serve(node: Node) -> None:
    node.peer_server.serve(
        _DIGEST, lambda items, call: _digests(node.local_view(items.ts, call.budget), items)
    )
    node.client_server.serve(AUDIT, lambda request, call: _audit(node, request, call))
    node.client_server.serve(DRILL, lambda request, call: _drill(node, request, call))


def _audit(node: Node, request: Timestamp, call: Call) -> Audit:
    sums, edges = [0] * BUCKETS, 0
    for sign, fact in _facts(node, request.ts, call.budget):
        hashed = _hash(fact)
        sums[hashed % BUCKETS] += sign * hashed
        edges += sign > 0 and fact[1][0] == OUT
    copies, problems = 0, list[str]()
    for home in node.peers:
        for count, differing in _compare_copies(node, home, request.ts, call.budget):
            copies += count
            problems = (problems + differing)[:PROBLEMS_MAX]
    root = root_of(node.shard)
    vertices = node.local_view(request.ts, call.budget).lists([root], MEMBERS, 0)[root].size
    return Audit(np.array([each % (1 << 64) for each in sums], np.uint64), vertices, edges, copies, problems)


def _drill(node: Node, request: Drill, call: Call) -> Statements:
    hashed = ((_hash(fact), sign, fact) for sign, fact in _facts(node, request.ts, call.budget))
    suspects = (each for each in hashed if each[0] % BUCKETS in request.buckets)
    return Statements([Statement(value, sign, _complaint(sign, fact)) for value, sign, fact in suspects])


def _facts(node: Node, ts: int, budget: Budget) -> Iterator[tuple[int, Fact]]:
    """With +1, outgoing halves and the entries that records call for; with -1, their counterparts."""
    view, own_schema = node.local_view(ts, budget), schema_vertex(node.shard)
    schema = schema_from_record(view.records([own_schema])[own_schema].record)
    for stretch in walk_home(view, node.shard, budget):
        for vertex, record in stretch.records.items():
            if kind_of(vertex) != ROOT_KIND:
                yield from (
                    (1, (*entry, b"")) for entry in root_entries(schema, len(node.topology), vertex, record)
                )
        for vertex, facet, entries in stretch.lists:
            columns = integers(entries.keys).tolist(), integers(entries.ids).tolist()
            for key, entry_id, properties in zip(
                *columns, entries.properties or [b""] * entries.size, strict=True
            ):
                if is_edge_list(facet) and facet[0] != OUT:
                    yield -1, (key, OUT + facet[1:], vertex, entry_id, properties)
                else:
                    yield (1 if facet[0] == OUT else -1), (vertex, facet, key, entry_id, properties)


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


def _compare_copies(node: Node, home: int, ts: int, budget: Budget) -> Iterator[tuple[int, list[str]]]:
    since_s = time.monotonic()
    while node.streams.watermark_ts(home) < ts:
        node.peers.check_still_hopeful([home], since_s, budget)
        node.streams.await_watermarks([home], ts, 0.2, budget)
    view, remote = node.local_view(ts, budget), node.peers[home]
    heads = node.disk.scan_keys(*keys.vertex_range(keys.HEAD, root_of(home), root_of(home + 1)))
    while some := [keys.item_of_head(key) for key in islice(heads, _COPIES_AT_ONCE)]:
        items = _Items(ts, defaultdict(list))
        for vertex, facet in some:
            items.vertices_by_facet[facet].append(vertex)
        at_home = remote.call(_DIGEST, items, budget.remaining_s()).by_facet
        differing = [
            f"{node.dc}'s copy of {f'the list {facet!r}' if facet else 'the record'} of vertex {vertex} "
            f"differs from that in its home, {remote.dc}"
            for facet, digests in _digests(view, items).by_facet.items()
            for vertex, digest in digests.items()
            if digest != at_home[facet][vertex]
        ]
        yield len(some), differing


def _digests(view: LocalView, items: _Items) -> _Digests:
    by_facet = {}
    for facet, vertices in items.vertices_by_facet.items():
        if facet == RECORD:
            versions = view.records(vertices).items()
            by_facet[facet] = {
                vertex: _hash(record and pack_record(record)) for vertex, (_, record) in versions
            }
        else:
            by_facet[facet] = {
                vertex: _hash((each.keys, each.ids, each.properties if any(each.properties) else ()))
                for vertex, each in view.lists(vertices, facet).items()
            }
    return _Digests(by_facet)


def _hash(content: object) -> int:
    return int.from_bytes(hashlib.blake2b(pack(content), digest_size=8).digest())
