"""What every item must hold at every time, had the committed transactions run one after another."""

from collections import defaultdict

from geolayer.cluster.items import RECORD


class Ledger:
    """A record is its properties or None, and a list is a set of (key, id)."""

    def __init__(self):
        self.ts, self._history = 0, defaultdict(list)

    def at(self, ts, vertex, facet):
        values = [value for since_ts, value in self._history[vertex, facet] if since_ts <= ts]
        return values[-1] if values else None if facet == RECORD else set()

    def latest(self, vertex, facet):
        return self.at(self.ts, vertex, facet)

    def put(self, vertex, properties):
        self._history[vertex, RECORD].append((self.ts, properties))

    def add(self, vertex, facet, *entries):
        self._history[vertex, facet].append((self.ts, self.latest(vertex, facet) | set(entries)))

    def remove(self, vertex, facet, *entries):
        self._history[vertex, facet].append((self.ts, self.latest(vertex, facet) - set(entries)))
