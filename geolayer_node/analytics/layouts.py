"""Layouts: which DC computes each vertex. None puts a vertex where its residency rules forbid it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from geolayer.analysis import Forecast
from geolayer.layers import LayeredGraph
from geolayer_node.analytics.census import has_dc
from geolayer_node.analytics.forecast import Forecaster
from geolayer_node.analytics.paper_layout import hashed_among, paper_layout
from geolayer_node.analytics.partition import Floats, Sites

NEED_HOLDERS: Final = ("paper", "random")
TIME_SLACK: Final = 0.05  # `auto` gives up this much of the best time for fewer bytes


@dataclass(frozen=True)
class Layout:
    site_of: Sites
    forecast: Forecast
    alternatives: list[Forecast] = field(default_factory=list)  # fastest first


def choose_layout(name: str, forecaster: Forecaster, layers: LayeredGraph) -> Layout:
    census = forecaster.census
    match name:
        case "auto":
            return _Gatherer(forecaster).best(_neighbourhoods(forecaster))
        case "central":
            return _Gatherer(forecaster).best([(dc,) for dc in range(census.dc_count)], fewest_sites=True)
        case "paper":
            site_of = paper_layout(forecaster, layers)
        case "random":
            site_of = hashed_among(census.holders & census.allowed, census.homes, census.dc_count)
        case "ragraph-plus" | "graph-h":
            site_of = np.where(has_dc(census.allowed, census.proposed), census.proposed, census.homes)
        case _:
            site_of = census.homes
    return Layout(site_of, forecaster.forecast(census.shares(site_of)))


def _neighbourhoods(forecaster: Forecaster) -> set[tuple[int, ...]]:
    """Each DC with its k nearest, for every k. A superstep waits for the slowest link among the sites."""
    nearest = np.argsort(forecaster.trip_s, axis=1, kind="stable").tolist()
    return {tuple(sorted(order[:count])) for order in nearest for count in range(1, len(order) + 1)}


class _Gatherer:
    """Gathers the graph at a set of DCs. Vertices of one home and residency move as one group."""

    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster, census = forecaster, forecaster.census
        masks = np.unique(census.allowed)
        codes = np.searchsorted(masks, census.allowed) * census.dc_count + census.homes
        sizes = np.bincount(codes)
        groups = np.flatnonzero(sizes)
        self._group_of = np.searchsorted(groups, codes)
        self._homes = groups % census.dc_count
        self._share_of_home = sizes[groups] / census.vertices[self._homes]
        unheld_bytes = census.shipment_bytes[:, None] * (1 - census.copied_share)
        move_s = (forecaster.trip_s + unheld_bytes / forecaster.bytes_per_s)[self._homes]
        allowed = has_dc(masks[groups // census.dc_count, None], np.arange(census.dc_count, dtype=np.int8))
        self._move_s = np.where(allowed, move_s, np.inf)

    def best(self, choices: Iterable[tuple[int, ...]], fewest_sites: bool = False) -> Layout:
        distinct = {sites.tobytes(): sites for sites in map(self._sites_of_groups, sorted(choices))}
        options = [(self._forecaster.forecast(self._shares(sites)), sites) for sites in distinct.values()]
        options.sort(key=lambda option: option[0].seconds)
        if fewest_sites:
            fewest = min(len(forecast.sites) for forecast, _ in options)
            options = [option for option in options if len(option[0].sites) == fewest]
        fast = [option for option in options if option[0].seconds <= options[0][0].seconds * (1 + TIME_SLACK)]
        chosen, sites = min(fast, key=lambda option: option[0].wan_bytes)
        return Layout(sites[self._group_of], chosen, [other for other, _ in options if other is not chosen])

    def _sites_of_groups(self, dcs: tuple[int, ...]) -> Sites:
        """A group goes to the DC that it reaches first, and stays at home if it may go to none."""
        move_s = self._move_s[:, dcs]
        reachable = np.isfinite(move_s.min(axis=1))
        return np.where(reachable, np.array(dcs)[move_s.argmin(axis=1)], self._homes).astype(np.int8)

    def _shares(self, sites: Sites) -> Floats:
        shares = np.zeros_like(self._forecaster.trip_s)
        np.add.at(shares, (self._homes, sites), self._share_of_home)
        return np.minimum(shares, 1)
