"""Runs the feeds and the followers over gRPC, and says how current the copies are."""

from __future__ import annotations

import logging
import threading
from collections.abc import Collection, Iterator
from typing import Final

from geolayer.errors import Error, StorageError
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer.plumbing.rpc import Stream
from geolayer.plumbing.server import Server
from geolayer_node.peers.peers import SILENCE_S, Peers
from geolayer_node.replication.census import Census
from geolayer_node.replication.copies import Copies, replaced_store_message
from geolayer_node.replication.feed import Feed, Residency
from geolayer_node.replication.messages import FOLLOW, Follow, Update
from geolayer_node.replication.tables import Tables
from geolayer_node.shard.clock import US_PER_S
from geolayer_node.shard.shard import Shard

_log = logging.getLogger(__name__)

# Watermarks matter only after a commit somewhere, so an idle cluster beats slowly.
BUSY_BEAT_S: Final = 0.1
IDLE_BEAT_S: Final = 1.0
BUSY_FOR_US: Final = 2 * US_PER_S
LAG_US_MAX: Final = int(SILENCE_S * US_PER_S)  # a home further behind no longer holds back snapshots
_RECONNECT_S: Final = 0.2


class Streams:
    def __init__(self, shard: Shard, peers: Peers, copies: Copies, tables: Tables, census: Census) -> None:
        self._store, self._log, self._clock = shard.store, shard.log, shard.clock
        self._participant = shard.commits.participant
        self._peers, self._copies, self._tables, self._census = peers, copies, tables, census
        self._stopping = threading.Event()
        self._news = threading.Condition()  # wakes idle feeds
        self._advanced = threading.Condition()  # wakes readers that wait for a watermark
        self._open: dict[int, Stream[Update]] = {}
        self._outdated: set[int] = set()
        self._held: dict[int, bytes | None] = {}
        self._threads = [threading.Thread(target=self._follow, args=(home,), daemon=True) for home in peers]
        self._announced_ts = 0
        self.bytes_received = 0
        self.is_replacement = False  # a peer knew this DC by another store

    def serve(self, peer_server: Server) -> None:
        peer_server.serve_stream(FOLLOW, self._feed)

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        for home in self._peers:
            self._reconnect(home)
        with self._news:
            self._news.notify_all()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()

    def resubscribe(self) -> None:
        """Reconnect, to ask for what is wanted now."""
        staged = self._tables.staged
        for home in self._peers:
            # Listing what is held takes long, so the old stream goes on meanwhile. Not under residency
            # rules: a copy that it brought after the listing would escape the new rules' eviction.
            self._held[home] = None if staged.policy.residency else self._copies.held(home, staged.epoch)
            self._reconnect(home)

    def announce(self) -> None:
        """Call when `latest_commit_ts` may have grown."""
        latest_ts = self.latest_commit_ts()
        was_idle = latest_ts - self._announced_ts > BUSY_FOR_US // 2
        self._announced_ts = latest_ts
        if was_idle:
            with self._news:
                self._news.notify_all()

    def latest_commit_ts(self) -> int:
        """Of all homes, as far as this node has heard."""
        return max(
            [self._log.bounds.latest_ts, *(each.latest_commit_ts for each in self._copies.progress.values())]
        )

    def watermark_ts(self, home: int) -> int:
        return self._copies.progress[home].watermark_ts

    def stable_ts(self) -> int:
        """The latest time at which the copies of all healthy homes can be read without waiting."""
        oldest_ts = self._clock.wall_us() - LAG_US_MAX
        with self._store.lock:
            stable_ts = self._participant.watermark_ts(ignore_before_ts=oldest_ts)
        for home, progress in self._copies.progress.items():
            if oldest_ts < progress.watermark_ts < stable_ts and self._peers.reachable(home):
                stable_ts = progress.watermark_ts
        return stable_ts

    def stalled_ts(self) -> int:
        """The latest time before every transaction that is undecided at a home that can be reached."""
        with self._store.lock:
            own_ts = self._participant.watermark_ts()
        return min(
            [own_ts, *(self.watermark_ts(home) for home in self._peers if self._peers.reachable(home))]
        )

    def is_current(self, home: int) -> bool:
        return self._peers.reachable(home) and self.watermark_ts(home) > self._clock.wall_us() - LAG_US_MAX

    def await_watermarks(self, homes: Collection[int], ts: int, patience_s: float, budget: Budget) -> None:
        with self._advanced:
            self._advanced.wait_for(
                lambda: all(self.watermark_ts(home) >= ts for home in homes),
                min(patience_s, budget.remaining_s()),
            )

    def _reconnect(self, home: int) -> None:
        self._outdated.add(home)
        if stream := self._open.get(home):
            stream.cancel()

    def _feed(self, request: Follow, call: Call) -> Iterator[Update]:
        if request.home_store_id not in ("", self._store.identity.store_id):
            self.is_replacement = True
            raise StorageError(replaced_store_message(self._peers.names[self._store.shard]))
        feed = Feed(self._store, self._log, request)
        sent_statistics = None
        while not (self._stopping.is_set() or call.budget.cancelled):
            with self._store.lock:
                watermark_ts, log_end = self._participant.watermark_ts(), self._log.bounds.end
            update = feed.next_update(watermark_ts, log_end, self._residency(request))
            if sent_statistics is not self._census.own:
                update.statistics = sent_statistics = self._census.own
            self._store.disk.sync()
            yield update
            if not feed.is_behind:
                with self._news:
                    is_busy = self._clock.wall_us() - self.latest_commit_ts() < BUSY_FOR_US
                    if not self._stopping.is_set():
                        self._news.wait(BUSY_BEAT_S if is_busy else IDLE_BEAT_S)

    def _residency(self, request: Follow) -> Residency:
        staged = self._tables.staged
        policy = request.policy if request.epoch > staged.epoch else staged.policy
        if not policy.residency:
            return None
        topology, home = self._tables.topology, self._store.shard
        return lambda labels: bool(policy.allowed_mask(topology, home, labels) >> request.shard & 1)

    def _follow(self, home: int) -> None:
        is_reported = False
        while not self._stopping.is_set():
            self._outdated.discard(home)
            try:
                for _ in self._receive(home):
                    is_reported = False
            except Error as error:
                if home in self._outdated:
                    continue
                self._peers.lost(home, error)
                if not is_reported:
                    _log.warning(
                        "cannot follow a home", extra={"home": self._peers.names[home], "cause": str(error)}
                    )
                is_reported = True
            except Exception:
                _log.exception("following a home failed unexpectedly")
            self._stopping.wait(_RECONNECT_S)

    def _receive(self, home: int) -> Iterator[None]:
        staged = self._tables.staged
        request = self._copies.request(home, staged.epoch, staged.policy, self._held.pop(home, None))
        stream = self._open[home] = self._peers[home].stream(FOLLOW, request, None)
        if home in self._outdated or self._stopping.is_set():
            stream.cancel()
        for update in stream:
            if update.watermark_ts > self._clock.wall_us():
                self._clock.observe(update.watermark_ts)
            self._copies.receive(home, update)
            self._peers.heard_from(home)
            self.bytes_received += stream.wire_bytes
            stream.wire_bytes = 0
            if update.statistics:
                self._census.hear(home, update.statistics)
            self.announce()
            with self._advanced:
                self._advanced.notify_all()
            yield
