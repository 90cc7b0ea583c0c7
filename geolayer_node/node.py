"""Puts one DC's parts together, and starts and stops them."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Final

from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput, StorageError
from geolayer.plumbing.server import Server
from geolayer_node import analytics
from geolayer_node.api.service import GraphService
from geolayer_node.bolt.door import Door
from geolayer_node.bolt.server import BoltServer
from geolayer_node.control.service import ControlService
from geolayer_node.loading.exporting import serve_exports
from geolayer_node.loading.service import SWEEP_PERIOD_S, Loads
from geolayer_node.peers.peers import Peers
from geolayer_node.reading import service as fetch_service
from geolayer_node.reading.access_log import AccessLog
from geolayer_node.reading.sources import Sources
from geolayer_node.replication.replication import Replication
from geolayer_node.sessions.metrics import Metrics
from geolayer_node.sessions.open_transactions import EXPIRE_PERIOD_S
from geolayer_node.sessions.options import Allowances
from geolayer_node.sessions.sessions import Sessions
from geolayer_node.settings import Settings
from geolayer_node.shard.shard import Shard
from geolayer_node.storage.rocks import ROCKS_FOLDER, Rocks
from geolayer_node.storage.store import Store
from geolayer_node.transactions.builds import DRIVE_PERIOD_S, Builds
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.id_pool import IdPool
from geolayer_node.upkeep import backup, verification
from geolayer_wan.probes import serve_probes

_log = logging.getLogger(__name__)

REQUEST_BYTES_MAX: Final = 64 << 20


class Node:
    """The floors are built from the bottom up, and each is handed only those below it."""

    def __init__(self, topology: Topology, dc: str, folder: Path, settings: Settings) -> None:
        self.dc, self.folder, self.settings = dc, folder, settings
        self.stopping = threading.Event()
        self.failure: StorageError | None = None
        self._tasks: list[threading.Thread] = []
        number = topology.index(dc)
        self._bind(topology, number)  # first, so that a taken port leaves no data folder behind

        self.disk = Rocks(folder / ROCKS_FOLDER, self._fail)
        self.store = Store(self.disk, topology.names, number, settings.cache_bytes // 2)
        self.peers = Peers(topology, number, settings.security.credentials, settings.relay)
        self.shard = Shard(
            self.store,
            self.peers,
            self._check_space,
            log_bytes=settings.log_bytes,
            history_s=settings.history_s,
            clock_skew_ms=settings.clock_skew_ms,
        )
        self.shard.commits.on_failure = self._fail
        self.replication = Replication(self.shard, self.peers, topology)
        self.sources = Sources(self.shard, self.peers, self.replication, settings.cache_bytes // 2)
        self.gateway = Gateway(self.sources, IdPool(self.store, self.peers), AccessLog())
        self.builds = Builds(self.gateway)
        self.control = ControlService(self.sources, self.gateway.access_log, settings.wan)
        self.metrics = Metrics(self.control.node_state)
        allowances = Allowances(
            settings.query_memory_bytes, settings.slow_query_ms, settings.history_s, settings.import_folder
        )
        self.sessions = Sessions(self.gateway, self.builds, allowances, self.metrics)
        self.loads = Loads(self.gateway, folder / "loading", self.disk.free_bytes, settings.free_bytes_min)

    def start(self) -> None:
        shard, census = self.shard, self.replication.census
        self._open_doors()
        shard.await_wall_clock(shard.clock.now())
        census.refresh(shard.log.bounds.end)
        self._every(0.5, shard.commits.recover)
        self._every(1.0, lambda: census.refresh(shard.log.bounds.end))
        self._every(min(10.0, self.settings.history_s), shard.forget_the_old)
        self._every(DRIVE_PERIOD_S, self.builds.drive)
        self._every(EXPIRE_PERIOD_S, self.sessions.open_transactions.expire)
        self._every(10.0, lambda: self.sources.bulk.pack_missed_pages(self._has_room_to_spare))
        self._every(SWEEP_PERIOD_S, self.loads.sweep)
        self.peer_server.start()
        self.replication.streams.start()
        admission, tables = self.client_server.admission, self.replication.tables
        door = Door(
            self.sessions, admission, self.settings.security, tables, shard.number, self.peers.reachable
        )
        self.bolt_server.start(door)  # first, so that a healthy node serves both
        self.client_server.start()

    def stop(self, grace_s: float = 2.0) -> None:
        """Calls in progress get `grace_s` to finish."""
        self.bolt_server.stop(grace_s)
        self.client_server.stop(grace_s)
        self.stopping.set()
        self.builds.stop()
        self.replication.streams.stop()
        self.peer_server.stop(grace_s)
        for task in self._tasks:
            task.join()
        self.peers.close()
        with self.store.lock:
            self.disk.close()

    def _every(self, period_s: float, task: Callable[[], None]) -> None:
        def repeat() -> None:
            while not self.stopping.wait(period_s):
                try:
                    task()
                except Exception:
                    _log.exception("a background task failed; it will run again")

        self._tasks.append(threading.Thread(target=repeat, daemon=True))
        self._tasks[-1].start()

    def _open_doors(self) -> None:
        clients, peers, settings = self.client_server, self.peer_server, self.settings
        for part in (self.shard.commits, self.gateway.ids, self.builds, self.replication.streams):
            part.serve(peers)
        fetch_service.serve(peers, self.sources)
        GraphService(self.sessions, self.replication.tables, self.shard.number).serve(clients)
        self.control.serve(clients, peers)
        self.loads.serve(clients, peers)
        serve_exports(clients, self.sources)
        analytics.serve(clients, peers, self.gateway)
        backup.serve(clients, self.sources)
        verification.serve(clients, peers, self.sources)
        by_name = {remote.dc: remote for remote in self.peers.values()}
        serve_probes(
            clients, peers, by_name, settings.security.credentials, settings.relay, settings.wan_control
        )

    def _bind(self, topology: Topology, number: int) -> None:
        settings, own = self.settings, topology.dcs[number]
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
        self.bolt_server = BoltServer(
            settings.bolt_listen or own.bolt_address,
            settings.security,
            allow_insecure=settings.allow_insecure,
        )

    def _check_space(self) -> None:
        if (free_bytes := self.disk.free_bytes()) < self.settings.free_bytes_min:
            raise StorageError(
                f"the disk of {self.dc} is nearly full ({free_bytes >> 20} MiB free), so it takes no writes. "
                "Free some space."
            )

    def _has_room_to_spare(self) -> bool:
        return not self.stopping.is_set() and self.disk.free_bytes() > 2 * self.settings.free_bytes_min

    def _fail(self, error: StorageError) -> None:
        """What is on disk is now unknown. Stopping lets recovery decide, and lets peers use other copies."""
        self.failure = self.failure or error
        self.stopping.set()
