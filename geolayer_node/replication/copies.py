"""A follower's side of replication: the copies that it holds. No network, threads or waiting.

The invariant: whatever is physically here is in `wanted`, and so receives every change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any, Final, TypeVar

import msgspec

from geolayer.cluster.control import PEER_PROTOCOL
from geolayer.cluster.items import RECORD, Ids, root_of
from geolayer.cluster.placement import ItemSet
from geolayer.cluster.policy import Policy
from geolayer.errors import StorageError
from geolayer.plumbing.packing import pack
from geolayer_node.replication.messages import Follow, Update
from geolayer_node.storage import garbage, keys
from geolayer_node.storage.changes import Change, Commit, RecordChange
from geolayer_node.storage.disk import Batch, Pair
from geolayer_node.storage.listing import list_items
from geolayer_node.storage.store import Store, apply_change

T = TypeVar("T")

# Either takes some tens of milliseconds.
_DELETIONS_PER_LOCK: Final = 2048
CHANGES_PER_LOCK: Final = 256
_SAVE_EVERY_US: Final = 5_000_000  # when only the watermark moves


class Progress(msgspec.Struct, frozen=True, array_like=True):
    """How far one home has been followed."""

    store_id: str = ""
    offset: int = 0
    watermark_ts: int = 0
    latest_commit_ts: int = 0
    copied_epoch: int = -1


class Copies:
    """`paced` wraps the steps of long walks."""

    def __init__(self, store: Store, paced: Callable[[Iterable[Any]], Iterator[Any]] = iter) -> None:
        self._store, self._paced = store, paced
        self.copied_bytes = 0  # since `wanted` last grew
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
        return Follow(
            self._store.shard,
            progress.store_id,
            progress.offset,
            own,
            held,
            epoch,
            policy,
            progress.watermark_ts,
            PEER_PROTOCOL,
        )

    def receive(self, home: int, update: Update) -> None:
        """Needs no sync, and need not be atomic: the offset is written last, and a replay does no harm.

        Meanwhile the watermark hides the part that has been applied from every snapshot.
        """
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
            steps = list(self._steps(home, update))
            for step in steps[:-1]:
                self._write(step)
            self._write(*steps[-1:], lambda batch: batch.put(keys.meta(f"follow/{home}"), pack(after)))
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
        self.wanted, self.copied_bytes = wanted, 0
        self._admit(wanted)

    def narrow(self, items: ItemSet, **meta: Any) -> None:
        """Want only `items`, a subset of what is wanted now, and delete the other copies."""
        self._admit(items)
        for home in self.progress:
            # Heads go first: without its head an item is not held, whatever else of it remains.
            for facet, vertices in self._held_of(home):
                self._delete(keys.heads(vertices[~items.has_each(vertices, facet)].tolist(), facet), bool)
            chunks, history = (
                self._store.disk.scan_keys(*keys.vertex_range(space, root_of(home), root_of(home + 1)))
                for space in (keys.CHUNK, keys.HISTORY)
            )
            self._delete(chunks, lambda key: not self._is_admitted(*keys.item_of_chunk(key)))
            self._delete(history, lambda key: not self._is_admitted(keys.number_in(key), RECORD))
        self._store.save_meta(wanted=items.to_bytes(), **meta)
        self.wanted = items

    def _admit(self, items: ItemSet) -> None:
        """From now on, only `items` may become new copies."""
        with self._store.lock:
            self._admitted, self._is_admitted = items, items.matcher()
            # Since each stream was asked for; until then, all that it sends is admitted.
            self._has_narrowed = dict.fromkeys(self.progress, True)

    def _held_of(self, home: int) -> Iterator[tuple[str, Ids]]:
        return self._paced(list_items(self._store.disk, root_of(home), root_of(home + 1)))

    def _delete(self, candidates: Iterable[bytes], is_doomed: Callable[[bytes], bool]) -> None:
        def steps(left: Iterator[bytes]) -> Iterator[None]:
            while some := list(islice(left, _DELETIONS_PER_LOCK)):
                if doomed := dict.fromkeys(filter(is_doomed, some)):
                    self._store.write(Batch(self._store.disk, doomed))
                yield

        for _ in self._paced(steps(iter(candidates))):
            pass

    def _write(self, *steps: Callable[[Batch], None]) -> None:
        with self._store.lock:
            batch = self._store.batch()
            for step in steps:
                step(batch)
            self._store.write(batch)

    def _steps(self, home: int, update: Update) -> Iterator[Callable[[Batch], None]]:
        """Each is short enough for one hold of the store's lock."""
        if update.starts_over:
            yield partial(_drop_home, home)
        evicted = set(update.evicted)
        for vertices in _in_slices(evicted):
            yield partial(_evict, vertices)
        changes = (
            (commit, change)
            for commit in update.commits
            for change in commit.changes
            if change.vertex not in evicted
        )
        for some in _in_slices(changes):
            yield partial(self._stage_changes, some)
        if update.pairs:
            yield partial(self._stage_copies, home, update.pairs, update.horizon_ts)

    def _stage_changes(self, changes: list[tuple[Commit, Change]], batch: Batch) -> None:
        for commit, change in changes:
            is_held = batch.get(keys.head(change.vertex, change.facet)) is not None
            if is_held or (change.creates and self._is_admitted(change.vertex, change.facet)):
                apply_change(batch, change, commit.ts, commit.offset)
            elif isinstance(change, RecordChange) and not change.payload:
                # Its lists may be here without it, and must go too.
                batch.put(keys.garbage(commit.ts, change.vertex, RECORD), garbage.VERTEX_DELETED)

    def _stage_copies(self, home: int, pairs: list[Pair], horizon_ts: int, batch: Batch) -> None:
        batch.values.update(self._admitted_among(pairs) if self._has_narrowed[home] else pairs)
        self.copied_bytes += sum(map(len, chain.from_iterable(pairs)))
        if horizon_ts > self._store.horizon_ts:
            self._store.horizon_ts = horizon_ts
            batch.put(keys.meta("horizon_ts"), pack(horizon_ts))

    def _admitted_among(self, pairs: list[Pair]) -> Iterator[Pair]:
        is_admitted = True
        for key, value in pairs:
            if key[:1] == keys.HEAD:  # the rest of an item follows its head
                is_admitted = self._is_admitted(*keys.item_of_head(key))
            if is_admitted:
                yield key, value


def _in_slices(things: Iterable[T]) -> Iterator[list[T]]:
    things = iter(things)
    while some := list(islice(things, CHANGES_PER_LOCK)):
        yield some


def _drop_home(home: int, batch: Batch) -> None:
    for space in keys.ITEM_SPACES:
        batch.delete_range(*keys.vertex_range(space, root_of(home), root_of(home + 1)))


def _evict(vertices: list[int], batch: Batch) -> None:
    for vertex in vertices:
        garbage.delete_vertex(batch, vertex)


def replaced_store_message(dc: str) -> str:
    return (
        f"{dc} runs on another data folder than the one that the cluster knows, so its data is missing. "
        "Start it on its own folder, or restore the whole cluster from a backup."
    )
