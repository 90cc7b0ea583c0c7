"""Answers the coordinator (geolayer/control.py)."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from geolayer import control
from geolayer.errors import InvalidInput
from geolayer.rpc import Empty
from geolayer.server import Call
from geolayer_node.inventory import inventory

if TYPE_CHECKING:
    from geolayer_node.node import Node

T = TypeVar("T")


def serve(node: Node) -> None:
    server, tables = node.peer_server, node.tables
    server.serve(control.STAGE, _command(tables.stage))
    server.serve(control.ACTIVATE, _command(lambda request: tables.activate(request.epoch)))
    server.serve(control.RETIRE, _command(lambda request: tables.retire(request.epoch)))
    server.serve(control.DRAIN_LOG, lambda *_: control.AccessLog(node.access_log.drain()))
    server.serve_stream(control.INVENTORY, lambda request, _: inventory(node.store, node.topology, request))
    server.serve(control.FIND_VERTEX, lambda request, call: _find_vertex(node, request, call))
    for each in (server, node.client_server):
        each.serve(control.NODE_STATE, lambda *_: node_state(node))
        each.serve(control.AWAIT_VISIBLE, lambda request, call: _await_visible(node, request.ts, call))


def node_state(node: Node) -> control.NodeState:
    tables, names, now_us = node.tables, node.topology.names, node.clock.wall_us()
    return control.NodeState(
        dc=node.dc,
        pid=os.getpid(),
        wan=node.settings.wan,
        staged_epoch=tables.staged.epoch,
        copied_epoch=tables.copied_epoch(),
        active_epoch=tables.routes.epoch,
        retired_epoch=tables.retired_epoch,
        awaited_homes=[names[home] for home in tables.awaited_homes()],
        lag_ms_by_dc={
            names[home]: max(now_us - (node.streams.watermark_ts(home) or node.started_us), 0) / 1000
            for home in node.peers
        },
        vertices_by_label=node.census.vertices_by_label(),
        undecided_transactions=len(node.commits.participant.prepared),
        replication_bytes_received=node.streams.bytes_received,
        wan_bytes=node.peers.wan_bytes,
        policy=node.policy,
    )


def _command(act: Callable[[T], None]) -> Callable[[T, Call], Empty]:
    def handle(request: T, call: Call) -> Empty:
        act(request)
        return Empty()

    return handle


def _await_visible(node: Node, ts: int, call: Call) -> Empty:
    def is_visible() -> bool:
        # A home that is only slow would pull snapshots back again once it caught up a little.
        homes = filter(node.peers.reachable, node.peers)
        return node.streams.stable_ts() >= ts and all(node.streams.watermark_ts(home) >= ts for home in homes)

    while not is_visible():
        call.budget.check()
        time.sleep(0.02)
    node.census.refresh(node.log.bounds.end)
    return Empty()


def _find_vertex(node: Node, request: control.VertexKey, call: Call) -> control.FoundVertices:
    graph = node.graph(node.snapshot_ts(), call.budget)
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
