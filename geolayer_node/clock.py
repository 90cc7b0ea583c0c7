"""A hybrid logical clock: microseconds since 1970, nudged forward so that it never repeats or goes back."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Final

from geolayer_node.storage.store import Store

US_PER_S: Final = 1_000_000
LEASE_US: Final = US_PER_S


def wall_us() -> int:
    return time.time_ns() // 1000


class Clock:
    """Every time that it has told or seen is below a ceiling on disk, where it resumes after a crash.

    So "nothing more will commit here at or before t" stays true even if the wall clock is set back.
    """

    def __init__(self, store: Store, wall_us: Callable[[], int] = wall_us) -> None:
        self._store, self.wall_us = store, wall_us
        self._ceiling_ts = self._last_ts = store.meta("clock_ceiling_ts", int, 0)

    def now(self) -> int:
        return self.observe(self.wall_us())

    def tick(self) -> int:
        """A time after all that it has told or seen."""
        with self._store.lock:
            return self.observe(max(self.wall_us(), self._last_ts + 1))

    def observe(self, ts: int) -> int:
        with self._store.lock:
            if ts > self._ceiling_ts:
                self._store.save_meta(clock_ceiling_ts=ts + LEASE_US)
                self._ceiling_ts = ts + LEASE_US
            self._last_ts = max(self._last_ts, ts)
            return self._last_ts
