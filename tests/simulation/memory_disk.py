"""A disk that loses what was not synced when its machine crashes."""


class MemoryDisk:
    def __init__(self, pairs=()):
        self._pairs, self._durable, self._unsynced = dict(pairs), dict(pairs), []

    def get(self, key):
        return self._pairs.get(key)

    def get_many(self, keys):
        return [self._pairs.get(key) for key in keys]

    get_run = get_many

    def scan(self, start, end):
        return iter(sorted(pair for pair in self._pairs.items() if start <= pair[0] < end))

    def scan_keys(self, start, end):
        return (key for key, _ in self.scan(start, end))

    def frozen(self):
        return dict(self._pairs)

    def purge(self, ranges):
        pass

    def tidy(self):
        pass

    def write(self, batch):
        self._unsynced.append(batch)
        _apply(batch, self._pairs)

    def sync(self):
        self._persist(len(self._unsynced))

    def crash(self, rng):
        """As with a write-ahead log, some prefix of the unsynced writes survives."""
        self._persist(rng.randint(0, len(self._unsynced)))
        self._pairs = dict(self._durable)

    def _persist(self, count):
        for batch in self._unsynced[:count]:
            _apply(batch, self._durable)
        self._unsynced = []


def _apply(batch, pairs):
    for start, end in batch.deleted_ranges:
        for key in [key for key in pairs if start <= key < end]:
            del pairs[key]
    for key, value in batch.values.items():
        if value is None:
            pairs.pop(key, None)
        else:
            pairs[key] = value
