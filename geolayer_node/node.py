"""Puts one DC's parts together, and starts and stops them."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Final, TypeVar

from geolayer.bookmarks import RECEIPTS_KEPT_S
from geolayer.budget import Budget
from geolayer.errors import InvalidInput, StorageError
from geolayer.layers import LayeredGraph
from geolayer.placement import ItemSet
from geolayer.policy import Policy
from geolayer.server import Server
from geolayer.topology import Topology
from geolayer_node import analytics, control_service, loading
from geolayer_node.access_log import AccessLog
from geolayer_node.api.service import GraphService
from geolayer_node.clock import US_PER_S, Clock
from geolayer_node.graph import Graph
from geolayer_node.metrics import Metrics
from geolayer_node.peers import Peers, WanUsage
from geolayer_node.reading import service as fetch_service
from geolayer_node.reading.columnar_graph import ColumnarGraph
from geolayer_node.reading.columns import Columns
from geolayer_node.reading.key_hints import KeyHints
from geolayer_node.reading.local_view import LocalView
from geolayer_node.reading.reader import Reader
from geolayer_node.reading.snapshot import Snapshot
from geolayer_node.replication.copies import Copies
from geolayer_node.replication.streams import Streams
from geolayer_node.settings import Settings
from geolayer_node.statistics import Census
from geolayer_node.storage import garbage
from geolayer_node.storage.log import Log
from geolayer_node.storage.rocks import ROCKS_FOLDER, Rocks
from geolayer_node.storage.store import Store
from geolayer_node.tables import Tables
from geolayer_node.transactions.commits import Commits
from geolayer_node.transactions.id_pool import IdPool
from geolayer_node.transactions.runner import Outcome, Runner
from geolayer_node.transactions.transaction import Transaction
from geolayer_node.upkeep import backup, verification
from geolayer_wan.probes import serve_probes

T = TypeVar("T")

_log = logging.getLogger(__name__)

REQUEST_BYTES_MAX: Final = 64 << 20
_CLOCK_WAIT_S_MAX: Final = 5.0


class Node:
    def __init__(self, topology: Topology, dc: str, folder: Path, settings: Settings) -> None:
        self.dc, self.shard, self.folder, self.settings = dc, topology.index(dc), folder, settings
        self.stopping = threading.Event()
        self.failure: StorageError | None = None
        self._tasks: list[threading.Thread] = []
        self._bind(topology)  # first, so that a taken port leaves no data folder behind

        self.disk = Rocks(folder / ROCKS_FOLDER, self._fail)
        self.store = store = Store(self.disk, topology.names, self.shard, settings.cache_bytes // 2)
        self.log = Log(store, settings.log_bytes)
        self.clock = Clock(store)
        self.started_us = self.clock.wall_us()
        self.peers = Peers(topology, self.shard, settings.security.credentials, settings.relay)
        self.commits = Commits(store, self.log, self.clock, self.peers, self._check_space)
        self.ids = IdPool(store, self.peers)
        self.copies = Copies(store)
        self.tables = Tables(store, topology, self.copies)
        self.census = Census(store)
        self.streams = Streams(
            store,
            self.log,
            self.clock,
            self.commits.participant,
            self.peers,
            self.copies,
            self.tables,
            self.census,
        )
        self.commits.on_commit, self.commits.on_failure = self.streams.announce, self._fail
        self.tables.on_wanted_change = self.streams.resubscribe
        self.columns = Columns(store, settings.cache_bytes // 2)
        self.key_hints = KeyHints(store)
        self.access_log = AccessLog()
        self.metrics = Metrics(lambda: control_service.node_state(self))

    @property
    def topology(self) -> Topology:
        return self.tables.topology

    @property
    def policy(self) -> Policy:
        return self.tables.staged.policy

    @property
    def layers(self) -> LayeredGraph:
        return self.tables.routes.layers

    @property
    def copies_by_dc(self) -> list[ItemSet]:
        return self.tables.routes.copies_by_dc

    def start(self) -> None:
        GraphService(self)
        for part in (self.commits, self.ids, self.streams):
            part.serve(self.peer_server)
        for service in (control_service, fetch_service, loading, analytics, backup, verification):
            service.serve(self)
        settings, by_name = self.settings, {remote.dc: remote for remote in self.peers.values()}
        serve_probes(
            self.client_server,
            self.peer_server,
            by_name,
            settings.security.credentials,
            settings.relay,
            settings.wan_control,
        )
        self.await_wall_clock(self.clock.now())
        self.census.refresh(self.log.bounds.end)
        self.every(0.5, self.commits.recover)
        self.every(1.0, lambda: self.census.refresh(self.log.bounds.end))
        self.every(min(10.0, settings.history_s), self._forget_the_old)
        self.peer_server.start()
        self.streams.start()
        self.client_server.start()

    def stop(self, grace_s: float = 2.0) -> None:
        """Calls in progress get `grace_s` to finish."""
        self.client_server.stop(grace_s)
        self.stopping.set()
        self.streams.stop()
        self.peer_server.stop(grace_s)
        for task in self._tasks:
            task.join()
        self.peers.close()
        with self.store.lock:
            self.disk.close()

    def every(self, period_s: float, task: Callable[[], None]) -> None:
        def repeat() -> None:
            while not self.stopping.wait(period_s):
                try:
                    task()
                except Exception:
                    _log.exception("a background task failed; it will run again")

        self._tasks.append(threading.Thread(target=repeat, daemon=True))
        self._tasks[-1].start()

    def snapshot_ts(self) -> int:
        """A time no earlier than any commit that has been acknowledged, anywhere."""
        return max(self.clock.now(), self.clock.wall_us() + int(self.settings.clock_skew_ms * 1000))

    def oldest_readable_ts(self) -> int:
        return self.clock.wall_us() - int(self.settings.history_s * US_PER_S)

    def await_wall_clock(self, ts: int) -> None:
        if (ahead_us := ts - self.clock.wall_us()) > 0:
            time.sleep(min(ahead_us / US_PER_S, _CLOCK_WAIT_S_MAX))

    def local_view(self, ts: int, budget: Budget) -> LocalView:
        return LocalView(self.store, self.copies, self.commits, Snapshot(ts, ts), budget)

    def graph(self, ts: int, budget: Budget) -> Graph:
        """The whole graph at `ts`, read without leaving a trace in the access log."""
        return ColumnarGraph(self, Reader(self, Snapshot(ts, ts), budget, WanUsage()), budget)

    def transact(self, work: Callable[[Transaction], T], budget: Budget) -> Outcome[T]:
        """`work` runs again after a conflict. What it writes does not count as workload for placement."""
        return Runner(self, work, budget).run()

    def _bind(self, topology: Topology) -> None:
        settings, own = self.settings, topology.dcs[self.shard]
        if unlisted := [dc.name for dc in topology.dcs if not (dc.address and dc.peer_address)]:
            raise InvalidInput(
                f"the topology gives no address and peer_address for {unlisted[0]}. "
                "Add them (docs/deployment.md), or use `geolayer up` for a local cluster."
            )
        self.client_server = Server(
            settings.listen or own.address,
            settings.security,
            calls_max=settings.client_calls_max,
            request_bytes_max=REQUEST_BYTES_MAX,
            allow_insecure=settings.allow_insecure,
        )
        self.peer_server = Server(
            settings.peer_listen or own.peer_address,
            settings.security,
            for_peers=True,
            # Every client call anywhere may be waiting here at once, and decisions must still get through.
            calls_max=(settings.client_calls_max + 16) * len(topology),
            allow_insecure=settings.allow_insecure,
        )

    def _check_space(self) -> None:
        if (free_bytes := self.disk.free_bytes()) < self.settings.free_bytes_min:
            raise StorageError(
                f"the disk of {self.dc} is nearly full ({free_bytes >> 20} MiB free), so it takes no writes. "
                "Free some space."
            )

    def _forget_the_old(self) -> None:
        garbage.collect(self.store, self.oldest_readable_ts())
        with self.store.lock:
            self.log.trim()
        has_more = True
        while has_more:
            with self.store.lock:
                has_more = self.commits.participant.expire_receipts(
                    self.clock.wall_us() - RECEIPTS_KEPT_S * US_PER_S
                )

    def _fail(self, error: StorageError) -> None:
        """What is on disk is now unknown. Stopping lets recovery decide, and lets peers use other copies."""
        self.failure = self.failure or error
        self.stopping.set()
