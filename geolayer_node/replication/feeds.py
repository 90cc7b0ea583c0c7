"""Runs a home's feeds: when each follower is sent what."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cache
from typing import Final

from geolayer.plumbing.call import Call
from geolayer_node.replication.census import Census
from geolayer_node.replication.feed import Feed, Residency
from geolayer_node.replication.messages import Follow, Update
from geolayer_node.replication.pacing import Pacer
from geolayer_node.replication.tables import Tables
from geolayer_node.shard.shard import Shard

# Watermarks matter only after a commit somewhere. One commit gets one round of them. While commits keep
# coming they are sent ahead of the news, which saves a reader of its own write half a round trip.
BUSY_BEAT_S: Final = 0.1
IDLE_BEAT_S: Final = 1.0
BUSY_FOR_S: Final = 2.0


class Feeds:
    def __init__(
        self, shard: Shard, tables: Tables, census: Census, pacer: Pacer, stopping: threading.Event
    ) -> None:
        self._shard, self._tables, self._census, self._pacer = shard, tables, census, pacer
        self._stopping = stopping
        self._news = threading.Condition()  # wakes idle feeds
        self._announced_ts = 0
        self._announced_s = self._busy_until_s = -math.inf

    def announce(self, latest_commit_ts: int) -> None:
        """Of all homes, as far as this node has heard."""
        if latest_commit_ts <= self._announced_ts:
            return
        with self._news:
            now_s = time.monotonic()
            if now_s >= self._busy_until_s:
                self._news.notify_all()
            if now_s - self._announced_s < BUSY_FOR_S:
                self._busy_until_s = now_s + BUSY_FOR_S
            self._announced_ts, self._announced_s = max(self._announced_ts, latest_commit_ts), now_s

    def wake(self) -> None:
        with self._news:
            self._news.notify_all()

    def updates(self, request: Follow, call: Call) -> Iterator[Update]:
        shard = self._shard
        feed = Feed(shard.store, shard.log, request)
        sent, sent_s, sent_statistics = Update(0, 0, 0), -math.inf, None
        while not (self._stopping.is_set() or call.budget.cancelled):
            shard.standing.check()
            with self._pacer.turn() if feed.is_copying else nullcontext():
                watermark_ts = shard.commits.participant.watermark_ts()
                update = feed.next_update(watermark_ts, shard.log.bounds.end, self._residency(request))
            if sent_statistics is not self._census.own:
                update.statistics = sent_statistics = self._census.own
            if update.has_data or update.offset != sent.offset:
                shard.store.disk.sync()
            if update != sent or time.monotonic() - sent_s > IDLE_BEAT_S - BUSY_BEAT_S:
                sent, sent_s = (
                    Update(update.offset, update.watermark_ts, update.latest_commit_ts),
                    time.monotonic(),
                )
                yield update
            if not feed.is_behind:
                self._await_beat(sent.watermark_ts)

    def _await_beat(self, sent_watermark_ts: int) -> None:
        with self._news:
            is_busy = sent_watermark_ts < self._announced_ts or time.monotonic() < self._busy_until_s
            if not self._stopping.is_set():
                self._news.wait(BUSY_BEAT_S if is_busy else IDLE_BEAT_S)

    def _residency(self, request: Follow) -> Residency:
        staged, topology, home = self._tables.staged, self._tables.topology, self._shard.number
        policy = request.policy if request.epoch > staged.epoch else staged.policy
        if not policy.bars(self._shard.dc, topology.names[request.shard]):
            return None
        return cache(lambda labels: bool(policy.allowed_mask(topology, home, labels) >> request.shard & 1))
