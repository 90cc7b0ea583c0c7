"""Streams the vertices that a node is home to, and their outgoing edges, as of one time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Final

import numpy as np

from geolayer.bulk.messages import CUT, EXPORT, Cut, ExportedRows
from geolayer.items import MEMBERS, OUT, root_of
from geolayer.rpc import Empty
from geolayer.server import Call
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.records import pack_properties

if TYPE_CHECKING:
    from geolayer_node.node import Node
    from geolayer_node.reading.local_view import LocalView

_VERTICES_AT_ONCE: Final = 2048
_MESSAGE_BYTES: Final = 2 << 20


def serve_exports(node: Node) -> None:
    def cut(_: Empty, call: Call) -> Cut:
        ts = node.snapshot_ts()
        schema = node.graph(ts, call.budget).schema()
        return Cut(ts, schema.unique_keys, schema.indexes, schema.names)

    def export(request: Cut, call: Call) -> Iterator[ExportedRows]:
        view, root = node.local_view(request.ts, call.budget), root_of(node.shard)
        members = integers(view.lists([root], MEMBERS)[root].keys)
        for start in range(0, len(members), _VERTICES_AT_ONCE):
            call.budget.check()
            for rows in _rows(view, members[start : start + _VERTICES_AT_ONCE].tolist()):
                yield from _in_messages(rows)

    node.client_server.serve(CUT, cut)
    node.client_server.serve_stream(EXPORT, export)


def _rows(view: LocalView, vertices: list[int]) -> Iterator[ExportedRows]:
    packed_by_labels: dict[tuple[str, ...], dict[int, bytes]] = defaultdict(dict)
    owners_by_facet = defaultdict(list)
    for vertex, (_, record) in sorted(view.records(vertices).items()):
        assert record is not None, "it was a member at this time"
        packed_by_labels[record.labels][vertex] = pack_properties(record.properties)
        for facet in record.facets:
            if facet.startswith(OUT):
                owners_by_facet[facet].append(vertex)
    for labels, packed in packed_by_labels.items():
        ids = np.array(list(packed), np.int64)
        yield ExportedRows(labels, ids, ids, list(packed.values()))
    for facet, owners in owners_by_facet.items():
        found = view.lists(owners, facet)
        lists = [found[owner] for owner in owners]
        yield ExportedRows(
            facet[1:],
            np.repeat(owners, [each.size for each in lists]),
            integers(b"".join(each.keys for each in lists)),
            [packed for each in lists for packed in each.properties or [b""] * each.size],
        )


def _in_messages(rows: ExportedRows) -> Iterator[ExportedRows]:
    sizes = np.fromiter(map(len, rows.properties), np.int64, len(rows.properties)) + 16
    starts = np.flatnonzero(np.diff(np.cumsum(sizes) // _MESSAGE_BYTES, prepend=-1)).tolist()
    for span in map(slice, starts, [*starts[1:], None]):
        yield ExportedRows(rows.name, rows.sources[span], rows.targets[span], rows.properties[span])
