"""The latest state of hot items, decoded, within a bound."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from typing import Any, Final, TypeAlias

import msgspec

from geolayer_node.storage import keys
from geolayer_node.storage.disk import Batch, KeyRange

Watcher: TypeAlias = Callable[[list[bytes], list[KeyRange]], None]  # told of changed heads, and whole ranges

DIRECTORY: Final = b"\0"  # after a head's key: that list as it is laid out for probes
_ALL_KEYS: Final = (b"", b"\xff")


class Held(msgspec.Struct, frozen=True, gc=False):
    item: Any
    size_bytes: int


class Fill:
    """Open while something is read from disk in order to be kept. It learns what changes meanwhile."""

    __slots__ = ("_open", "changed_heads", "is_void")

    def __init__(self, open_fills: set[Fill]) -> None:
        self._open = open_fills
        self.changed_heads: set[bytes] = set()
        self.is_void = False  # anything may have changed

    def __enter__(self) -> Fill:
        self._open.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._open.discard(self)


class ItemCache:
    """Items by their keys on disk. A hit in `recent` takes no lock and no bookkeeping.

    Room is made among the aged items, and one that is used becomes recent again. When none is left, all age.
    The lock is held for one batch's keys, or for one pass over the cache when a range is deleted.
    """

    def __init__(self, bytes_max: int) -> None:
        self.bytes_max, self.size_bytes = bytes_max, 0
        self.recent: dict[bytes, Held] = {}
        self._aged: dict[bytes, Held] = {}
        self._lock = threading.Lock()
        self._fills: set[Fill] = set()
        self.watchers: list[Watcher] = []

    def get(self, key: bytes) -> Held | None:
        held = self.recent.get(key)
        if held is None and key in self._aged:
            with self._lock:
                if (held := self._aged.pop(key, None)) is not None:
                    self.recent[key] = held
        return held

    def fill(self) -> Fill:
        return Fill(self._fills)

    def add(self, items: Iterable[tuple[bytes, Held]], fill: Fill | None = None) -> None:
        """Without the `fill` during which they were read, the caller must hold the store's lock."""
        with self._lock:
            for key, held in items:
                is_stale = fill is not None and (fill.is_void or key in fill.changed_heads)
                if is_stale or key in self.recent or key in self._aged:
                    continue
                if held.size_bytes <= self.bytes_max // 2:
                    self.size_bytes += held.size_bytes
                    if self.size_bytes > self.bytes_max:
                        self._make_room()
                    self.recent[key] = held

    def forget(self, batch: Batch) -> None:
        """Call it under the store's lock, once the batch is written."""
        heads, chunks = [], []
        for key in batch.values:
            if (space := key[:1]) == keys.HEAD:
                heads.append(key)
            elif space == keys.CHUNK:
                chunks.append(key)
        ranges = [each for each in batch.deleted_ranges if each[0][:1] in (keys.HEAD, keys.CHUNK)]
        if heads or chunks or ranges:
            self._forget(heads, chunks, ranges)

    def note_added(self, vertices: Iterable[range]) -> None:
        """Items of these new vertices came by another way than a batch. Nothing that is held is outdated."""
        ranges = [keys.vertex_range(keys.HEAD, ids.start, ids.stop) for ids in vertices]
        for fill in tuple(self._fills):
            fill.is_void = True
        for watcher in self.watchers:
            watcher([], ranges)

    def clear(self) -> None:
        self._forget([], [], [_ALL_KEYS])

    def _forget(self, heads: list[bytes], chunks: list[bytes], ranges: list[KeyRange]) -> None:
        doomed = [*(head + DIRECTORY for head in heads), *heads, *chunks]
        with self._lock:
            for fill in tuple(self._fills):
                fill.changed_heads.update(heads)
                fill.is_void |= bool(ranges)
            for items in (self.recent, self._aged):
                inside = [key for start, end in ranges for key in items if start <= key < end]
                for key in doomed + inside:
                    if (held := items.pop(key, None)) is not None:
                        self.size_bytes -= held.size_bytes
        for watcher in self.watchers:
            watcher(heads, ranges)

    def _make_room(self) -> None:
        while self.size_bytes > self.bytes_max:
            if not self._aged:
                self._aged, self.recent = self.recent, {}
            # The last to have become recent goes first: what is used often did so early.
            self.size_bytes -= self._aged.popitem()[1].size_bytes
