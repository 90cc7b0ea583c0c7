"""One home's clock, log and commits, and the times that follow from them."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Final

from geolayer.plumbing.rota import step_aside
from geolayer_node.peers.peers import Peers
from geolayer_node.shard.clock import US_PER_S, Clock
from geolayer_node.shard.commits import Commits
from geolayer_node.shard.forgetting import Forgetting
from geolayer_node.shard.log import Log
from geolayer_node.shard.standing import Standing
from geolayer_node.storage.store import Store

_CLOCK_WAIT_S_MAX: Final = 5.0


class Shard:
    def __init__(
        self,
        store: Store,
        peers: Peers,
        check_space: Callable[[], None],
        *,
        log_bytes: int,
        history_s: float,
        clock_skew_ms: float,
    ) -> None:
        self.store, self.number, self.dc = store, store.shard, store.identity.dcs[store.shard]
        self._clock_skew_us, self.history_s = int(clock_skew_ms * 1000), history_s
        self.check_space = check_space  # raises StorageError if the disk is nearly full
        self.log = Log(store, log_bytes)
        self.clock = Clock(store)
        self.standing = Standing(store, self.log, self.clock)
        self.commits = Commits(store, self.log, self.clock, self.standing, peers, check_space)
        self._forgetting = Forgetting(
            store, self.log, self.clock, self.commits.participant.receipts, int(history_s * US_PER_S)
        )

    def snapshot_ts(self) -> int:
        """A time no earlier than any commit that has been acknowledged, anywhere."""
        return max(self.clock.now(), self.clock.wall_us() + self._clock_skew_us)

    def oldest_readable_ts(self) -> int:
        return self._forgetting.horizon_ts

    def await_wall_clock(self, ts: int) -> None:
        if (ahead_us := ts - self.clock.wall_us()) > 0:
            step_aside()
            time.sleep(min(ahead_us / US_PER_S, _CLOCK_WAIT_S_MAX))

    def forget_the_old(self) -> None:
        """Call every so often: drops old versions, the log's tail and expired receipts."""
        self._forgetting.forget(self.standing.followed_offset())
        self.store.disk.tidy()
