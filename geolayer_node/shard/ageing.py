"""Says what is old by how long this node has run, which no clock, here or elsewhere, can hurry."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Final

from geolayer.plumbing.packing import pack
from geolayer_node.storage import keys
from geolayer_node.storage.store import Store

_SAMPLES: Final = 64  # so things are kept up to a 64th longer than they must be


class Ageing:
    """Follows a number that grows, such as the time or the log's end, and knows what it was `age_us` ago.

    Time for which the node was down does not count, so it errs towards keeping.
    """

    def __init__(self, store: Store, name: str, age_us: int, steady_us: Callable[[], int]) -> None:
        self._store, self._name, self._age_us, self._steady_us = store, f"ages/{name}", age_us, steady_us
        now_us, saved = steady_us(), store.meta(self._name, list[tuple[int, int]], [])
        self._samples = deque((value, now_us - age_us) for value, age_us in saved)
        self.old = 0  # the number had reached this at least `age_us` before the last call of `note`

    def note(self, value: int) -> int:
        """Takes the number as it is now, and returns `old`."""
        now_us, samples = self._steady_us(), self._samples
        if not samples or now_us - samples[-1][1] >= self._age_us // _SAMPLES:
            samples.append((value, now_us))
        while samples and now_us - samples[0][1] >= self._age_us:
            self.old = samples.popleft()[0]
        batch = self._store.batch()  # needs no sync: if it is lost, everything is only younger
        batch.put(keys.meta(self._name), pack([(each, now_us - at_us) for each, at_us in samples]))
        self._store.disk.write(batch)
        return self.old
