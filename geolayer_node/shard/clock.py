"""A hybrid logical clock: microseconds since 1970, nudged forward so that it never repeats or goes back."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from typing import Final

from geolayer.plumbing.packing import pack
from geolayer_node.storage import keys
from geolayer_node.storage.store import Store

_log = logging.getLogger(__name__)

US_PER_S: Final = 1_000_000
LEASE_US: Final = US_PER_S
AHEAD_US_MAX: Final = 2 * US_PER_S  # beyond this, some machine's clock is wrong or has been set back
_SILENCES_KEPT: Final = 32


def system_us() -> int:
    return time.time_ns() // 1000


def steady_us() -> int:
    """For lengths of time. Nobody can set it, and other nodes do not move it."""
    return time.monotonic_ns() // 1000


class Clock:
    """Every time that it has told or seen is below a ceiling on disk, where it resumes after a crash.

    So "nothing more will commit here at or before t" stays true even if the system's clock is set back.
    It needs no lock but its own two: one for a few instructions, and one for the fsync of a new ceiling.
    """

    def __init__(
        self,
        store: Store,
        system_us: Callable[[], int] = system_us,
        steady_us: Callable[[], int] = steady_us,
    ) -> None:
        self._store, self._system_us, self.steady_us = store, system_us, steady_us
        self._lock, self._lease_lock = threading.Lock(), threading.Lock()
        self._ceiling_ts = self._last_ts = self._opened_ts = store.meta("clock_ceiling_ts", int, 0)
        # Open intervals that it skipped, as when the node was down.
        self._silences = store.meta("clock_silences", list[tuple[int, int]], [])
        self._lead = 0, 0  # a time that was far ahead, and the steady time when it was met

    def wall_us(self) -> int:
        """The system's time. If timestamps have run far ahead of that, theirs, slowed until it catches up.

        Time that kept moving is what lets waits end and bookmarks stay valid. It follows the most forward
        clock in the cluster, so it must not be used to tell how old something is.
        """
        now_us, (lead_ts, met_us) = self._system_us(), self._lead
        return max(now_us, lead_ts + (self.steady_us() - met_us) * 9 // 10) if lead_ts else now_us

    def now(self) -> int:
        wall_us = self.wall_us()
        return self._advance(wall_us, 0, wall_us)

    def tick(self) -> int:
        """A time after all that it has told or seen."""
        wall_us = self.wall_us()
        return self._advance(wall_us, 1, wall_us)

    def observe(self, ts: int) -> None:
        if ts > self._last_ts or ts > self._ceiling_ts:
            self._advance(ts, 0, self.wall_us())

    def renew(self) -> None:
        """Call twice in each lease, so that no request has to wait for a new ceiling."""
        self.now()
        self._lease(LEASE_US * 3 // 4)

    def may_have_told(self, ts: int) -> bool:
        """False for a time that someone has from this DC proves that its folder has been put back."""
        return ts <= self._ceiling_ts and not any(start < ts < end for start, end in self._silences)

    def _advance(self, ts: int, step: int, wall_us: int) -> int:
        while True:
            with self._lock:
                ts = self._last_ts = max(ts, self._last_ts + step)
                if ts <= self._ceiling_ts:
                    break
            self._lease(0)
        if ts - wall_us > AHEAD_US_MAX and (ahead_us := ts - self.wall_us()) > AHEAD_US_MAX:
            _log.warning(
                "timestamps are ahead of this machine's clock", extra={"ahead_s": ahead_us / US_PER_S}
            )
            self._lead = ts, self.steady_us()
        return ts

    def _lease(self, left_us_min: int) -> None:
        with self._lease_lock:
            ts, ceiling_ts, silences = self._last_ts, self._ceiling_ts, self._silences
            if ceiling_ts - ts >= left_us_min:
                return
            batch = self._store.batch()
            batch.put(keys.meta("clock_ceiling_ts"), pack(ts + LEASE_US))
            if ceiling_ts and ts - ceiling_ts > (0 if ceiling_ts == self._opened_ts else 10 * LEASE_US):
                # A watermark may be one less than a time that was told.
                silences = [*silences, (ceiling_ts, ts - 1)]
                if len(silences) > _SILENCES_KEPT:
                    silences.remove(min(silences[:-1], key=lambda each: each[1] - each[0]))
                batch.put(keys.meta("clock_silences"), pack(silences))
            self._store.disk.write(batch)
            self._store.disk.sync()
            self._silences, self._ceiling_ts = silences, ts + LEASE_US
