"""What the driver knows of the graph when it chooses sites: the homes' surveys, put together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from geolayer_node.analytics.messages import Links
from geolayer_node.analytics.partition import Floats, Sites

Masks = NDArray[np.uint64]  # a bit for each DC


@dataclass(frozen=True)
class Host:
    """The machine of a DC's node. DCs of a local cluster share one."""

    machine: str
    cores: int
    spare_bytes: int  # of memory
    read_seconds: float  # that it took to read the DC's own part


@dataclass(frozen=True)
class Census:
    """The arrays have an entry for each vertex, and the sequences one for each DC."""

    homes: Sites
    allowed: Masks
    holders: Masks
    proposed: Sites
    links: Sequence[Links]
    hosts: Sequence[Host]

    @property
    def dc_count(self) -> int:
        return len(self.links)

    @cached_property
    def vertices(self) -> Floats:
        """For each home, how many it has."""
        return np.bincount(self.homes, minlength=self.dc_count).astype(np.float64)

    @cached_property
    def edges(self) -> Floats:
        """This and the next three are the fields of `Links`, indexed [home, DC]."""
        return np.array([links.edges for links in self.links], np.float64)

    @cached_property
    def neighbours(self) -> Floats:
        return np.array([links.neighbours for links in self.links], np.float64)

    @cached_property
    def origins(self) -> Floats:
        return np.array([links.origins for links in self.links], np.float64)

    @cached_property
    def copied_share(self) -> Floats:
        copied = np.array([links.copied_edges for links in self.links], np.float64)
        share: Floats = copied / np.maximum(self.edges.sum(axis=1, keepdims=True), 1)
        np.fill_diagonal(share, 0)
        return share

    @cached_property
    def shipment_bytes(self) -> Floats:
        return np.array([links.shipment_bytes for links in self.links], np.float64)

    def shares(self, site_of: Sites) -> Floats:
        """[home, site]: the share of the home's vertices that the site owns."""
        size = self.dc_count
        counts = np.bincount(self.homes.astype(np.intp) * size + site_of, minlength=size * size)
        return counts.reshape(size, size) / np.maximum(self.vertices, 1)[:, None]


def has_dc(masks: Masks, dcs: int | Sites) -> NDArray[np.bool_]:
    return (masks >> np.asarray(dcs).astype(np.uint64) & np.uint64(1)).astype(np.bool_)
