"""A bounded sample of what was read and written, until the coordinator collects it."""

from __future__ import annotations

import random
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Final, Literal

import msgspec

from geolayer.cluster.control import Access
from geolayer.cluster.items import RECORD
from geolayer_node.reading.trail import Touch, as_touched, compact, first_touches, size_in_ids
from geolayer_node.storage.changes import Change

LOG_IDS_MAX: Final = 2_000_000  # 16 MB
# Once the log is half full, larger reads are sampled by size. Then they cost little room and time.
LARGE_READ_IDS: Final = 50_000
# Requests are logged one by one up to this rate, and in a burst this long. Beyond that they are sampled.
LOGGED_PER_S: Final = 100
BURST_REQUESTS: Final = 2000
_REQUESTS_PER_HALVING: Final = 100  # logged beyond the burst


class _Noted(msgspec.Struct, gc=False):
    op: Literal["read", "write"]
    touches: list[Touch]
    size_ids: int
    weight: float
    slo_ms: float
    elapsed_ms: float
    wan_rounds: int
    unix_s: float


class AccessLog:
    """Each request is logged with a chance that is fixed beforehand, and weighs the inverse of that.

    When the log is full, it keeps a random half at double weight, and samples half as often from then on.
    """

    def __init__(self, ids_max: int = LOG_IDS_MAX, clock_s: Callable[[], float] = time.monotonic) -> None:
        self._ids_max, self._clock_s = ids_max, clock_s
        self._lock = threading.Lock()
        self._noted: list[_Noted] = []
        self._ids = 0
        self._weight = 1.0
        self._paid_until_s = 0.0  # when the requests logged so far would have come, at LOGGED_PER_S

    def draw(self) -> float:
        """The weight with which to log the next request, or 0 to leave it out."""
        now_s = self._clock_s()
        excess = (self._paid_until_s - now_s) * LOGGED_PER_S - BURST_REQUESTS
        weight = self._weight if excess <= 0 else max(self._weight, 2 ** (excess / _REQUESTS_PER_HALVING))
        if weight > 1 and random.random() * weight >= 1:
            return 0.0
        self._paid_until_s = max(self._paid_until_s, now_s) + 1 / LOGGED_PER_S
        return weight

    def note_read(
        self, touches: list[Touch], weight: float, slo_ms: float, elapsed_ms: float, rounds: int
    ) -> None:
        if (size := size_in_ids(touches)) > LARGE_READ_IDS and self._ids + size > self._ids_max // 2:
            if random.random() * size > LARGE_READ_IDS:
                return
            touches, weight = first_touches(touches), weight * size / LARGE_READ_IDS
            size = size_in_ids(touches)
        self._add(_Noted("read", touches, size, weight, slo_ms, elapsed_ms, rounds, time.time()))

    def note_write(self, changes: list[Change]) -> None:
        if weight := self.draw():
            by_facet = defaultdict(list)
            for change in changes:
                by_facet[change.facet].append(change)
            touches = [_written(facet, own) for facet, own in by_facet.items()]
            self._add(_Noted("write", touches, size_in_ids(touches), weight, 0, 0, 0, time.time()))

    def drain(self) -> list[Access]:
        with self._lock:
            noted, self._noted, self._ids, self._weight = self._noted, [], 0, 1.0
        return [
            Access(
                each.op,
                as_touched(firsts),
                each.weight,
                each.slo_ms,
                each.elapsed_ms,
                each.wan_rounds,
                each.unix_s,
            )
            for each in noted
            if (firsts := first_touches(each.touches))
        ]

    def _add(self, noted: _Noted) -> None:
        with self._lock:
            self._noted.append(noted)
            self._ids += noted.size_ids
            while self._ids > self._ids_max:
                self._noted = [each for each in self._noted if random.random() < 0.5]
                for each in self._noted:
                    each.weight *= 2
                self._ids = sum(each.size_ids for each in self._noted)
                self._weight *= 2


def _written(facet: str, changes: list[Change]) -> Touch:
    """A record travels whole, but of a list only the change does."""
    part_bytes = 0 if facet == RECORD else sum(change.size_bytes() for change in changes) // len(changes)
    return 0, facet, compact([change.vertex for change in changes]), part_bytes
