"""Ids for new vertices and edges, reserved in blocks so that few creations wait for a disk or a peer."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final

import msgspec

from geolayer.plumbing.budget import Budget
from geolayer.plumbing.rpc import Method
from geolayer.plumbing.server import Server
from geolayer_node.peers.peers import Peers, WanUsage
from geolayer_node.storage.ids import reserve_edge_ids, reserve_vertex_ids
from geolayer_node.storage.store import Store

VERTEX_BLOCK: Final = 256  # ids left in a block are skipped after a restart
EDGE_BLOCK: Final = 4096


class _Kind(msgspec.Struct, frozen=True):
    kind: int


_RESERVE_BLOCK: Final = Method("ReserveVertexBlock", _Kind, int)


class IdPool:
    """Needs no lock: taking from a range's iterator is atomic, and a block lost to a race is only a gap."""

    def __init__(self, store: Store, peers: Peers) -> None:
        self._store, self._peers = store, peers
        self._vertices: dict[tuple[int, int], Iterator[int]] = {}
        self._edges: Iterator[int] = iter(())

    def serve(self, peer_server: Server) -> None:
        peer_server.serve(_RESERVE_BLOCK, lambda request, _: self._reserve_here(request.kind))

    def next_vertex(self, shard: int, kind: int, budget: Budget, usage: WanUsage) -> int:
        while (vertex := next(self._vertices.get((shard, kind), iter(())), None)) is None:
            first = self._reserve(shard, kind, budget, usage)
            self._vertices[shard, kind] = iter(range(first, first + VERTEX_BLOCK))
        return vertex

    def next_edge(self) -> int:
        while (edge := next(self._edges, None)) is None:
            self._edges = iter(reserve_edge_ids(self._store, EDGE_BLOCK))
        return edge

    def _reserve(self, shard: int, kind: int, budget: Budget, usage: WanUsage) -> int:
        if shard == self._store.shard:
            return self._reserve_here(kind)
        while True:
            self._peers.await_reachable([shard], budget)
            if replies := self._peers.ask_all(_RESERVE_BLOCK, {shard: _Kind(kind)}, budget, usage):
                return replies[shard]

    def _reserve_here(self, kind: int) -> int:
        return reserve_vertex_ids(self._store, kind, VERTEX_BLOCK).start
