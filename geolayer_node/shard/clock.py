"""A hybrid logical clock: microseconds since 1970, nudged forward so that it never repeats or goes back."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import Final

from geolayer_node.storage.store import Store

_log = logging.getLogger(__name__)

US_PER_S: Final = 1_000_000
LEASE_US: Final = US_PER_S
AHEAD_US_MAX: Final = 2 * US_PER_S  # beyond this, some machine's clock is wrong or has been set back


def system_us() -> int:
    return time.time_ns() // 1000


class Clock:
    """Every time that it has told or seen is below a ceiling on disk, where it resumes after a crash.

    So "nothing more will commit here at or before t" stays true even if the system's clock is set back.
    """

    def __init__(self, store: Store, system_us: Callable[[], int] = system_us) -> None:
        self._store, self._system_us = store, system_us
        self._ceiling_ts = self._last_ts = store.meta("clock_ceiling_ts", int, 0)
        self._lead = 0, 0  # a time that was far ahead, and the system's time when it was met

    def wall_us(self) -> int:
        """The system's time. If timestamps have run far ahead of that, theirs, slowed until it catches up.

        Time that kept moving is what lets waits end, bookmarks stay valid and history expire.
        """
        now_us, (lead_ts, met_us) = self._system_us(), self._lead
        return max(now_us, lead_ts + (now_us - met_us) * 9 // 10) if lead_ts else now_us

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
            if (ahead_us := self._last_ts - self.wall_us()) > AHEAD_US_MAX:
                _log.warning(
                    "timestamps are ahead of this machine's clock", extra={"ahead_s": ahead_us / US_PER_S}
                )
                self._lead = self._last_ts, self._system_us()
            return self._last_ts
