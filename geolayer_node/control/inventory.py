"""Lists the items that this node is home to, for the planner."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Final

import numpy as np

from geolayer.cluster.control import InventoryPart, InventoryRequest
from geolayer.cluster.items import CLAIMS, RECORD, ROOT_KIND, is_edge_list, kind_of, root_of
from geolayer.cluster.topology import Topology
from geolayer_node.storage import keys, lists, records
from geolayer_node.storage.chunks import integers
from geolayer_node.storage.store import Store

ITEMS_PER_PART: Final = 50_000
_ITEMS_PER_STEP: Final = 4096


@dataclass
class _Gathered:
    vertices: list[int] = field(default_factory=list)
    size_bytes: list[int] = field(default_factory=list)
    allowed_masks: list[int] = field(default_factory=list)
    links: list[bytes] = field(default_factory=list)

    def to_part(self, facet: str) -> InventoryPart:
        return InventoryPart(
            facet,
            np.array(self.vertices, np.int64),
            np.array(self.size_bytes, np.int64),
            np.array(self.allowed_masks, np.uint64),
            np.array([len(each) // 8 for each in self.links], np.int64),
            integers(b"".join(self.links)),
        )


def inventory(store: Store, topology: Topology, request: InventoryRequest) -> Iterator[InventoryPart | None]:
    """Not from one instant, and sizes include entries that await collection: it only guides placement.

    None marks the end of a step, where the caller may rest.
    """
    everywhere = (1 << len(topology)) - 1
    mask_of = cache(lambda labels: request.policy.allowed_mask(topology, store.shard, labels))
    gathered: dict[str, _Gathered] = defaultdict(_Gathered)
    allowed = everywhere
    heads = store.disk.scan(*keys.vertex_range(keys.HEAD, root_of(store.shard), root_of(store.shard + 1)))
    for count, (key, value) in enumerate(heads, 1):
        if count % _ITEMS_PER_STEP == 0:
            yield None
        vertex, facet = keys.item_of_head(key)
        if facet == RECORD:  # which sorts before the vertex's lists
            if kind_of(vertex) == ROOT_KIND:
                continue
            allowed = 0 if records.is_deletion(value) else everywhere
            if allowed and request.policy.residency and (record := records.decode_version(value).record):
                allowed = mask_of(record.labels)
        if not allowed or facet[:1] == CLAIMS:
            continue
        part = gathered[facet]
        part.vertices.append(vertex)
        part.allowed_masks.append(allowed)
        size_bytes, links = (
            (len(value), b"") if facet == RECORD else _measure(store, vertex, facet, value, request)
        )
        part.size_bytes.append(len(key) + size_bytes)
        part.links.append(links)
        if len(part.vertices) >= ITEMS_PER_PART:
            yield gathered.pop(facet).to_part(facet)
    yield from (part.to_part(facet) for facet, part in gathered.items())


def _measure(
    store: Store, vertex: int, facet: str, value: bytes, request: InventoryRequest
) -> tuple[int, bytes]:
    """A list's size in bytes, and its first neighbours. A long one is sized from its first chunk."""
    head, size_bytes = lists.decode_head(value), len(value)
    neighbours = head.inline.keys
    if head.directory:
        some = store.lists([vertex], facet, records.LATEST_TS, limit=1).get(vertex, lists.NO_LIST)
        size_bytes, neighbours = some.size_bytes() * some.size * 8 // max(len(some.keys), 8), some.keys
    return size_bytes, neighbours[: request.links_per_list_max * 8] if is_edge_list(facet) else b""
