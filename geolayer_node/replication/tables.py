"""This node's placement and routing tables, and its part in a roll-out (geolayer/cluster/control.py)."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable

from geolayer.cluster.control import Plan, RoutingMode
from geolayer.cluster.layers import LayeredGraph
from geolayer.cluster.placement import ItemSet
from geolayer.cluster.policy import Policy
from geolayer.cluster.topology import Topology, parse_topology
from geolayer.errors import InvalidInput
from geolayer_node.replication.copies import Copies
from geolayer_node.storage.store import Store


@dataclasses.dataclass(frozen=True)
class Routes:
    """An activated plan, decoded. It is replaced whole, so that a reader never sees half of one."""

    epoch: int
    mode: RoutingMode
    topology: Topology
    layers: LayeredGraph
    copies_by_dc: list[ItemSet]


class Tables:
    def __init__(self, store: Store, topology: Topology, copies: Copies) -> None:
        self._store, self._copies = store, copies
        self._started_topology = topology
        self._changing = threading.Lock()
        self.staged = store.meta("staged_plan", Plan, Plan())
        self.routes = self._decode(store.meta("active_plan", Plan, Plan()))
        self.retired_epoch = store.meta("retired_epoch", int, 0)
        # Of the last change to the residency rules.
        self.residency_epoch = store.meta("residency_epoch", int, self.staged.epoch)
        self.on_wanted_change: Callable[[], None] = lambda: None

    @property
    def topology(self) -> Topology:
        return self.routes.topology

    @property
    def policy(self) -> Policy:
        return self.staged.policy

    def stage(self, plan: Plan) -> None:
        with self._changing:
            if plan.epoch <= self.staged.epoch:
                return
            is_same = plan.policy.residency == self.policy.residency
            residency_epoch = self.residency_epoch if is_same else plan.epoch
            items = self._decode(plan).copies_by_dc[self._store.shard]
            self._copies.widen(items, staged_plan=plan, residency_epoch=residency_epoch)
            self.residency_epoch, self.staged = residency_epoch, plan
            self.on_wanted_change()

    def activate(self, epoch: int) -> None:
        with self._changing:
            if self._is_staged(epoch) and self.routes.epoch < epoch:
                self._store.save_meta(active_plan=self.staged)
                self.routes = self._decode(self.staged)

    def retire(self, epoch: int) -> None:
        self.activate(epoch)
        with self._changing:
            if not self._is_staged(epoch) or self.retired_epoch >= epoch:
                return
            kept = self.routes.copies_by_dc[self._store.shard]
            if kept.to_bytes() != self._copies.wanted.to_bytes():
                self._copies.narrow(kept, retired_epoch=epoch)
                self.on_wanted_change()
            else:
                self._store.save_meta(retired_epoch=epoch)
            self.retired_epoch = epoch

    def awaited_homes(self) -> list[int]:
        return [home for home, each in self._copies.progress.items() if each.copied_epoch < self.staged.epoch]

    def copied_epoch(self) -> int:
        return max(
            0, min([self.staged.epoch, *(each.copied_epoch for each in self._copies.progress.values())])
        )

    def _is_staged(self, epoch: int) -> bool:
        if epoch > self.staged.epoch:
            raise InvalidInput(f"epoch {epoch} has not been staged here; the latest is {self.staged.epoch}.")
        return epoch == self.staged.epoch

    def _decode(self, plan: Plan) -> Routes:
        topology = self._started_topology
        if plan.topology_toml:
            planned = parse_topology(plan.topology_toml)
            if planned.names != topology.names:
                raise InvalidInput(
                    "the plan is for other DCs. Start the coordinator and nodes with one topology."
                )
            topology = dataclasses.replace(topology, links=planned.links)  # addresses stay as started
        layers = LayeredGraph.from_bytes(plan.layers) if plan.layers else LayeredGraph.build(topology)
        copies_by_dc = [ItemSet.from_bytes(items) for items in plan.copies_by_dc or [b""] * len(topology)]
        return Routes(plan.epoch, plan.routing, topology, layers, copies_by_dc)
