"""Layouts: which DC computes each vertex. None puts a vertex where its residency rules forbid it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.analysis import Forecast
from geolayer.cluster.layers import LayeredGraph
from geolayer.errors import LimitExceeded
from geolayer_node.analytics.census import Census, has_dc
from geolayer_node.analytics.forecast import Forecaster
from geolayer_node.analytics.paper_layout import hashed_among, paper_layout
from geolayer_node.analytics.partition import Floats, Sites

NEED_HOLDERS: Final = ("paper", "random")
TIME_SLACK: Final = 0.05  # `auto` gives up this much of the best time for fewer bytes


@dataclass(frozen=True)
class Layout:
    site_of: Sites
    reusing: list[tuple[int, int]]  # (site, home) where the site should read its copies
    forecast: Forecast
    alternatives: list[Forecast] = field(default_factory=list)  # fastest first


def choose_layout(name: str, forecaster: Forecaster, layers: LayeredGraph) -> Layout:
    layout = _layout(name, forecaster, layers)
    if short := forecaster.short_of_memory(forecaster.census.shares(layout.site_of)):
        raise LimitExceeded(
            f"under the layout {name}, the graph does not fit the free memory of {', '.join(short)}. "
            "Select fewer labels or edge types, use the layout auto, or give the nodes more."
        )
    return layout


def _layout(name: str, forecaster: Forecaster, layers: LayeredGraph) -> Layout:
    census = forecaster.census
    match name:
        case "auto":
            options = _gatherings(forecaster, _neighbourhoods(forecaster))
            if census.copied_share.any():  # reading copies can take longer than being sent the edges
                options += _gatherings(forecaster.without_copies(), _neighbourhoods(forecaster))
            return _best(options)
        case "central":
            options = _gatherings(forecaster, [(dc,) for dc in range(census.dc_count)])
            fewest = min(len(option.forecast.sites) for option in options)
            return _best([option for option in options if len(option.forecast.sites) == fewest])
        case "paper":
            site_of = paper_layout(forecaster, layers)
        case "random":
            site_of = hashed_among(census.holders & census.allowed, census.homes, census.dc_count)
        case "ragraph-plus" | "graph-h":
            site_of = np.where(has_dc(census.allowed, census.proposed), census.proposed, census.homes)
        case _:
            site_of = census.homes
    shares = census.shares(site_of)
    return Layout(site_of, _reusing(census, shares), forecaster.forecast(shares))


def _reusing(census: Census, shares: Floats) -> list[tuple[int, int]]:
    return [(site, home) for home, site in np.argwhere(shares * census.copied_share).tolist()]


def _neighbourhoods(forecaster: Forecaster) -> set[tuple[int, ...]]:
    """Each DC with its k nearest, for every k. A superstep waits for the slowest link among the sites."""
    nearest = np.argsort(forecaster.trip_s, axis=1, kind="stable").tolist()
    return {tuple(sorted(order[:count])) for order in nearest for count in range(1, len(order) + 1)}


@dataclass(frozen=True)
class _Option:
    forecast: Forecast
    fits_memory: bool
    reusing: list[tuple[int, int]]
    site_of_group: Sites
    group_of: NDArray[np.intp]


def _best(options: list[_Option]) -> Layout:
    options = sorted(options, key=lambda option: option.forecast.seconds)
    options = [option for option in options if option.fits_memory] or options
    limit_s = options[0].forecast.seconds * (1 + TIME_SLACK)
    fast = [option for option in options if option.forecast.seconds <= limit_s]
    chosen = min(fast, key=lambda option: option.forecast.wan_bytes)
    others = [option.forecast for option in options if option is not chosen]
    return Layout(chosen.site_of_group[chosen.group_of], chosen.reusing, chosen.forecast, others)


def _gatherings(forecaster: Forecaster, choices: Iterable[tuple[int, ...]]) -> list[_Option]:
    """The graph gathered at each choice of DCs.

    Vertices of one home and residency move as a group, to the DC that they reach first. A group that
    may go to none stays at home.
    """
    census, size = forecaster.census, forecaster.census.dc_count
    masks = np.unique(census.allowed)
    codes = np.searchsorted(masks, census.allowed) * size + census.homes
    counts = np.bincount(codes)
    groups = np.flatnonzero(counts)
    group_of, homes = np.searchsorted(groups, codes), groups % size
    unheld_bytes = census.shipment_bytes[:, None] * (1 - census.copied_share)
    move_s = (forecaster.trip_s + unheld_bytes / forecaster.bytes_per_s)[homes]
    move_s[~has_dc(masks[groups // size, None], np.arange(size, dtype=np.int8))] = np.inf

    options = {}
    for dcs in sorted(choices):
        nearest = np.array(dcs)[move_s[:, dcs].argmin(axis=1)]
        sites = np.where(np.isfinite(move_s[:, dcs].min(axis=1)), nearest, homes).astype(np.int8)
        shares = np.zeros((size, size))
        np.add.at(shares, (homes, sites), counts[groups])
        shares /= np.maximum(census.vertices, 1)[:, None]
        forecast, fits = forecaster.forecast(shares), not forecaster.short_of_memory(shares)
        options[sites.tobytes()] = _Option(forecast, fits, _reusing(census, shares), sites, group_of)
    return list(options.values())
