"""The cluster's access log: decayed, bounded, and kept across restarts.

Its clock runs only while requests arrive. So a cluster that is idle over a weekend keeps its history and
its copies, and a history that nothing is added to gives the same plan at any later time.
"""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.control import Access
from geolayer.errors import StorageError
from geolayer.plumbing.packing import pack, unpack
from geolayer_coordinator.accesses import Accesses, Sample
from geolayer_coordinator.api import LogSummary
from geolayer_coordinator.frames import FrameFile

_log = logging.getLogger(__name__)

REQUESTS_MAX: Final = 200_000
TOUCHES_MAX: Final = 4_000_000  # 72 MB, and a few seconds of planning
SILENCE_S_MAX: Final = 60.0  # a longer one counts as this long
HALF_LIVES_KEPT: Final = 8
_OBSERVED_S_MIN: Final = 1.0
_SMALL_TOUCHES: Final = 200  # requests up to this size are sampled alike
_BATCHES_MAX: Final = 512  # then they are merged and the file is written anew


class _Batch(msgspec.Struct, frozen=True):
    accesses: Accesses
    clock_s: float
    last_unix_s: float | None


_EMPTY: Final = _Batch(Accesses.of(), 0.0, None)


class History:
    def __init__(
        self, path: Path, half_life_s: float, requests_max: int = REQUESTS_MAX, touches_max: int = TOUCHES_MAX
    ) -> None:
        self.half_life_s = half_life_s
        self._requests_max, self._touches_max = requests_max, touches_max
        self._file = FrameFile(path, "history", 1)
        self._lock = threading.Lock()
        self._random = np.random.default_rng(0)
        frames = self._file.read() if path.exists() else []
        self._batches = [unpack(frame, _Batch) for frame in frames] or [_EMPTY]
        self._compact()  # also removes a frame that a crash cut short

    def add(self, logged: Sequence[tuple[int, Access]]) -> None:
        """`logged` pairs each access with the DC that it was made at."""
        if not logged:
            return
        logged = sorted(logged, key=lambda pair: pair[1].unix_s)
        unix_s = [access.unix_s for _, access in logged]
        with self._lock:
            last = self._batches[-1]
            moments = np.maximum.accumulate([last.last_unix_s or unix_s[0], *unix_s])
            clock_s = last.clock_s + np.cumsum(np.minimum(np.diff(moments), SILENCE_S_MAX))
            batch = _Batch(Accesses.of(logged, clock_s.tolist()), float(clock_s[-1]), unix_s[-1])
            self._batches.append(batch)
            try:
                if len(self._batches) > _BATCHES_MAX or self._is_over_bounds():
                    self._compact()
                else:
                    self._file.append(pack(batch))
            except StorageError as error:
                _log.warning("the access log is not being saved", extra={"cause": str(error)})

    def clear(self) -> None:
        with self._lock:
            self._file.replace([])
            self._batches = [_EMPTY]

    def sample(self) -> Sample:
        with self._lock:
            accesses, clock_s = self._recent(), self._batches[-1].clock_s
        return Sample(accesses.weighted(self._decayed(accesses, clock_s)), self._observed_s(clock_s), clock_s)

    def summary(self) -> LogSummary:
        with self._lock:
            batches = list(self._batches)
        writes = sum(int(batch.accesses.is_write.sum()) for batch in batches)
        reads = sum(len(batch.accesses) for batch in batches) - writes
        return LogSummary(reads, writes, self._observed_s(batches[-1].clock_s) if reads + writes else 0.0)

    def _observed_s(self, clock_s: float) -> float:
        """The time so far, with each moment decayed as a request made then is."""
        mean_life_s = self.half_life_s / math.log(2)
        return max(mean_life_s * -math.expm1(-clock_s / mean_life_s), min(_OBSERVED_S_MIN, mean_life_s))

    def _decayed(self, accesses: Accesses, clock_s: float) -> NDArray[np.float64]:
        return accesses.weight * np.exp2((accesses.clock_s - clock_s) / self.half_life_s)

    def _recent(self) -> Accesses:
        accesses = Accesses.joined([batch.accesses for batch in self._batches])
        kept = accesses.clock_s >= self._batches[-1].clock_s - HALF_LIVES_KEPT * self.half_life_s
        return accesses if kept.all() else accesses.where(kept)

    def _is_over_bounds(self) -> bool:
        requests = sum(len(batch.accesses) for batch in self._batches)
        touches = sum(len(batch.accesses.vertices) for batch in self._batches)
        return requests > self._requests_max or touches > self._touches_max

    def _compact(self) -> None:
        last = self._batches[-1]
        self._batches = [_Batch(self._recent(), last.clock_s, last.last_unix_s)]
        if self._is_over_bounds():
            self._batches = [_Batch(self._thinned(self._batches[0]), last.clock_s, last.last_unix_s)]
        self._file.replace(map(pack, self._batches))

    def _thinned(self, batch: _Batch) -> Accesses:
        """Sample down to half the bounds. Each survivor stands for those that went.

        Old requests go first, and large ones, so that a few scans cannot crowd out all the small reads.
        """
        accesses = batch.accesses
        priority = self._decayed(accesses, batch.clock_s) / np.maximum(accesses.lengths / _SMALL_TOUCHES, 1)
        threshold = float(priority.min())
        while True:
            chance = np.minimum(priority / threshold, 1.0)
            if chance.sum() <= self._requests_max / 2 and chance @ accesses.lengths <= self._touches_max / 2:
                break
            threshold *= 1.2
        kept = self._random.random(len(accesses)) < chance
        return accesses.weighted(accesses.weight / chance).where(kept)
