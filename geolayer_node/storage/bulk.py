"""Reads the latest state of many items at once, past the item cache and without the store's lock."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import compress, count, pairwise
from typing import Any, Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import RECORD, SHARD_SHIFT, Ids
from geolayer.plumbing.packing import pack
from geolayer_node.storage import keys, lists
from geolayer_node.storage.chunks import integers, visible
from geolayer_node.storage.decoding import array_of
from geolayer_node.storage.record_pages import PAGE_BITS, PAGE_BYTES_MAX, PAGE_IDS, PackedRecords, page_key
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.storage.store import Store

DENSE_IDS_MIN: Final = PAGE_IDS // 8  # from this many of a page's records on, the page is the cheaper read
_RUN_MIN, _GAP_MAX = 32, 3  # of ids for which stepping through the keys beats looking each up
_PAGES_PER_WRITE: Final = 16
_UNPACKED_PAGES_MAX: Final = 1 << 16


class _Inline(msgspec.Struct, array_like=True, gc=False):
    """A `Chunk` whose properties stay packed."""

    keys: bytes
    ids: bytes
    properties: msgspec.Raw
    born: bytes
    died: bytes


class _Head(msgspec.Struct, array_like=True, gc=False):
    revision: int
    changed_ts: int
    inline: _Inline
    directory: bytes


_HEADS: Final = msgspec.msgpack.Decoder(list[_Head])


@dataclass(slots=True)
class PackedLists:
    """Lists that lie in their heads, as they are now."""

    vertices: Ids
    changed_ts: Ids
    lengths: Ids
    keys: Ids  # of one list after another
    ids: Ids
    properties: NDArray[Any] | None  # for each list, the packed list of its entries' packed properties
    absent: Ids  # the vertices whose list is not here


class BulkReader:
    """Takes distinct vertices in ascending order, and leaves out the items that are not here."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._unpacked: set[int] = set()  # pages that a read would have liked to find
        self._packing = threading.Lock()  # held while those are packed

    def records(self, vertices: Ids) -> list[PackedRecords]:
        """They may include other records of the same pages."""
        pages, counts = np.unique(vertices >> PAGE_BITS, return_counts=True)
        is_dense = (counts >= DENSE_IDS_MIN) & (pages >> SHARD_SHIFT - PAGE_BITS == self._store.shard)
        dense: list[int] = pages[is_dense].tolist()
        values = self._store.disk.get_many([page_key(page) for page in dense])
        found = [
            PackedRecords.of_page(page, value) for page, value in zip(dense, values, strict=True) if value
        ]
        if len(found) < len(dense) and len(self._unpacked) < _UNPACKED_PAGES_MAX:
            self._unpacked.update([page for page, value in zip(dense, values, strict=True) if not value])
        if found:
            vertices = vertices[~np.isin(vertices, np.concatenate([each.vertices for each in found]))]
        if len(vertices):
            found.append(PackedRecords.of_heads(*self._heads(vertices, RECORD)))
        return found

    def lists(self, vertices: Ids, facet: str) -> PackedLists:
        """A list in chunks is neither among the lists nor among the absent."""
        present, values = self._heads(vertices, facet)
        heads = _HEADS.decode(array_of(values, len(values)))
        owners = np.array(present, np.int64)
        absent = vertices[~np.isin(vertices, owners)] if len(owners) < len(vertices) else vertices[:0]
        if any(head.directory for head in heads):
            is_short = [not head.directory for head in heads]
            heads, values = list(compress(heads, is_short)), list(compress(values, is_short))
            owners = owners[is_short]
        inlines = [head.inline for head in heads]
        for position in compress(count(), [each.died for each in inlines]):
            inlines[position] = _living(values[position])
        entry_keys, blobs = [each.keys for each in inlines], [each.properties for each in inlines]
        has_properties = any(len(blob) > 1 for blob in blobs)
        return PackedLists(
            owners,
            np.array([head.changed_ts for head in heads], np.int64),
            np.fromiter(map(len, entry_keys), np.int64, len(heads)) >> 3,
            integers(b"".join(entry_keys)),
            integers(b"".join([each.ids for each in inlines])),
            np.fromiter(map(bytes, blobs), object, len(blobs)) if has_properties else None,
            absent,
        )

    def pack_pages(self, pages: Iterable[int], may_go_on: Callable[[], bool] = lambda: True) -> None:
        """Writes these pages of homed records. One whose records change meanwhile is left out."""
        store, pages = self._store, list(pages)
        for start in range(0, len(pages), _PAGES_PER_WRITE):
            if not may_go_on():
                return
            with store.cache.fill() as fill:
                packed = {page: self._page(page) for page in pages[start : start + _PAGES_PER_WRITE]}
                with store.lock:
                    changed = {keys.number_in(key) >> PAGE_BITS for key in fill.changed_heads}
                    batch = store.batch()
                    for page, value in packed.items():
                        if value and page not in changed and not fill.is_void:
                            batch.put(page_key(page), value)
                    if batch.values:
                        store.write(batch)

    def pack_missed_pages(self, may_go_on: Callable[[], bool]) -> None:
        """Call every so often, so that the next cold scan finds the pages that the last one lacked."""
        with self._packing:
            pages, self._unpacked = self._unpacked, set()
            self.pack_pages(sorted(pages), may_go_on)

    def _page(self, page: int) -> bytes | None:
        vertices = np.arange(page << PAGE_BITS, page + 1 << PAGE_BITS)
        packed = PackedRecords.of_heads(*self._heads(vertices, RECORD))
        is_useful = len(packed.vertices) >= DENSE_IDS_MIN and len(packed.payloads) <= PAGE_BYTES_MAX
        return packed.to_page() if is_useful else None

    def _heads(self, vertices: Ids, facet: str) -> tuple[list[int], list[bytes]]:
        disk, listed = self._store.disk, vertices.tolist()
        heads = _head_keys(vertices, facet)
        bounds = np.concatenate([[0], np.flatnonzero(np.diff(vertices) > _GAP_MAX) + 1, [len(vertices)]])
        runs = np.flatnonzero(np.diff(bounds) >= _RUN_MIN)
        # Scattered stretches and runs take turns.
        cuts = [0, *np.column_stack([bounds[runs], bounds[runs + 1]]).ravel().tolist(), len(vertices)]
        values: list[bytes | None] = []
        for turn, (start, end) in enumerate(pairwise(cuts)):
            values += (disk.get_run if turn % 2 else disk.get_many)(heads[start:end])
        return list(compress(listed, values)), list(filter(None, values))


def _head_keys(vertices: Ids, facet: str) -> list[bytes]:
    """As `keys.heads`, several times quicker."""
    template = np.frombuffer(keys.head(0, facet), np.uint8)
    rows = np.tile(template, (len(vertices), 1))
    rows[:, 1:9] = vertices.astype(">i8").view(np.uint8).reshape(-1, 8)
    heads: list[bytes] = rows.view(f"V{len(template)}").ravel().tolist()
    return heads


def _living(value: bytes) -> _Inline:
    chunk = visible(lists.decode_head(value).inline, LATEST_TS)
    return _Inline(chunk.keys, chunk.ids, msgspec.Raw(pack(chunk.properties)), b"", b"")
