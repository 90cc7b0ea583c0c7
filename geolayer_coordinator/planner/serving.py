"""Routes all the reads of a trace at once, as `geolayer.cluster.routing.route` routes one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geolayer.cluster.control import RoutingMode
from geolayer.cluster.layers import LayeredGraph
from geolayer.cluster.routing import random_holders
from geolayer.cluster.topology import Topology
from geolayer_coordinator.planner.problem import Flags, Floats, Ints, Masks, bit, has


@dataclass(frozen=True)
class Router:
    topology: Topology
    layers: LayeredGraph
    mode: RoutingMode
    seed: int = 0

    def route(self, origin: int, row: Ints, masks: Masks, size_bytes: Ints, slo_ms: Floats) -> Ints:
        """The server of each entry. None is local; `row` is its fetch, ascending, and indexes `slo_ms`."""
        if self.mode == "random":
            random = np.random.default_rng([self.seed, origin, len(row)])
            return random_holders(masks, origin, len(self.topology), random)
        cover = _Cover(self.topology, origin, row, masks, size_bytes, len(slo_ms))
        if self.mode == "set-cover":
            cover.extend(np.ones((len(slo_ms), len(self.topology)), np.bool_))
        elif self.mode == "stepwise":
            for group in self.layers.widening_masks[origin]:
                inside = has(np.full(len(self.topology), group, np.uint64), cover.dcs)
                cover.extend(np.tile(inside, (len(slo_ms), 1)), slo_ms)
        cover.extend(cover.smallest_radius())
        return cover.servers()


def transfer_ms(size_bytes: Floats | Ints, mbps: Floats | float) -> Floats:
    return size_bytes * 8 / mbps / 1e3


def nearest_rank(masks: Masks, dcs_by_rtt: Ints) -> Ints:
    """For each mask, the position of its first holder in `dcs_by_rtt`, or in each row of that."""
    rank = np.zeros((*dcs_by_rtt.shape[:-1], len(masks)), np.int8)
    for within in np.bitwise_or.accumulate(bit(dcs_by_rtt.T)):
        rank += (masks & within[..., None]) == 0
    return rank


class _Cover:
    """Greedy covers of many fetches in step. Columns are the DCs by rising RTT.

    Entries of one fetch with the same holders go to the same DC, so they are merged into one *lot*.
    """

    def __init__(
        self, topology: Topology, origin: int, row: Ints, masks: Masks, size_bytes: Ints, fetches: int
    ) -> None:
        self.dcs = np.argsort(topology.rtt_ms[origin], kind="stable")
        self._rtt_ms, self._mbps = topology.rtt_ms[origin, self.dcs], topology.mbps[origin, self.dcs]
        self._fetches = fetches
        self._row, self._masks, self._lot_of = _lots(row, masks, len(topology), fetches)
        self._items = np.bincount(self._lot_of)
        self._bytes = np.bincount(self._lot_of, size_bytes)
        self._server = np.full(len(self._row), -1)

    def servers(self) -> Ints:
        servers: Ints = self._server[self._lot_of]
        return servers

    def smallest_radius(self) -> Flags:
        missing = np.flatnonzero(self._server < 0)
        reach_ms = np.zeros(self._fetches)
        nearest_ms = self._rtt_ms[nearest_rank(self._masks[missing], self.dcs)]
        np.maximum.at(reach_ms, self._row[missing], nearest_ms)
        within: Flags = self._rtt_ms <= reach_ms[:, None]
        return within

    def extend(self, usable: Flags, slo_ms: Floats | None = None) -> None:
        """Serve what the DCs in `usable[fetch]` can deliver, within `slo_ms` if given."""
        lots = np.flatnonzero(self._server < 0)
        while len(lots):
            firsts = np.flatnonzero(np.diff(self._row[lots], prepend=-1))
            fetch, lengths = self._row[lots[firsts]], np.diff(firsts, append=len(lots))
            holds = (self._masks[lots, None] & bit(self.dcs)) != 0
            gains = np.add.reduceat(holds * self._items[lots, None], firsts) * usable[fetch]
            if slo_ms is not None:
                sent_bytes = np.add.reduceat(holds * self._bytes[lots, None], firsts)
                gains *= self._rtt_ms + transfer_ms(sent_bytes, self._mbps) <= slo_ms[fetch, None]
            best = np.repeat(gains.argmax(axis=1), lengths)
            going = np.repeat(gains.any(axis=1), lengths)
            served = going & holds[np.arange(len(lots)), best]
            self._server[lots[served]] = self.dcs[best[served]]
            lots = lots[going & ~served]


def _lots(row: Ints, masks: Masks, dcs: int, fetches: int) -> tuple[Ints, Masks, Ints]:
    """The distinct (row, mask) pairs in order of row, and the pair of each entry."""
    if dcs <= 16 and fetches << dcs <= 4 * len(row):  # long reads: counting beats sorting
        keys = row.astype(np.int64) << dcs | masks.astype(np.int64)
        present = np.bincount(keys) > 0
        pairs = np.flatnonzero(present)
        return pairs >> dcs, (pairs & (1 << dcs) - 1).astype(np.uint64), (np.cumsum(present) - 1)[keys]
    order = np.lexsort((masks, row))
    row, masks = row[order], masks[order]
    new = np.ones(len(row), np.bool_)
    new[1:] = (row[1:] != row[:-1]) | (masks[1:] != masks[:-1])
    lot_of = np.empty(len(row), np.int64)
    lot_of[order] = np.cumsum(new) - 1
    return row[new], masks[new], lot_of
