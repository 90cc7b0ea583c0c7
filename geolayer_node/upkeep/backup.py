"""Streams a home's data as it was at one time, and builds a data folder from such a stream."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Final

from geolayer.cluster.control import Timestamp
from geolayer.cluster.items import OUT, RECORD, ROOT_KIND, kind_of
from geolayer.plumbing.call import Call
from geolayer.plumbing.packing import unpack
from geolayer.plumbing.server import Server
from geolayer_node.model.graph import Record
from geolayer_node.model.schema import schema_vertex
from geolayer_node.reading.sources import Sources
from geolayer_node.reading.walk import Stretch, Walk
from geolayer_node.shard.messages import Receipt
from geolayer_node.shard.receipts import receipt_pairs
from geolayer_node.storage import keys
from geolayer_node.storage.bulk import BulkReader
from geolayer_node.storage.disk import Pair
from geolayer_node.storage.ids import COUNTER_PREFIX
from geolayer_node.storage.lists import encode_list
from geolayer_node.storage.record_pages import PAGE_BITS
from geolayer_node.storage.records import BEGINNING_TS, encode_version, pack_record
from geolayer_node.storage.rocks import ROCKS_FOLDER, Rocks
from geolayer_node.storage.store import FORMAT_VERSION, Store
from geolayer_node.upkeep.messages import BACKUP, MOMENT, BackupPart, Moment

PART_BYTES: Final = 2 << 20


def serve(client_server: Server, sources: Sources) -> None:
    client_server.serve(
        MOMENT, lambda *_: Moment(sources.shard.snapshot_ts(), FORMAT_VERSION, sources.tables.policy)
    )
    client_server.serve_stream(BACKUP, lambda request, call: _backup(sources, request, call))


def restore(parts: Iterable[BackupPart], folder: Path, dcs: Sequence[str], shard: int, ts: int) -> None:
    """`folder` becomes a node's data folder once all parts are in it, and not before."""
    scratch = folder / f"{ROCKS_FOLDER}.restoring"
    shutil.rmtree(scratch, ignore_errors=True)
    disk = Rocks(scratch)
    try:
        store, pages = Store(disk, dcs, shard), set[int]()
        for part in parts:
            batch = store.batch()
            batch.values.update(part.pairs)
            store.write(batch)
            pages.update(keys.number_in(key) >> PAGE_BITS for key, _ in part.pairs if key[:1] == keys.HEAD)
        BulkReader(store).pack_pages(sorted(pages))
        store.save_meta(clock_ceiling_ts=ts)
    except BaseException:
        disk.close()
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    disk.close()
    scratch.rename(folder / ROCKS_FOLDER)


def _backup(sources: Sources, request: Timestamp, call: Call) -> Iterator[BackupPart]:
    walk = Walk(
        sources, request.ts, call.budget
    )  # it awaits what is undecided, so the receipts are whole too
    yield from _in_parts(_record_pairs(walk.records([schema_vertex(sources.shard.number)])))
    for stretch in walk.home():
        yield from _in_parts(_pairs(stretch))
        vertices = sum(kind_of(vertex) != ROOT_KIND for vertex in stretch.records)
        yield BackupPart([], vertices, sum(each.size for _, facet, each in stretch.lists if facet[0] == OUT))
    yield from _in_parts(sources.shard.store.disk.scan(*keys.with_prefix(keys.meta(COUNTER_PREFIX))))
    receipts = (
        unpack(value, Receipt) for _, value in sources.shard.store.disk.scan(*keys.with_prefix(keys.RECEIPT))
    )
    yield from _in_parts(pair for each in receipts if each.ts <= request.ts for pair in receipt_pairs(each))


def _pairs(stretch: Stretch) -> Iterator[Pair]:
    yield from _record_pairs(stretch.records)
    for vertex, facet, entries in stretch.lists:
        yield from encode_list(vertex, facet, entries.keys, entries.ids, entries.properties)


def _record_pairs(records: dict[int, Record | None]) -> Iterator[Pair]:
    for vertex, record in records.items():
        if record is not None:
            yield keys.head(vertex, RECORD), encode_version(BEGINNING_TS, pack_record(record))


def _in_parts(pairs: Iterable[Pair]) -> Iterator[BackupPart]:
    part, size_bytes = BackupPart([]), 0
    for key, value in pairs:
        part.pairs.append((key, value))
        size_bytes += len(key) + len(value)
        if size_bytes >= PART_BYTES:
            yield part
            part, size_bytes = BackupPart([]), 0
    if part.pairs:
        yield part
