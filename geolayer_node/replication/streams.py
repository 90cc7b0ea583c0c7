"""Follows the other homes over gRPC, serves this one's feeds, and says how current the copies are."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import nullcontext
from typing import Final

from geolayer.errors import Error, Unavailable
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer.plumbing.rota import step_aside
from geolayer.plumbing.rpc import Stream
from geolayer.plumbing.server import Server
from geolayer_node.peers.peers import Peers
from geolayer_node.peers.watch import PULSE, SILENCE_S, pulses
from geolayer_node.replication.census import Census
from geolayer_node.replication.copies import Copies
from geolayer_node.replication.feeds import Feeds
from geolayer_node.replication.greetings import Greetings
from geolayer_node.replication.messages import FOLLOW, GREET, Follow, Update
from geolayer_node.replication.pacing import Pacer
from geolayer_node.replication.tables import Tables
from geolayer_node.shard.clock import US_PER_S
from geolayer_node.shard.shard import Shard

_log = logging.getLogger(__name__)

LAG_US_MAX: Final = int(SILENCE_S * US_PER_S)  # a home further behind no longer holds back snapshots
_RECONNECT_S: Final = 0.2


class Streams:
    def __init__(
        self, shard: Shard, peers: Peers, copies: Copies, tables: Tables, census: Census, pacer: Pacer
    ) -> None:
        self._log, self._clock, self._standing = shard.log, shard.clock, shard.standing
        self._participant = shard.commits.participant
        self._peers, self._copies, self._tables, self._census = peers, copies, tables, census
        self.pacer = pacer
        self._stopping = threading.Event()
        self._greetings = Greetings(shard, peers, copies)
        self._feeds = Feeds(shard, tables, census, pacer, self._stopping)
        self._advanced = threading.Condition()  # wakes readers that wait for a watermark
        self._open: dict[int, Stream[Update]] = {}
        self._outdated: set[int] = set()
        self._held: dict[int, bytes | None] = {}
        self._threads = [threading.Thread(target=self._follow, args=(home,), daemon=True) for home in peers]
        self._asked = {home: threading.Event() for home in peers}  # set once a greeting has ended, anyhow
        self._admitted = threading.Event()
        self.bytes_received = 0
        self._standing.hold()

    def serve(self, peer_server: Server) -> None:
        greetings = self._greetings
        peer_server.serve(GREET, lambda greeting, _: greetings.answer(greeting))
        peer_server.serve_stream(PULSE, lambda _, call: pulses(greetings.run, self._stopping, call))
        peer_server.serve_stream(FOLLOW, self._feed)

    def start(self) -> None:
        """Returns once each peer has said what it remembers of this node, or has had the time to."""
        started_s, watches = time.monotonic(), self._peers.watches
        for thread, watch in zip(self._threads, watches.values(), strict=True):
            thread.start()
            watch.start()
        for home, asked in self._asked.items():
            asked.wait(started_s + watches[home].handshake_s - time.monotonic())
        self._standing.admit()
        self._admitted.set()

    def stop(self) -> None:
        self._stopping.set()
        self._admitted.set()
        self._greetings.stop()
        self._feeds.wake()
        for home in self._peers:
            self._reconnect(home)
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
        self._feeds.announce(self.latest_commit_ts())

    def latest_commit_ts(self) -> int:
        """Of all homes, as far as this node has heard."""
        latest_ts = self._log.bounds.latest_ts
        for progress in self._copies.progress.values():
            if progress.latest_commit_ts > latest_ts:
                latest_ts = progress.latest_commit_ts
        return latest_ts

    def watermark_ts(self, home: int) -> int:
        return self._copies.progress[home].watermark_ts

    def stable_ts(self) -> int:
        """The latest time at which the copies of all healthy homes can be read without waiting."""
        oldest_ts = self._clock.wall_us() - LAG_US_MAX
        stable_ts = self._participant.watermark_ts(ignore_before_ts=oldest_ts)
        for home, progress in self._copies.progress.items():
            if oldest_ts < progress.watermark_ts < stable_ts and self._peers.reachable(home):
                stable_ts = progress.watermark_ts
        return stable_ts

    def stalled_ts(self) -> int:
        """The latest time before every transaction that is undecided at a home that can be reached."""
        own_ts = self._participant.watermark_ts()
        return min(
            [own_ts, *(self.watermark_ts(home) for home in self._peers if self._peers.reachable(home))]
        )

    def is_current(self, home: int) -> bool:
        """Whether its next watermark is worth waiting for. In a roll-out that stands behind the copies."""
        progress = self._copies.progress[home]
        return (
            self._peers.reachable(home)
            and progress.watermark_ts > self._clock.wall_us() - LAG_US_MAX
            and progress.copied_epoch >= self._tables.staged.epoch
        )

    def await_watermarks(self, homes: Collection[int], ts: int, patience_s: float, budget: Budget) -> None:
        def have_come() -> bool:
            return all(self.watermark_ts(home) >= ts for home in homes)

        if not have_come():
            step_aside()
            with self._advanced:
                self._advanced.wait_for(have_come, min(patience_s, budget.remaining_s()))

    def _reconnect(self, home: int) -> None:
        self._outdated.add(home)
        if stream := self._open.get(home):
            stream.cancel()

    def _feed(self, request: Follow, call: Call) -> Iterator[Update]:
        self._greetings.admit(request)
        self._admitted.wait()  # another peer may know more than this one
        return self._feeds.updates(request, call)

    def _follow(self, home: int) -> None:
        watch, reported = self._peers.watches[home], None
        while not self._stopping.is_set():
            self._outdated.discard(home)
            try:
                self._meet(home)
                for _ in self._receive(home):
                    reported = None
                raise Unavailable(f"{self._peers.names[home]} is stopping.")
            except Error as error:
                if home in self._outdated and watch.run:
                    continue
                watch.run = ""
                watch.lost(error)
                if type(error) is not reported and not self._stopping.is_set():
                    _log.warning(
                        "cannot follow a home", extra={"home": self._peers.names[home], "cause": str(error)}
                    )
                reported = type(error)
            except Exception:
                _log.exception("following a home failed unexpectedly")
            self._stopping.wait(_RECONNECT_S)

    def _meet(self, home: int) -> None:
        try:
            if not self._peers.watches[home].run:
                self._greetings.greet(home)
        finally:
            self._asked[home].set()

    def _receive(self, home: int) -> Iterator[None]:
        staged, watch = self._tables.staged, self._peers.watches[home]
        request = self._copies.request(home, staged.epoch, staged.policy, self._held.pop(home, None))
        stream = self._open[home] = watch.feed.stream(FOLLOW, request, None)
        if home in self._outdated or self._stopping.is_set():
            stream.cancel()
        for update in stream:
            if update.watermark_ts > self._clock.wall_us():
                self._clock.observe(update.watermark_ts)
            with self.pacer.turn() if update.pairs else nullcontext():
                self._copies.receive(home, update)
            watch.streamed()
            self._greetings.report_progress(home)
            self.bytes_received += stream.wire_bytes
            stream.wire_bytes = 0
            if update.statistics:
                self._census.hear(home, update.statistics)
            self.announce()
            with self._advanced:
                self._advanced.notify_all()
            yield
