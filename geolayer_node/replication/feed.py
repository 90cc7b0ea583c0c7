"""A home's side of replication: what to send one follower next. No network, threads or waiting."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache
from typing import Final

from geolayer.items import RECORD, ROOT_KIND, kind_of, root_of, vertex_id
from geolayer.placement import ItemSet
from geolayer_node.replication.messages import Follow, Update
from geolayer_node.storage import keys, lists, records
from geolayer_node.storage.changes import Change, Commit, RecordChange
from geolayer_node.storage.log import Log
from geolayer_node.storage.store import Store

UPDATE_BYTES_MAX: Final = 512 << 10  # a tenth of a second on a slow link; one item may exceed it
COPY_BYTES_MAX: Final = 64 << 20  # an item travels in one message, so a larger one stays at its home
_ITEMS_PER_UPDATE: Final = 4096

Pair = tuple[bytes, bytes]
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
        self._uncopied = None if request.held is None else self._candidate_heads()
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
            self._held, self._uncopied = ItemSet(), self._candidate_heads()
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
        candidates: Iterator[bytes],
        allowed: Callable[[int], bool],
        residency: Residency,
    ) -> None:
        size_bytes = 0
        for count, key in enumerate(candidates):
            vertex, facet = keys.item_of_head(key)
            if vertex in self._held.vertices_by_facet.get(facet, ()):
                if residency and not allowed(vertex):
                    update.evicted.append(vertex)
            elif self._is_wanted(vertex, facet) and (not residency or allowed(vertex)):
                for pair in self._stored_pairs(key, vertex, facet, residency):
                    update.pairs.append(pair)
                    size_bytes += len(pair[1])
            if count >= _ITEMS_PER_UPDATE or size_bytes >= UPDATE_BYTES_MAX:
                break
        else:
            update.copied_epoch, self._uncopied = self._request.epoch, None
        update.horizon_ts = self._store.horizon_ts

    def _candidate_heads(self) -> Iterator[bytes]:
        """Unwanted ones too, so that a long stretch of them does not hold up the watermarks."""
        shard = self._store.shard
        # Without rules, only items of the root's kind are wanted beyond those listed.
        scan_end = root_of(shard + 1) if self._wanted.rules else vertex_id(shard, ROOT_KIND + 1, 0)
        yield from (
            key for key, _ in self._store.disk.scan(*keys.vertex_range(keys.HEAD, root_of(shard), scan_end))
        )
        for facet, vertices in self._wanted.vertices_by_facet.items():
            yield from (keys.head(vertex, facet) for vertex in vertices if vertex >= scan_end)

    def _is_allowed(self, vertex: int, residency: Residency) -> bool:
        if residency is None or kind_of(vertex) == ROOT_KIND:
            return True
        record = self._store.record(vertex, records.LATEST_TS)
        return record is not None and residency(record.labels)

    def _stored_pairs(self, key: bytes, vertex: int, facet: str, residency: Residency) -> list[Pair]:
        """An item with its history, and a reminder to forget that. Nothing, if it cannot be copied."""
        disk = self._store.disk
        with self._store.lock:
            if (value := disk.get(key)) is None:
                return []
            rest: Iterable[Pair]
            if facet == RECORD:
                changed_ts = records.version_ts(value)
                is_new = changed_ts > records.BEGINNING_TS
                rest = disk.scan(*keys.vertex_range(keys.HISTORY, vertex, vertex + 1)) if is_new else ()
            else:
                head = lists.decode_head(value)
                changed_ts = head.changed_ts
                chunks = lists.chunk_keys(vertex, facet, head) if head.directory else ()
                rest = ((chunk, disk.get(chunk) or b"") for chunk in chunks)
            pairs, size_bytes = [(key, value)], len(value)
            for pair in rest:
                pairs.append(pair)
                size_bytes += len(pair[1])
                if size_bytes > COPY_BYTES_MAX or (
                    facet == RECORD and not _fits(vertex, pair[1][8:], residency)
                ):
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
