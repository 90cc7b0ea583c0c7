"""Whether this folder is the one that the cluster knows, and as recent. No network: callers bring the news.

An older copy of a folder is sound in itself. Only what others have heard from this DC gives it away.
"""

from __future__ import annotations

import logging
import threading
from typing import Final

import msgspec

from geolayer.errors import StorageError
from geolayer.plumbing.budget import Budget
from geolayer_node.shard.clock import Clock
from geolayer_node.shard.log import Log
from geolayer_node.storage.damage import RECOVERY
from geolayer_node.storage.store import Store

_log = logging.getLogger(__name__)

_POLL_S: Final = 0.1


class _Testimony(msgspec.Struct, frozen=True, array_like=True):
    told_ts: int
    log_offset: int
    is_of_another_store: bool


class Standing:
    """Its lock is held for at most one fsync."""

    def __init__(self, store: Store, log: Log, clock: Clock) -> None:
        self._store, self._log, self._clock = store, log, clock
        self._dcs, self._dc = store.identity.dcs, store.identity.dcs[store.shard]
        self._lock, self._admitted = threading.Lock(), threading.Event()
        self._admitted.set()
        # On disk, so that a restart while these peers are away does not make the folder look whole.
        self._against = store.meta("testimonies", dict[int, _Testimony], {})
        self._lost_transaction = ""
        self._followed = {peer: 0 for peer in range(len(self._dcs)) if peer != store.shard}
        self.refusal = self._explain()  # empty if nothing speaks against the folder

    def hear(self, peer: int, told_ts: int, log_offset: int, store_id: str = "") -> None:
        """Weigh what a peer remembers of this DC: a watermark, an offset in its log and its store's id."""
        heard = _Testimony(told_ts, log_offset, store_id not in ("", self._store.identity.store_id))
        with self._lock:
            before = self._against.get(peer)
            is_ahead = log_offset > self._log.bounds.end or not self._clock.may_have_told(told_ts)
            if is_ahead or heard.is_of_another_store:
                if before is None:
                    self._save(self._against | {peer: heard})
            elif before is None:
                self._followed[peer] = log_offset
            elif told_ts < before.told_ts or log_offset < before.log_offset or before.is_of_another_store:
                # The peer has been put back as well.
                self._save({other: each for other, each in self._against.items() if other != peer})
        self.check()

    def hear_of_transaction(self, begun_ts: int) -> None:
        """A home asks about a transaction of this gateway. Only the folder that saw it can say "aborted"."""
        if not self._clock.may_have_told(begun_ts):
            self._lost_transaction = self._older("another DC holds a later transaction of its")
            self.refusal = self._explain()
        self.check()

    def followed_offset(self) -> int:
        """Every other DC has said that it has the log up to here."""
        return min(self._followed.values(), default=self._log.bounds.end)

    def hold(self) -> None:
        """Commits wait from now until `admit`, while the peers are asked."""
        self._admitted.clear()

    def admit(self) -> None:
        self._admitted.set()

    def is_sound(self) -> bool:
        return self._admitted.is_set() and not self.refusal

    def await_admitted(self, budget: Budget) -> None:
        while not (self._admitted.is_set() or self.refusal or self._admitted.wait(_POLL_S)):
            budget.check()
        self.check()

    def check(self) -> None:
        if self.refusal:
            raise StorageError(self.refusal)

    def check_bookmark(self, ts: int) -> None:
        """With no peers, clients are the only witnesses. They are not trusted to stop the node."""
        if not self._followed and ts <= self._clock.now() and not self._clock.may_have_told(ts):
            raise StorageError(
                f"this session has seen writes that {self._dc} lacks: it runs on an older copy of its data "
                "folder, or was restored from a backup. Start it on its newest folder, or connect again "
                "without the bookmark to go on from the older data."
            )

    def _save(self, against: dict[int, _Testimony]) -> None:
        self._against = against
        self.refusal = self._explain()
        if self.refusal:
            _log.error("refusing to serve", extra={"cause": self.refusal})
        self._store.save_meta(testimonies=against)

    def _explain(self) -> str:
        if any(each.is_of_another_store for each in self._against.values()):
            return (
                f"{self._dc} runs on another data folder than the one that the cluster knows, so its data is "
                "missing. Start it on its own folder, or restore the whole cluster from a backup."
            )
        if self._against:
            return self._older(f"{self._dcs[min(self._against)]} has heard from a later one")
        return self._lost_transaction

    def _older(self, evidence: str) -> str:
        return (
            f"{self._dc} runs on an older copy of its data folder ({evidence}). "
            f"It may lack acknowledged writes, so it does not serve. {RECOVERY}"
        )
