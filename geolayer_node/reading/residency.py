"""A placement's rules can name items that the policy bars from a DC. Those copies do not exist."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cache

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import (
    KIND_MASK,
    ROOT_KIND,
    SEQUENCE_BITS,
    SHARD_SHIFT,
    Ids,
    kind_of,
    kind_of_label,
)
from geolayer.cluster.policy import Policy
from geolayer.cluster.topology import Topology
from geolayer_node.reading.local_view import LocalView


def without_barred(
    masks: NDArray[np.uint64], vertices: Ids, policy: Policy, topology: Topology, view: LocalView, reader: int
) -> NDArray[np.uint64]:
    """The holders of items that the DC `reader` lacks, less those that a residency rule seems to bar.

    An id shows only a first label. But a rule is also what explains a copy that should be here and is not.
    """
    homes, kinds = vertices >> SHARD_SHIFT, vertices >> SEQUENCE_BITS & KIND_MASK
    is_withheld = (masks >> np.uint64(reader) & np.uint64(1) != 0) & ~np.isin(homes, view.lagging_homes())
    for rule in policy.residency:
        allowed = sum({1 << topology.index(dc) for dc in rule.stored_in or rule.homed_in})
        applies = np.isin(homes, [topology.index(dc) for dc in rule.homed_in]) & (kinds != ROOT_KIND)
        if rule.label != "*":
            applies &= (kinds == kind_of_label(rule.label)) | (is_withheld & (not allowed >> reader & 1))
        masks = np.where(applies, masks & np.uint64(allowed), masks)
    return masks


def barred_from(dc: int, policy: Policy, topology: Topology, view: LocalView) -> Callable[[int], bool]:
    """Tells whether a vertex's items may be barred from `dc`, by its record if that is here."""
    every_label = tuple(rule.label for rule in policy.residency)

    @cache
    def bars(home: int, labels: Collection[str]) -> bool:
        return not policy.allowed_mask(topology, home, labels) >> dc & 1

    def is_barred(vertex: int) -> bool:
        home = vertex >> SHARD_SHIFT
        if not bars(home, every_label) or kind_of(vertex) == ROOT_KIND:
            return False
        version = view.records([vertex], wait=False).get(vertex)
        return version is None or version.record is None or bars(home, version.record.labels)

    return is_barred
