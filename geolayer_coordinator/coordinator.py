"""The coordinator process: its parts, its calls and its background loops."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Final, Self

from geolayer.cluster.control import DESCRIBE_CLUSTER, ClusterDescription, Epoch
from geolayer.cluster.topology import Topology
from geolayer.errors import Error, InvalidInput, Unavailable
from geolayer.plumbing.call import Call
from geolayer.plumbing.rpc import Empty
from geolayer.plumbing.security import COORDINATOR_NAME, Security
from geolayer.plumbing.server import Server
from geolayer_coordinator import api
from geolayer_coordinator.catalog import Catalog
from geolayer_coordinator.collector import Collector
from geolayer_coordinator.dashboard.data import DashboardData
from geolayer_coordinator.dashboard.server import DashboardServer
from geolayer_coordinator.fleet import Fleet
from geolayer_coordinator.history import History
from geolayer_coordinator.rollout import Rollout
from geolayer_coordinator.steering import Steering

_log = logging.getLogger(__name__)

COLLECT_EVERY_S: Final = 2.0
_TUNER_TICK_S: Final = 0.5
_AFTER_FAILURE_S: Final = 2.0
_STOP_GRACE_S: Final = 1.0


class Coordinator:
    """Serves from its construction until `close`. Addresses default to the topology's."""

    def __init__(
        self,
        topology: Topology,
        folder: Path,
        *,
        listen: str = "",
        dashboard_listen: str = "",
        security_folder: Path | None = None,
        allow_insecure: bool = False,
    ) -> None:
        if not (listen := listen or topology.coordinator.address):
            raise InvalidInput("the topology gives no [coordinator] address. Add one, or pass --listen.")
        security = Security.load(security_folder, COORDINATOR_NAME)
        self._stopping = threading.Event()
        with ExitStack() as opened:
            # Ports come first, so that a taken one leaves no new folder behind.
            server = Server(listen, security, allow_insecure=allow_insecure)
            opened.callback(server.stop, 0)
            dashboard_listen = dashboard_listen or f"{listen.rpartition(':')[0]}:0"
            dashboard = DashboardServer(dashboard_listen, security, security_folder, allow_insecure)
            opened.callback(dashboard.server_close)
            self.address, self.dashboard_url = server.address, dashboard.url
            self._fleet = Fleet(topology, security.credentials)
            opened.callback(self._fleet.close)
            self._catalog = Catalog(folder, topology)
            opened.callback(self._catalog.close)
            self._assemble(folder)
            self._serve(server)
            dashboard.start(DashboardData(self.overview, self._catalog, self._fleet, self._collector))
            opened.callback(dashboard.shutdown)
            self._start_loops(opened)
            opened.callback(server.stop, _STOP_GRACE_S)
            self._opened = opened.pop_all()
        _log.info("serving", extra={"address": self.address, "dashboard": self.dashboard_url})

    def overview(self) -> api.Overview:
        state, traffic, nodes = self._catalog.state, self._collector.traffic, self._fleet.states
        return api.Overview(
            pid=os.getpid(),
            dashboard=self.dashboard_url,
            epoch=state.plan.epoch,
            choice=state.choice,
            routing=state.plan.routing,
            rollout=self._rollout.describe(),
            tuner=self._steering.tuner_outcome if state.configuration.tune_every_s else "off",
            configuration=state.configuration,
            log=self._collector.history.summary(),
            assessment=self._steering.assessment,
            traffic=traffic.recent(),
            traffic_by_dc={name: traffic.recent(dc) for dc, name in enumerate(nodes)},
            nodes=nodes,
            plans=list(state.plans),
        )

    def close(self) -> None:
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _assemble(self, folder: Path) -> None:
        configuration = self._catalog.state.configuration
        history = History(folder / "history", configuration.half_life_s)
        self._collector = Collector(self._fleet, history, configuration.collecting)
        self._rollout = Rollout(self._catalog, self._fleet)
        self._steering = Steering(self._catalog, self._fleet, self._collector, self._rollout)

    def _serve(self, server: Server) -> None:
        server.serve(DESCRIBE_CLUSTER, self._describe)
        server.serve(api.OVERVIEW, lambda _request, _call: self.overview())
        server.serve(api.READ_PLAN, lambda _request, _call: self._catalog.state.plan)
        server.serve(api.REBALANCE, lambda request, call: self._steering.rebalance(request, call.budget))
        server.serve(api.CONFIGURE, lambda request, call: self._steering.configure(request, call.budget))
        server.serve(api.AWAIT_EPOCH, self._await_epoch)
        server.serve(api.RESTAGE, self._restage)
        server.serve_stream(api.EXPORT_TRACE, self._export_trace)
        server.start()

    def _describe(self, _request: Empty, _call: Call) -> ClusterDescription:
        topology, policy = self._catalog.topology, self._catalog.state.plan.policy
        return ClusterDescription(topology.without_bolt().to_toml(), policy, topology.to_toml())

    def _await_epoch(self, request: Epoch, call: Call) -> api.Served:
        return self._rollout.await_epoch(request.epoch, call.budget)

    def _restage(self, _request: Empty, call: Call) -> Empty:
        self._rollout.await_epoch(self._steering.restage(call.budget), call.budget)
        return Empty()

    def _export_trace(self, _request: Empty, _call: Call) -> Iterator[api.TracePart]:
        state = self._catalog.state
        self._collector.collect()
        sample = self._collector.history.sample()
        parts, down = self._fleet.inventories(state.plan.policy)
        if down:
            raise Unavailable(f"the trace would lack the items of {', '.join(down)}. Start them.", dcs=down)
        yield from map(api.TracePart, parts)
        topology_toml = self._catalog.topology.without_bolt().to_toml()
        yield api.TracePart(None, sample, topology_toml, state.settings_for(state.choice))

    def _start_loops(self, opened: ExitStack) -> None:
        loops = (
            (self._rollout.advance, 0.0),
            (self._collector.collect, COLLECT_EVERY_S),
            (self._steering.tune_if_due, _TUNER_TICK_S),
        )
        for task, pause_s in loops:
            # They may be abandoned, since all that they do is safe to cut short.
            thread = threading.Thread(
                target=self._repeat, args=(task, pause_s), name=task.__name__, daemon=True
            )
            thread.start()
            opened.callback(thread.join, _STOP_GRACE_S)
        opened.callback(self._rollout.wake)
        opened.callback(self._stopping.set)

    def _repeat(self, task: Callable[[], None], pause_s: float) -> None:
        while not self._stopping.wait(pause_s):
            try:
                task()
            except Exception as error:
                if not self._stopping.is_set():
                    fields = {"task": task.__name__, "cause": str(error)}
                    _log.error("a task failed", extra=fields, exc_info=not isinstance(error, Error))
                self._stopping.wait(_AFTER_FAILURE_S)
