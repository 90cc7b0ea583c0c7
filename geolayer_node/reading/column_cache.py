"""Keeps columns within a bound and in step with the store."""

from __future__ import annotations

import threading
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Final, Literal, TypeAlias

import numpy as np

from geolayer.cluster.items import RECORD
from geolayer_node.reading.column import Column, Fresh
from geolayer_node.storage import keys
from geolayer_node.storage.disk import KeyRange
from geolayer_node.storage.item_cache import Fill, ItemCache

Name: TypeAlias = tuple[Literal["key", "label", "facet"], str]
LABEL_BITS: Final[Name] = "label", ""  # the labels that have a bit; each other label has a column of its own

_EVICTED_SHARE: Final = 0.25  # at once, because the columns that lose pages are copied
_BACKLOG_KEYS_MAX: Final = 4096
_LABEL_BITS_MAX: Final = 63
_VERTICES_END: Final = 1 << 62


class ColumnCache:
    """Writers only queue what they changed, and never wait for the lock.

    That is held to read or add one batch of cells, and at worst for one copy of the columns.
    """

    def __init__(self, items: ItemCache, bytes_max: int) -> None:
        self.bytes_max = bytes_max
        self.tick = count(1).__next__
        self._lock = threading.Lock()
        self._columns: dict[Name, Column] = {}
        self._backlog: deque[tuple[list[bytes], list[KeyRange]]] = deque()
        self._backlog_keys = 0
        self._bit_by_label: dict[str, int] = {}
        items.watchers.append(self._note_changes)

    @contextmanager
    def column(self, name: Name) -> Iterator[Column | None]:
        with self._lock:
            self._catch_up()
            yield self._columns.get(name)

    def size_bytes(self) -> int:
        return sum(column.size_bytes() for column in list(self._columns.values()))

    def bit_of(self, label: str) -> int:
        """0 once all bits are taken by other labels."""
        if (bit := self._bit_by_label.get(label)) is not None:
            return bit
        with self._lock:
            if len(self._bit_by_label) < _LABEL_BITS_MAX:
                self._bit_by_label.setdefault(label, 1 << len(self._bit_by_label))
            return self._bit_by_label.get(label, 0)

    def companions(self, vertex: int) -> list[Name]:
        """The columns that are cheap to fill along with another, and will probably want this vertex."""
        with self._lock:
            return [
                name
                for name, column in self._columns.items()
                if not column.of_lists and column.is_numeric_and_lacks(vertex)
            ]

    def offer(self, name: Name, fresh: Fresh, fill: Fill, spare_from_tick: int) -> bool:
        """Keeps the cells if room can be made without evicting a page that was used since that tick.

        So a scan that is larger than the cache keeps its first part, and does not chase its own tail.
        """
        with self._lock:
            self._catch_up()
            column = self._columns.get(name) or Column(of_lists=name[0] == "facet")
            excess_bytes = self.size_bytes() + column.growth_bytes(fresh) - self.bytes_max
            if fill.is_void or (excess_bytes > 0 and not self._evict(excess_bytes, spare_from_tick)):
                return False
            self._columns[name] = column  # from here on, changes are queued
            column.put(fresh, self.tick())
            self._forget(list(fill.changed_heads), [(b"", b"\xff")] if fill.is_void else [], {name: column})
            return True

    def _note_changes(self, heads: list[bytes], ranges: list[KeyRange]) -> None:
        if not self._columns:
            return
        self._backlog.append((heads, ranges))
        self._backlog_keys += len(heads) + 1
        if (ranges or self._backlog_keys > _BACKLOG_KEYS_MAX) and self._lock.acquire(blocking=False):
            try:
                self._catch_up()
            finally:
                self._lock.release()

    def _catch_up(self) -> None:
        if not self._backlog:
            return
        heads, ranges, self._backlog_keys = [], [], 0
        for _ in range(len(self._backlog)):
            more_heads, more_ranges = self._backlog.popleft()
            heads += more_heads
            ranges += more_ranges
        self._forget(heads, ranges, self._columns)

    def _forget(self, heads: list[bytes], ranges: list[KeyRange], columns: dict[Name, Column]) -> None:
        by_facet = defaultdict(list)
        for key in set(heads):
            by_facet[key[9:].decode()].append(key[1:9])
        changed = {
            facet: np.frombuffer(b"".join(ids), ">i8").astype(np.int64) for facet, ids in by_facet.items()
        }
        for (_, text), column in columns.items():
            if RECORD in changed:  # a record also vouches for the lists that it does not name
                column.forget(changed[RECORD], only_absent_lists=column.of_lists)
            if column.of_lists and text in changed:
                column.forget(changed[text])
            for start, end in ranges:
                if start[:1] == end[:1] == keys.HEAD:
                    column.forget_range(keys.number_in(start), keys.number_in(end) + (len(end) > 9))
                elif start <= keys.HEAD < end:
                    column.forget_range(0, _VERTICES_END)

    def _evict(self, needed_bytes: int, spare_from_tick: int) -> bool:
        """Drops the pages that were used longest ago, unless those that may go are too few."""
        columns = list(self._columns.values())
        uses = [column.last_uses() for column in columns]
        if not any((each < spare_from_tick).any() for each in uses):
            return False
        used = np.concatenate(uses)
        order = np.argsort(used, kind="stable")[: np.count_nonzero(used < spare_from_tick)]
        freed_bytes = np.concatenate([column.page_bytes() for column in columns])[order].cumsum()
        if freed_bytes[-1] < needed_bytes:
            return False
        doomed = np.zeros(len(used), np.bool_)
        doomed[order[: freed_bytes.searchsorted(max(needed_bytes, self.bytes_max * _EVICTED_SHARE)) + 1]] = (
            True
        )
        ends = np.cumsum([len(each) for each in uses])
        for column, own in zip(columns, np.split(doomed, ends[:-1]), strict=True):
            column.evict(own)
        self._columns = {name: column for name, column in self._columns.items() if len(column.last_uses())}
        return True
