"""Drops old versions, the log's tail and receipts, each once it has been kept for as long as promised."""

from __future__ import annotations

from typing import Final

from geolayer.plumbing.bookmarks import RECEIPTS_KEPT_S
from geolayer_node.shard.ageing import Ageing
from geolayer_node.shard.clock import US_PER_S, Clock
from geolayer_node.shard.log import Log
from geolayer_node.shard.receipts import Receipts
from geolayer_node.storage import garbage
from geolayer_node.storage.store import Store

# A follower reports an offset before that is on its disk, and after power loss asks for a little again.
FOLLOWED_LOG_KEPT_US: Final = 5 * US_PER_S


class Forgetting:
    def __init__(self, store: Store, log: Log, clock: Clock, receipts: Receipts, history_us: int) -> None:
        self._store, self._log, self._clock, self._receipts = store, log, clock, receipts
        self._versions = Ageing(store, "history", history_us, clock.steady_us)
        self._requests = Ageing(store, "receipts", RECEIPTS_KEPT_S * US_PER_S, clock.steady_us)
        self._offsets = Ageing(store, "log", max(history_us, FOLLOWED_LOG_KEPT_US), clock.steady_us)

    @property
    def horizon_ts(self) -> int:
        return max(self._versions.old, self._store.horizon_ts)

    def forget(self, followed_offset: int) -> None:
        now_ts = self._clock.now()
        garbage.collect(self._store, self._versions.note(now_ts))
        self._receipts.expire(self._requests.note(now_ts))
        self._log.trim(min(followed_offset, self._offsets.note(followed_offset)))
