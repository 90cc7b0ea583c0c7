"""A follower's side of replication: the copies that it holds. No network, threads or waiting.

The invariant: whatever is physically here is in `wanted`, and so receives every change.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, Final

import msgspec

from geolayer.cluster.items import RECORD, Ids, root_of
from geolayer.cluster.placement import ItemSet
from geolayer.cluster.policy import Policy
from geolayer.errors import StorageError
from geolayer.plumbing.packing import pack
from geolayer_node.replication.messages import Follow, Update
from geolayer_node.storage import garbage, keys
from geolayer_node.storage.changes import Commit, RecordChange
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.listing import list_items
from geolayer_node.storage.store import Store, apply_change

_ITEMS_PER_LOCK: Final = 2048
_SAVE_EVERY_US: Final = 5_000_000  # when only the watermark moves


class Progress(msgspec.Struct, frozen=True, array_like=True):
    """How far one home has been followed."""

    store_id: str = ""
    offset: int = 0
    watermark_ts: int = 0
    latest_commit_ts: int = 0
    copied_epoch: int = -1


class Copies:
    def __init__(self, store: Store) -> None:
        self._store = store
        homes = (home for home in range(len(store.identity.dcs)) if home != store.shard)
        self.progress = {home: store.meta(f"follow/{home}", Progress, Progress()) for home in homes}
        self._saved_ts = {home: progress.watermark_ts for home, progress in self.progress.items()}
        self.wanted = ItemSet.from_bytes(store.meta("wanted", bytes, b""))
        self._admit(self.wanted)

    def held(self, home: int, epoch: int) -> bytes | None:
        """The ItemSet of a home's items that are here, or None if all that `epoch` calls for have come."""
        if self.progress[home].copied_epoch >= epoch:
            return None
        held = ItemSet()
        for facet, vertices in self._held_of(home):
            held.add(facet, vertices)
        return held.to_bytes()

    def request(self, home: int, epoch: int, policy: Policy, held: bytes | None = None) -> Follow:
        with self._store.lock:
            wanted, self._has_narrowed[home] = self.wanted, self._admitted is not self.wanted
        progress = self.progress[home]
        held = held or self.held(home, epoch)
        own = wanted.homed_in(home).to_bytes()
        return Follow(self._store.shard, progress.store_id, progress.offset, own, held, epoch, policy)

    def receive(self, home: int, update: Update) -> None:
        """Needs no sync: after a crash, the offset is lost along with the changes."""
        before = self.progress[home]
        if update.store_id and before.store_id not in ("", update.store_id):
            raise StorageError(replaced_store_message(self._store.identity.dcs[home]))
        copied_epoch = -1 if update.starts_over else before.copied_epoch
        after = Progress(
            update.store_id or before.store_id,
            update.offset,
            max(before.watermark_ts, update.watermark_ts),
            update.latest_commit_ts,
            copied_epoch if update.copied_epoch is None else update.copied_epoch,
        )
        if update.has_data or after.watermark_ts > self._saved_ts[home] + _SAVE_EVERY_US:
            with self._store.lock:
                batch = self._store.batch()
                self._stage(batch, home, update)
                batch.put(keys.meta(f"follow/{home}"), pack(after))
                self._store.write(batch)
            self._saved_ts[home] = after.watermark_ts
        self.progress[home] = after

    def quiet_since(self, ts: int) -> dict[int, int]:
        """The homes that are known to have committed nothing from some earlier time up to `ts`, with that."""
        return {
            home: progress.latest_commit_ts
            for home, progress in self.progress.items()
            if progress.latest_commit_ts < ts <= progress.watermark_ts
        }

    def widen(self, items: ItemSet, **meta: Any) -> None:
        """Want `items` as well. `meta` is saved atomically with that."""
        wanted = self.wanted | items
        self._store.save_meta(wanted=wanted.to_bytes(), **meta)
        self.wanted = wanted
        self._admit(wanted)

    def narrow(self, items: ItemSet, **meta: Any) -> None:
        """Want only `items`, a subset of what is wanted now, and delete the other copies."""
        self._admit(items)
        for home in self.progress:
            # Heads go first: without its head an item is not held, whatever else of it remains.
            for facet, vertices in self._held_of(home):
                self._delete(keys.heads(vertices[~items.has_each(vertices, facet)].tolist(), facet))
            chunks, history = (
                self._store.disk.scan_keys(*keys.vertex_range(space, root_of(home), root_of(home + 1)))
                for space in (keys.CHUNK, keys.HISTORY)
            )
            self._delete(key for key in chunks if not self._is_admitted(*keys.item_of_chunk(key)))
            self._delete(key for key in history if not self._is_admitted(keys.number_in(key), RECORD))
        self._store.save_meta(wanted=items.to_bytes(), **meta)
        self.wanted = items

    def _admit(self, items: ItemSet) -> None:
        """From now on, only `items` may become new copies."""
        with self._store.lock:
            self._admitted, self._is_admitted = items, items.matcher()
            # Since each stream was asked for; until then, all that it sends is admitted.
            self._has_narrowed = dict.fromkeys(self.progress, True)

    def _held_of(self, home: int) -> Iterator[tuple[str, Ids]]:
        return list_items(self._store.disk, root_of(home), root_of(home + 1))

    def _delete(self, doomed: Iterable[bytes]) -> None:
        doomed = iter(doomed)
        while some := dict.fromkeys(islice(doomed, _ITEMS_PER_LOCK)):
            self._store.write(Batch(self._store.disk, some))

    def _stage(self, batch: Batch, home: int, update: Update) -> None:
        if update.starts_over:
            for space in keys.ITEM_SPACES:
                batch.delete_range(*keys.vertex_range(space, root_of(home), root_of(home + 1)))
        evicted = set(update.evicted)
        for vertex in evicted:
            garbage.delete_vertex(batch, vertex)
        for commit in update.commits:
            self._stage_commit(batch, commit, evicted)
        admitted = True
        for key, value in update.pairs:
            if self._has_narrowed[home] and key[:1] == keys.HEAD:  # the rest of an item follows its head
                admitted = self._is_admitted(*keys.item_of_head(key))
            if admitted:
                batch.values[key] = value
        if update.pairs and update.horizon_ts > self._store.horizon_ts:
            self._store.horizon_ts = update.horizon_ts
            batch.put(keys.meta("horizon_ts"), pack(update.horizon_ts))

    def _stage_commit(self, batch: Batch, commit: Commit, evicted: set[int]) -> None:
        for change in commit.changes:
            if change.vertex in evicted:
                continue
            is_held = batch.get(keys.head(change.vertex, change.facet)) is not None
            if is_held or (change.creates and self._is_admitted(change.vertex, change.facet)):
                apply_change(batch, change, commit.ts, commit.offset)
            elif isinstance(change, RecordChange) and not change.payload:
                # Its lists may be here without it, and must go too.
                batch.put(keys.garbage(commit.ts, change.vertex, RECORD), garbage.VERTEX_DELETED)


def replaced_store_message(dc: str) -> str:
    return (
        f"{dc} runs on another data folder than the one that the cluster knows, so its data is missing. "
        "Start it on its own folder, or restore the whole cluster from a backup."
    )
