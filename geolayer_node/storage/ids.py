"""Hands out this shard's vertex and edge ids. None is ever used twice."""

from __future__ import annotations

from typing import Final

from geolayer.cluster.items import SEQUENCE_BITS, SHARD_SHIFT, root_of, vertex_id
from geolayer.errors import LimitExceeded
from geolayer_node.storage.store import Store

COUNTER_PREFIX: Final = "next_"


def reserve_vertex_ids(store: Store, kind: int, count: int) -> range:
    first = vertex_id(store.shard, kind, _advance(store, f"vertex/{kind}", count, 1 << SEQUENCE_BITS))
    return range(first, first + count)


def reserve_edge_ids(store: Store, count: int) -> range:
    """An edge's id tells only which DC made it, not where it is stored."""
    first = root_of(store.shard) + _advance(store, "edge", count, 1 << SHARD_SHIFT)
    return range(first, first + count)


def _advance(store: Store, counter: str, count: int, end: int) -> int:
    assert count >= 0
    with store.lock:
        first = store.meta(COUNTER_PREFIX + counter, int, 0)
        if first + count > end:
            raise LimitExceeded(f"one DC has ids for at most {end:,} of these. Home them in another DC.")
        store.save_meta(**{COUNTER_PREFIX + counter: first + count})
    return first
