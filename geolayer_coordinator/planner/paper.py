"""The paper's overlap-centric placement (section 5, algorithms 1 and 2).

Patterns go down the layered graph from the top. In each cluster a pattern is copied whole to every group
that reads it, if its SLO needs that or its replication gain is not negative. The others are split into
overlap regions, each of which is copied likewise or goes to the one group that heats it most.
Last, each DC pre-caches its hottest subgraph.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geolayer.cluster.layers import Group, LayeredGraph
from geolayer_coordinator.planner.costs import Costs
from geolayer_coordinator.planner.heat import HeatModel, steady_heat
from geolayer_coordinator.planner.patterns import number_rows, overlap_hashes, pattern_hashes
from geolayer_coordinator.planner.problem import Flags, Floats, Ints, Masks, Problem, bit
from geolayer_coordinator.planner.serving import transfer_ms
from geolayer_coordinator.planner.workers import Workers


def place_like_paper(costs: Costs, layers: LayeredGraph, workers: Workers) -> Masks:
    heat = HeatModel(costs.problem)
    placed = OverlapPlacement(costs, layers, heat).run()
    if costs.settings.predict:
        placed |= precache(heat, costs.settings.precache_quantile, workers)
    return placed & costs.problem.allowed


def sink(problem: Problem, layers: LayeredGraph) -> Ints:
    """Algorithm 1: for each read, the highest layer whose group around its origin meets its SLO.

    The test is the real latency from the origin to each DC of the group, with the whole pattern sent.
    """
    reads, topology = problem.reads, problem.topology
    size_bytes = reads.sum_by_request(problem.moved_bytes(reads))
    latency_ms = topology.rtt_ms[reads.origin] + transfer_ms(size_bytes[:, None], topology.mbps[reads.origin])
    too_far = (latency_ms > reads.slo_ms[:, None]) @ bit(np.arange(problem.dcs))
    highest = np.zeros(len(reads), np.int64)
    for layer in layers.layers[1:]:
        group_mask = np.zeros(problem.dcs, np.uint64)
        for group in layer.groups:
            group_mask[list(group)] = _mask(group)
        highest += (group_mask[reads.origin] & too_far) == 0
    return highest


def precache(heat: HeatModel, quantile: float, workers: Workers) -> Masks:
    """Each DC's high-heat subgraph, less the items that are written more often than their heat."""
    problem = heat.problem
    masks = np.zeros(len(problem.items), np.uint64)
    if quantile >= 1 or not len(masks):
        return masks
    writes = problem.writes.count_by_item(len(masks)) / problem.sample_count
    reads_by_dc = (problem.reads.at(dc).count_by_item(len(masks)) for dc in range(problem.dcs))
    tasks = ((heat.conductors(reads), heat.first_heat(reads), quantile) for reads in reads_by_dc)
    for dc, steady in enumerate(workers.map(steady_heat, tasks)):
        masks |= bit(dc) * (heat.hot_items(steady, quantile) & (steady[heat.vertex_of] > writes))
    return masks


@dataclass(frozen=True)
class _Share:
    """What a group of DCs must hold between them."""

    layer: int
    dcs: Group
    whole: Flags  # by read: patterns that are still in one piece
    loose: Flags  # by item: regions of decomposed patterns


@dataclass(frozen=True)
class OverlapPlacement:
    """Phases 1 and 2 of algorithm 2."""

    costs: Costs
    layers: LayeredGraph
    heat: HeatModel

    @property
    def problem(self) -> Problem:
        return self.costs.problem

    def run(self) -> Masks:
        problem, top = self.problem, len(self.layers.layers) - 1
        holders = problem.homes.copy()
        nothing = np.zeros(len(holders), np.bool_)
        shares = [_Share(top, tuple(range(problem.dcs)), self._read_more_than_written(), nothing)]
        while shares:
            share = shares.pop()
            if len(share.dcs) > 1:
                shares.extend(self._divide(share))
            else:
                whole = self._sunk(share.whole, share.dcs, 0)
                holders |= bit(share.dcs[0]) * (self._items_of(whole) | share.loose)
        return holders

    def gain_by_item(self, group: Group) -> tuple[Floats, Floats]:
        """For a copy in `group`: what it saves on one read, and what it costs. Both are 0 if it is home.

        As in the paper's gain, every item read from outside the group counts λ1.
        """
        items, costs = self.problem.items, self.costs
        away = (self.problem.homes & _mask(group)) == 0
        send_per_byte = costs.send_per_byte[:, list(group)].mean(axis=1)[items.home]
        saving = self.problem.read_bytes * send_per_byte + costs.settings.lambda_spread
        return saving * away, sum(costs.keeping(dc) for dc in group) / len(group) * away

    @cached_property
    def _pattern(self) -> Ints:
        return number_rows(pattern_hashes(self.problem.reads))[0]

    @cached_property
    def _highest_layer(self) -> Ints:
        return sink(self.problem, self.layers)

    def _read_more_than_written(self) -> Flags:
        reads = self.problem.reads
        writes = self.problem.writes.count_by_item(len(self.problem.items))
        mean_writes = reads.sum_by_request(writes[reads.items]) / np.maximum(np.diff(reads.starts), 1)
        return np.bincount(self._pattern, reads.count)[self._pattern] > mean_writes

    def _from(self, group: Group) -> Flags:
        return np.isin(self.problem.reads.origin, group)

    def _sunk(self, whole: Flags, group: Group, layer: int) -> Flags:
        """The group's reads among `whole`, and those whose SLO no higher layer meets."""
        return self._from(group) & (whole | (self._highest_layer <= layer))

    def _items_of(self, chosen: Flags) -> Flags:
        reads = self.problem.reads
        found = np.zeros(len(self.problem.items), np.bool_)
        found[reads.items[chosen[reads.row]]] = True
        return found

    def _divide(self, share: _Share) -> Iterator[_Share]:
        below = share.layer - 1
        cluster = [group for group in self.layers.layers[below].groups if group[0] in share.dcs]
        whole = self._sunk(share.whole, share.dcs, share.layer)
        if len(cluster) == 1:
            yield _Share(below, share.dcs, whole, share.loose)
            return
        gains = [self.gain_by_item(group) for group in cluster]
        copied = whole & (self._pattern_gains(whole, cluster, gains) >= 0)
        sinking = [self._sunk(copied, group, below) for group in cluster]
        loose = share.loose | self._items_of(whole & ~copied & (self._highest_layer > below))
        regions = self._allocate(loose, cluster, gains, [self._items_of(reads) for reads in sinking])
        for group, reads, items in zip(cluster, sinking, regions, strict=True):
            yield _Share(below, group, reads, items)

    def _pattern_gains(
        self, whole: Flags, cluster: list[Group], gains: list[tuple[Floats, Floats]]
    ) -> Floats:
        """For each read, the gain of copying its pattern to every group of the cluster that reads it."""
        reads, pattern = self.problem.reads, self._pattern
        total = np.zeros(len(reads))
        for group, (saving, cost) in zip(cluster, gains, strict=True):
            rows = np.flatnonzero(whole & self._from(group))
            own = reads.take(rows)
            sharers = np.bincount(pattern[rows])[pattern[rows]]  # the group pays once for a pattern
            gain = own.count * own.sum_by_request(saving[own.items])
            gain -= own.sum_by_request(cost[own.items]) / sharers
            total += np.bincount(pattern[rows], gain, len(reads))
        return total[pattern]

    def _allocate(
        self, loose: Flags, cluster: list[Group], gains: list[tuple[Floats, Floats]], held: list[Flags]
    ) -> list[Flags]:
        """Phase 2: for each group, the items of `loose` that it takes."""
        problem, items = self.problem, np.flatnonzero(loose)
        reads_by_group = [problem.reads.take(np.flatnonzero(self._from(group))) for group in cluster]
        counts = np.array([reads.count_by_item(len(loose)) for reads in reads_by_group])
        region, _ = number_rows(*(overlap_hashes(reads, len(loose))[items] for reads in reads_by_group))
        permitted = np.array([(problem.allowed[items] & _mask(group)) != 0 for group in cluster])
        wanted = (counts[:, items] > 0) & permitted
        gain = np.zeros(len(items))
        for index, (saving, cost) in enumerate(gains):
            gain += (counts[index] * saving - cost * ~held[index])[items] * wanted[index]
        taken = wanted & (np.bincount(region, gain)[region] >= 0)

        held = [own | ((problem.homes & _mask(g)) != 0) for own, g in zip(held, cluster, strict=True)]
        taken |= np.array([own[items] for own in held])  # a copy that is there anyway needs no contest
        if (contested := ~taken.any(axis=0)).any():
            bids = np.where(permitted, self._bids(items, region, counts, held), -1)
            taken[bids.argmax(axis=0), np.arange(len(items))] |= contested
        shares = np.zeros((len(cluster), len(loose)), np.bool_)
        shares[:, items] = taken
        return list(shares)

    def _bids(self, items: Ints, region: Ints, counts: Floats, held: list[Flags]) -> Floats:
        """[group, item]: the heat that reaches the item's region from what the group reads and holds.

        Where no group's heat arrives, their read counts decide.
        """
        model, all_counts = self.heat, counts.sum(axis=0)
        conductors = model.conductors(all_counts).within(model.first_heat(all_counts) > 0)
        heats = (
            conductors.spread(model.first_heat(own * mine)) for own, mine in zip(counts, held, strict=True)
        )
        bids = np.array([np.bincount(region, heat[model.vertex_of[items]])[region] for heat in heats])
        return np.where(bids.any(axis=0), bids, counts[:, items])


def _mask(group: Group) -> np.uint64:
    return np.uint64(sum(1 << dc for dc in group))
