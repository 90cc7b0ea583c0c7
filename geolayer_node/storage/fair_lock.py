"""A lock that long work can take again and again without starving others."""

from __future__ import annotations

import threading
from typing import Any, Final

from geolayer.plumbing.rota import step_aside

_PATIENCE_S: Final = 0.002


class FairLock:
    """Re-entrant. A plain lock goes back to the thread that has just let go of it, nearly every time.

    Here a thread that has waited a while stands in the doorway, and newcomers queue behind it. Short waits
    skip that, since strict turns cost a switch of threads for each.
    """

    def __init__(self) -> None:
        self._lock: Any = threading.RLock()
        self._doorway = threading.Lock()

    def __enter__(self) -> None:
        must_queue = self._doorway.locked() and not self._lock._is_owned()
        if must_queue or not self._lock.acquire(True, _PATIENCE_S):
            step_aside()
            with self._doorway:
                self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()
