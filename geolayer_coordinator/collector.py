"""Moves the nodes' access logs into the history."""

from __future__ import annotations

import threading

from geolayer_coordinator.fleet import Fleet
from geolayer_coordinator.history import History
from geolayer_coordinator.traffic import TrafficMeter


class Collector:
    def __init__(self, fleet: Fleet, history: History, collecting: bool) -> None:
        self.history, self.traffic = history, TrafficMeter()
        self._fleet, self._collecting = fleet, collecting
        self._lock = threading.RLock()

    def collect(self) -> None:
        """On return, every request that had ended at a DC that is up has been taken in."""
        with self._lock:
            logged = self._fleet.drain_logs()
            self.traffic.add(logged)
            if self._collecting:
                self.history.add(logged)

    def switch(self, collecting: bool, clear: bool) -> None:
        """Requests that have ended count as before the switch."""
        with self._lock:
            self.collect()
            self._collecting = collecting
            if clear:
                self.history.clear()
