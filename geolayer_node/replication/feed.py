"""A home's side of replication: what to send one follower next. No network, threads or waiting."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Final

import numpy as np

from geolayer.cluster.items import RECORD, ROOT_KIND, Ids, kind_of, root_of, vertex_id
from geolayer.cluster.placement import ItemSet
from geolayer.errors import StorageError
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
# An update's copies take some milliseconds to read, and to write under the follower's lock.
_PAIRS_PER_UPDATE: Final = 2048
_CANDIDATES_PER_UPDATE: Final = 16_384
_CANDIDATES_AT_ONCE: Final = 2048
_MARKS_MAX: Final = 1024
_ITEMS_PER_READ: Final = 512

# Whether the follower may store a vertex with these labels. None if it may store everything.
Residency = Callable[[tuple[str, ...]], bool] | None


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
        self._marks: deque[tuple[int, int]] = (
            deque()
        )  # ends of the log not yet reached, with their watermarks
        self.is_behind = True

    @property
    def is_copying(self) -> bool:
        return self._uncopied is not None

    def next_update(self, watermark_ts: int, log_end: int, residency: Residency) -> Update:
        """`log_end` is from no earlier than `watermark_ts`. Sync the disk before sending the result."""
        update = Update(0, 0, self._log.bounds.latest_ts)
        if self._is_first:
            update.store_id, self._is_first = self._store.identity.store_id, False
        if self._offset <= log_end and (read := self._log.read(self._offset, log_end, UPDATE_BYTES_MAX)):
            commits, self._offset = read
            self._add_commits(update, commits, residency)
        elif self._offset < self._log.bounds.start:
            update.starts_over, self._offset = True, log_end
            self._held, self._uncopied, self._queued = ItemSet(), self._candidates(), []
        else:  # starting over would wipe copies that are newer than the home's own data
            dcs = self._store.identity.dcs
            raise StorageError(
                f"{dcs[self._request.shard]} holds commits of {dcs[self._store.shard]} that its log lacks. "
                "Start it on its latest data folder, or restore the whole cluster from a backup."
            )
        if self._uncopied is not None:
            self._add_copies(update, self._uncopied, residency)
        update.offset, update.watermark_ts = self._offset, self._watermark_reached_ts(watermark_ts, log_end)
        self.is_behind = self._offset != log_end or self._uncopied is not None
        return update

    def _watermark_reached_ts(self, watermark_ts: int, log_end: int) -> int:
        """A follower that never quite catches up still passes the points at which the log once ended."""
        if self._offset == log_end:
            self._marks.clear()
            return watermark_ts
        reached_ts = 0
        while self._marks and self._marks[0][0] <= self._offset:
            _, reached_ts = self._marks.popleft()
        if len(self._marks) < _MARKS_MAX:
            self._marks.append((log_end, watermark_ts))
        return reached_ts

    def _add_commits(self, update: Update, commits: list[Commit], residency: Residency) -> None:
        for commit in commits:
            changes = [
                change
                for change in commit.changes
                # A record's change may restrict or delete its lists, which the follower can hold without it.
                if self._is_wanted(change.vertex, change.facet)
                or (isinstance(change, RecordChange) and (residency or not change.payload))
            ]
            if residency:
                changes = self._lawful(changes, update, residency)
            if changes:
                update.commits.append(Commit(commit.offset, commit.ts, changes))

    def _lawful(self, changes: list[Change], update: Update, residency: Residency) -> list[Change]:
        barred, lawful = self._barred([change.vertex for change in changes], residency), []
        for change in changes:
            vertex, payload = change.vertex, change.payload if isinstance(change, RecordChange) else None
            if vertex in barred or not _fits(vertex, payload or b"", residency):
                update.evicted.append(vertex)
            elif payload == b"" or self._is_wanted(vertex, change.facet):
                lawful.append(change)
        return lawful

    def _add_copies(
        self, update: Update, candidates: Iterator[tuple[str, Ids]], residency: Residency
    ) -> None:
        size_bytes = looked_at = 0
        while size_bytes < UPDATE_BYTES_MAX and len(update.pairs) < _PAIRS_PER_UPDATE:
            if self._queued:
                size_bytes += self._copy_queued(update, residency, UPDATE_BYTES_MAX - size_bytes)
            elif looked_at >= (_CANDIDATES_AT_ONCE if residency else _CANDIDATES_PER_UPDATE):
                break
            elif found := next(candidates, None):
                facet, vertices = found
                held = self._held.lists_each(vertices, facet)
                update.evicted += self._barred(vertices[held].tolist(), residency)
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

    def _copy_queued(self, update: Update, residency: Residency, room_bytes: int) -> int:
        """Returns the bytes added. An item that lies under one key needs no lock."""
        facet, vertices, size_bytes = self._queued_facet, self._queued[: -_ITEMS_PER_READ - 1 : -1], 0
        is_whole = self._has_no_history if facet == RECORD else lists.is_as_loaded
        heads = keys.heads(vertices, facet)
        barred = self._barred(vertices, residency)  # first: a label that comes later is evicted by its commit
        values = self._store.disk.get_many(heads)
        for vertex, key, value in zip(vertices, heads, values, strict=True):
            self._queued.pop()
            if value is None or vertex in barred:
                continue
            if is_whole(value):
                update.pairs.append((key, value))
                size_bytes += len(value) + 20
            else:
                with self._store.lock:
                    pairs = self._stored_pairs(key, residency)
                update.pairs += pairs
                size_bytes += sum(len(each) + 20 for _, each in pairs)
            if size_bytes >= room_bytes:
                break
        return size_bytes

    def _has_no_history(self, value: bytes) -> bool:
        """None that a reader may ask for, since the follower takes on this store's horizon."""
        return records.is_as_loaded(value) or (
            records.version_ts(value) <= self._store.horizon_ts and not records.is_deletion(value)
        )

    def _candidates(self) -> Iterator[tuple[str, Ids]]:
        """Unwanted items too, so that a long stretch of them does not hold up the watermarks."""
        shard = self._store.shard
        # Without rules, only items of the root's kind are wanted beyond those listed.
        scan_end = root_of(shard + 1) if self._wanted.rules else vertex_id(shard, ROOT_KIND + 1, 0)
        listed = (
            (facet, np.frombuffer(bitmap.to_array(), np.int64))
            for facet, bitmap in self._wanted.vertices_by_facet.items()
        )
        for facet, vertices in chain(
            list_items(self._store.disk, root_of(shard), scan_end),
            ((facet, vertices[vertices >= scan_end]) for facet, vertices in listed),
        ):
            for start in range(0, len(vertices), _CANDIDATES_AT_ONCE):
                yield facet, vertices[start : start + _CANDIDATES_AT_ONCE]

    def _barred(self, vertices: list[int], residency: Residency) -> set[int]:
        """Read past the cache, which a walk over everything would empty of what requests need."""
        if residency is None:
            return set()
        vertices = [vertex for vertex in set(vertices) if kind_of(vertex) != ROOT_KIND]
        values = self._store.disk.get_many(keys.heads(vertices, RECORD))
        return {
            vertex
            for vertex, value in zip(vertices, values, strict=True)
            if value is None or records.is_deletion(value) or not _fits(vertex, value[8:], residency)
        }

    def _stored_pairs(self, key: bytes, residency: Residency) -> list[Pair]:
        """An item with its history, and a reminder to forget that. Nothing, if it cannot be copied."""
        disk, (vertex, facet) = self._store.disk, keys.item_of_head(key)
        value = disk.get(key)
        if value is None or (facet == RECORD and not _fits(vertex, value[8:], residency)):
            return []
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
