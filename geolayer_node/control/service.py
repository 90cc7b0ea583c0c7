"""Answers the coordinator (geolayer/cluster/control.py)."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from geolayer.cluster import control
from geolayer.errors import InvalidInput
from geolayer.plumbing.call import Call
from geolayer.plumbing.rpc import Empty
from geolayer.plumbing.server import Server
from geolayer_node.control.inventory import inventory
from geolayer_node.reading.access_log import AccessLog
from geolayer_node.reading.columnar_graph import graph_at
from geolayer_node.reading.sources import Sources
from geolayer_node.replication.purging import Purging

T = TypeVar("T")


class ControlService:
    """`wan` says how this node's links are shaped."""

    def __init__(self, sources: Sources, access_log: AccessLog, wan: str) -> None:
        self._sources, self._access_log, self._wan = sources, access_log, wan
        self._purging = Purging(sources.shard.store, sources.tables, sources.copies, sources.streams.pacer)
        self._started_us = sources.shard.clock.wall_us()

    def serve(self, client_server: Server, peer_server: Server) -> None:
        sources, tables = self._sources, self._sources.tables
        peer_server.serve(control.STAGE, _command(tables.stage))
        peer_server.serve(control.ACTIVATE, _command(lambda request: tables.activate(request.epoch)))
        peer_server.serve(control.RETIRE, _command(lambda request: tables.retire(request.epoch)))
        peer_server.serve(control.PURGE, _command(lambda _: self._purging.purge()))
        peer_server.serve(control.DRAIN_LOG, lambda *_: control.AccessLog(self._access_log.drain()))
        peer_server.serve_stream(control.INVENTORY, lambda request, _: _inventory(sources, request))
        peer_server.serve(control.FIND_VERTEX, lambda request, call: _find_vertex(sources, request, call))
        for each in (peer_server, client_server):
            each.serve(control.NODE_STATE, lambda *_: self.node_state())
            each.serve(control.AWAIT_VISIBLE, lambda request, call: _await_visible(sources, request.ts, call))

    def node_state(self) -> control.NodeState:
        """Takes no data lock, since a node that is slow to answer is reported down."""
        sources, shard, tables = self._sources, self._sources.shard, self._sources.tables
        names, now_us = tables.topology.names, shard.clock.wall_us()
        return control.NodeState(
            dc=shard.dc,
            pid=os.getpid(),
            wan=self._wan,
            staged_epoch=tables.staged.epoch,
            copied_epoch=tables.copied_epoch(),
            active_epoch=tables.routes.epoch,
            retired_epoch=tables.retired_epoch,
            awaited_homes=[names[home] for home in tables.awaited_homes()],
            lag_ms_by_dc={
                names[home]: max(now_us - (sources.streams.watermark_ts(home) or self._started_us), 0) / 1000
                for home in sources.peers
            },
            vertices_by_label=sources.census.vertices_by_label(),
            undecided_transactions=len(shard.commits.participant.prepared),
            replication_bytes_received=sources.streams.bytes_received,
            wan_bytes=sources.peers.wan_bytes,
            policy=tables.policy,
            unreachable_dcs=[names[peer] for peer in sources.peers if not sources.peers.reachable(peer)],
            copied_bytes=sources.copies.copied_bytes,
            must_purge=bool(self._purging.due_homes()),
            refusal=shard.standing.refusal,
            protocol=control.PEER_PROTOCOL,
        )


def _command(act: Callable[[T], None]) -> Callable[[T, Call], Empty]:
    def handle(request: T, call: Call) -> Empty:
        act(request)
        return Empty()

    return handle


def _inventory(sources: Sources, request: control.InventoryRequest) -> Iterator[control.InventoryPart]:
    steps = inventory(sources.shard.store, sources.tables.topology, request)
    return filter(None, sources.streams.pacer.paced(steps))


def _await_visible(sources: Sources, ts: int, call: Call) -> Empty:
    def is_visible() -> bool:
        # A home that is only slow would pull snapshots back again once it caught up a little.
        homes = filter(sources.peers.reachable, sources.peers)
        return sources.streams.stable_ts() >= ts and all(
            sources.streams.watermark_ts(home) >= ts for home in homes
        )

    while not is_visible():
        call.budget.check()
        time.sleep(0.02)
    sources.census.refresh(sources.shard.log.bounds.end)
    return Empty()


def _find_vertex(sources: Sources, request: control.VertexKey, call: Call) -> control.FoundVertices:
    graph = graph_at(sources, sources.shard.snapshot_ts(), call.budget)
    if not request.label:
        ids = np.array(
            [each for each in request.values if isinstance(each, int) and abs(each) < 1 << 63], np.int64
        )
    elif (request.label, request.key) in graph.schema().unique_keys + graph.schema().indexes:
        ids = np.concatenate([np.empty(0, np.int64), *graph.seek(request.label, request.key, request.values)])
    else:
        raise InvalidInput(
            f"{request.key} of {request.label} has no index. Give an indexed property or an id."
        )
    pairs = zip(ids.tolist(), graph.records(ids), strict=True)
    return control.FoundVertices(
        [control.FoundVertex(v, each.labels, each.facets) for v, each in pairs if each]
    )
