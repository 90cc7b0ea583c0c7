"""Made-up inventories and accesses."""

import numpy as np

from geolayer.cluster.control import Access, InventoryPart, Touched
from geolayer.cluster.items import kind_of_label, vertex_id

EVERYWHERE = 2**64 - 1


def ids(values):
    return np.array(list(values), np.int64)


def user(shard, sequence):
    return vertex_id(shard, kind_of_label("User"), sequence)


def access(
    *steps, op="read", unix_s=1000.0, weight=1.0, slo_ms=0.0, elapsed_ms=1.0, wan_rounds=0, part_bytes=0
):
    """Each step is a facet and its vertices."""
    touched = [
        Touched(step, facet, ids(vertices), part_bytes) for step, (facet, vertices) in enumerate(steps)
    ]
    return Access(op, touched, weight, slo_ms, elapsed_ms, wan_rounds, unix_s)


def part(facet, vertices, size_bytes=100, allowed=EVERYWHERE, targets=()):
    return InventoryPart(
        facet,
        ids(vertices),
        np.full(len(vertices), size_bytes),
        np.full(len(vertices), allowed, np.uint64),
        ids(map(len, targets)),
        ids(target for each in targets for target in each),
    )
