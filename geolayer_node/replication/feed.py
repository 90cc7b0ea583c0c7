"""A home's side of replication: what to send one follower next. No network, threads or waiting."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache
from typing import Final

import numpy as np

from geolayer.cluster.items import RECORD, ROOT_KIND, Ids, kind_of, root_of, vertex_id
from geolayer.cluster.placement import ItemSet
from geolayer_node.model.ledger import ledger_from_record, ledger_vertex
from geolayer_node.replication.messages import Follow, Update
from geolayer_node.shard.log import Log
from geolayer_node.storage import keys, lists, records
from geolayer_node.storage.changes import Change, Commit, RecordChange
from geolayer_node.storage.disk import Pair
from geolayer_node.storage.listing import list_items
from geolayer_node.storage.store import Store

UPDATE_BYTES_MAX: Final = 512 << 10  # a tenth of a second on a slow link; one item may exceed it
COPY_BYTES_MAX: Final = 64 << 20  # an item travels in one message, so a larger one stays at its home
_ITEMS_PER_UPDATE: Final = 32_768
_ITEMS_PER_READ: Final = 512

# Whether the follower may store a vertex with these labels. None if it may store everything.
Residency = Callable[[Collection[str]], bool] | None


class Feed:
    """New copies travel in the same stream as the log, each no older than the commits sent before it.

    So a write that lands while its item is being copied is either in the copy or follows it.
    """

    def __init__(self, store: Store, log: Log, request: Follow) -> None:
        self._store, self._log, self._request = store, log, request
        self._wanted = ItemSet.from_bytes(request.wanted)
        self._is_wanted = self._wanted.matcher()
        self._offset = request.offset
        self._is_first = True
        self._held = ItemSet.from_bytes(request.held or b"")
        self._uncopied = None if request.held is None else self._candidates()
        self._queued_facet, self._queued = RECORD, list[int]()  # to be copied next, last first
        self.is_behind = True

    def next_update(self, watermark_ts: int, log_end: int, residency: Residency) -> Update:
        """`watermark_ts` and `log_end` are from one moment. Sync the disk before sending the result."""
        update = Update(0, 0, self._log.bounds.latest_ts)
        if self._is_first:
            update.store_id, self._is_first = self._store.identity.store_id, False
        allowed = cache(lambda vertex: self._is_allowed(vertex, residency))
        if read := self._log.read(self._offset, log_end, UPDATE_BYTES_MAX):
            commits, self._offset = read
            for commit in commits:
                self._add_commit(update, commit, allowed, residency)
        else:
            update.starts_over, self._offset = True, log_end
            self._held, self._uncopied = ItemSet(), self._candidates()
        if self._uncopied is not None:
            self._add_copies(update, self._uncopied, allowed, residency)
        update.offset = self._offset
        update.watermark_ts = watermark_ts if self._offset == log_end else 0
        self.is_behind = self._offset != log_end or self._uncopied is not None
        return update

    def _add_commit(
        self, update: Update, commit: Commit, allowed: Callable[[int], bool], residency: Residency
    ) -> None:
        changes: list[Change] = []
        for change in commit.changes:
            vertex, payload = change.vertex, change.payload if isinstance(change, RecordChange) else None
            wanted = self._is_wanted(vertex, change.facet)
            # A record's change may restrict its lists, which the follower can hold without it.
            concerns_it = wanted or payload is not None
            if (
                residency
                and concerns_it
                and not (allowed(vertex) and _fits(vertex, payload or b"", residency))
            ):
                update.evicted.append(vertex)
            elif wanted or payload == b"":
                changes.append(change)
        if changes:
            update.commits.append(Commit(commit.offset, commit.ts, changes))

    def _add_copies(
        self,
        update: Update,
        candidates: Iterator[tuple[str, Ids]],
        allowed: Callable[[int], bool],
        residency: Residency,
    ) -> None:
        size_bytes = looked_at = 0
        while size_bytes < UPDATE_BYTES_MAX and looked_at < _ITEMS_PER_UPDATE:
            if self._queued:
                size_bytes += self._copy_queued(update, allowed, residency, UPDATE_BYTES_MAX - size_bytes)
            elif found := next(candidates, None):
                facet, vertices = found
                held = self._held.lists_each(vertices, facet)
                if residency:
                    update.evicted += [vertex for vertex in vertices[held].tolist() if not allowed(vertex)]
                self._queued_facet = facet
                lacking = vertices[~held & self._wanted.has_each(vertices, facet)]
                self._queued = self._published(lacking)[::-1].tolist()
                looked_at += len(vertices)
            else:
                update.copied_epoch, self._uncopied = self._request.epoch, None
                break
        update.horizon_ts = self._store.horizon_ts

    def _published(self, vertices: Ids) -> Ids:
        """A load that is abandoned is deleted outside the log, so a copy of it would never go."""
        ledger = ledger_from_record(self._store.record(ledger_vertex(self._store.shard), records.LATEST_TS))
        for ranges in (ledger.staged | ledger.abandoned).values():
            for first, end in ranges:
                vertices = vertices[(vertices < first) | (vertices >= end)]
        return vertices

    def _copy_queued(
        self, update: Update, allowed: Callable[[int], bool], residency: Residency, room_bytes: int
    ) -> int:
        """Returns the bytes added."""
        facet, vertices, size_bytes = self._queued_facet, self._queued[: -_ITEMS_PER_READ - 1 : -1], 0
        is_as_loaded = records.is_as_loaded if facet == RECORD else lists.is_as_loaded
        heads = keys.heads(vertices, facet)
        with self._store.lock:
            for vertex, key, value in zip(vertices, heads, self._store.disk.get_many(heads), strict=True):
                self._queued.pop()
                if value is None or (residency and not allowed(vertex)):
                    continue
                for pair in (
                    [(key, value)] if is_as_loaded(value) else self._stored_pairs(key, value, residency)
                ):
                    update.pairs.append(pair)
                    size_bytes += len(pair[1]) + 20
                if size_bytes >= room_bytes:
                    break
        return size_bytes

    def _candidates(self) -> Iterator[tuple[str, Ids]]:
        """Unwanted items too, so that a long stretch of them does not hold up the watermarks."""
        shard = self._store.shard
        # Without rules, only items of the root's kind are wanted beyond those listed.
        scan_end = root_of(shard + 1) if self._wanted.rules else vertex_id(shard, ROOT_KIND + 1, 0)
        yield from list_items(self._store.disk, root_of(shard), scan_end)
        for facet, listed in self._wanted.vertices_by_facet.items():
            vertices = np.frombuffer(listed.to_array(), np.int64)
            vertices = vertices[vertices >= scan_end]
            for start in range(0, len(vertices), _ITEMS_PER_UPDATE):
                yield facet, vertices[start : start + _ITEMS_PER_UPDATE]

    def _is_allowed(self, vertex: int, residency: Residency) -> bool:
        if residency is None or kind_of(vertex) == ROOT_KIND:
            return True
        record = self._store.record(vertex, records.LATEST_TS)
        return record is not None and residency(record.labels)

    def _stored_pairs(self, key: bytes, value: bytes, residency: Residency) -> list[Pair]:
        """An item with its history, and a reminder to forget that. Nothing, if it cannot be copied."""
        disk, (vertex, facet) = self._store.disk, keys.item_of_head(key)
        rest: Iterable[Pair]
        if facet == RECORD:
            changed_ts = records.version_ts(value)
            rest = disk.scan(*keys.vertex_range(keys.HISTORY, vertex, vertex + 1))
        else:
            head = lists.decode_head(value)
            changed_ts = head.changed_ts
            rest = ((chunk, disk.get(chunk) or b"") for chunk in lists.chunk_keys(vertex, facet, head))
        pairs, size_bytes = [(key, value)], len(value)
        for pair in rest:
            pairs.append(pair)
            size_bytes += len(pair[1])
            if size_bytes > COPY_BYTES_MAX or (facet == RECORD and not _fits(vertex, pair[1][8:], residency)):
                return []
        if changed_ts > records.BEGINNING_TS:
            pairs.append((keys.garbage(changed_ts, vertex, facet), b""))
        return pairs


def _fits(vertex: int, payload: bytes, residency: Residency) -> bool:
    """An old version may carry a restricted label that the vertex has since lost."""
    if residency is None or kind_of(vertex) == ROOT_KIND:
        return True
    record = records.unpack_record(payload)
    return record is None or residency(record.labels)
