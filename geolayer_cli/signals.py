"""How a command that serves in the foreground learns that it should stop."""

from __future__ import annotations

import signal
import threading
import time
from typing import Final

_POLL_S: Final = 0.1


def set_on_signals(stopping: threading.Event) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())


def await_set(stopping: threading.Event) -> None:
    """The kernel may give a signal to any thread, and that does not wake this one to run the handler."""
    while not stopping.is_set():
        time.sleep(_POLL_S)
