"""Streams the vertices that a node is home to, and their outgoing edges, as of one time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from operator import itemgetter
from typing import Final

import numpy as np

from geolayer.cluster.bulk.messages import CUT, EXPORT, Cut, ExportedRows
from geolayer.cluster.items import OUT, ROOT_KIND, kind_of
from geolayer.plumbing.call import Call
from geolayer.plumbing.rpc import Empty
from geolayer.plumbing.server import Server
from geolayer_node.reading.columnar_graph import graph_at
from geolayer_node.reading.sources import Sources
from geolayer_node.reading.walk import Stretch, Walk
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.lists import EntryList
from geolayer_node.storage.records import pack_properties

_MESSAGE_BYTES: Final = 2 << 20


def serve_exports(client_server: Server, sources: Sources) -> None:
    def cut(_: Empty, call: Call) -> Cut:
        ts = sources.shard.snapshot_ts()
        schema = graph_at(sources, ts, call.budget).schema()
        return Cut(ts, schema.unique_keys, schema.indexes, schema.names)

    def export(request: Cut, call: Call) -> Iterator[ExportedRows]:
        for stretch in Walk(sources, request.ts, call.budget).home(facet_prefix=OUT):
            for rows in chain(_vertex_rows(stretch), _edge_rows(stretch)):
                yield from _in_messages(rows)

    client_server.serve(CUT, cut)
    client_server.serve_stream(EXPORT, export)


def _vertex_rows(stretch: Stretch) -> Iterator[ExportedRows]:
    packed_by_labels: dict[tuple[str, ...], dict[int, bytes]] = defaultdict(dict)
    for vertex, record in sorted(stretch.records.items()):
        if kind_of(vertex) != ROOT_KIND:
            assert record is not None, "it was a member at this time"
            packed_by_labels[record.labels][vertex] = pack_properties(record.properties)
    for labels, packed in packed_by_labels.items():
        ids = np.array(list(packed), np.int64)
        yield ExportedRows(labels, ids, ids, list(packed.values()))


def _edge_rows(stretch: Stretch) -> Iterator[ExportedRows]:
    lists_by_facet: dict[str, dict[int, EntryList]] = defaultdict(dict)
    for vertex, facet, entries in sorted(stretch.lists, key=itemgetter(0)):
        lists_by_facet[facet][vertex] = entries
    for facet, list_by_owner in lists_by_facet.items():
        lists = list_by_owner.values()
        yield ExportedRows(
            facet[1:],
            np.repeat(list(list_by_owner), [each.size for each in lists]),
            integers(b"".join(each.keys for each in lists)),
            [packed for each in lists for packed in each.properties or [b""] * each.size],
        )


def _in_messages(rows: ExportedRows) -> Iterator[ExportedRows]:
    sizes = np.fromiter(map(len, rows.properties), np.int64, len(rows.properties)) + 16
    starts = np.flatnonzero(np.diff(np.cumsum(sizes) // _MESSAGE_BYTES, prepend=-1)).tolist()
    for span in map(slice, starts, [*starts[1:], None]):
        yield ExportedRows(rows.name, rows.sources[span], rows.targets[span], rows.properties[span])
