"""The offline routing of the GeoLayer paper (section 6).

Top-down localization finds each vertex's candidate DCs: its home and the holders of its lists, which the
census has as `holders`. Bottom-up assembly then takes the layers in turn. A DC leaves the computation if

    ι · s_msg · (|I_rep| + |BS|) − Σ s_x  >  (1 − η_L) · ξ

and its vertices go to the DCs that remain in the narrowest cluster around it that has any.
"""

from __future__ import annotations

from collections.abc import Iterable
from statistics import fmean
from typing import Final

import numpy as np

from geolayer.cluster.layers import LayeredGraph
from geolayer_node.analytics.census import Masks
from geolayer_node.analytics.forecast import Forecaster
from geolayer_node.analytics.partition import Floats, Sites, sites_in

XI_SHARE: Final = 0.2  # ξ, as a share of the message volume between DCs before any migration
_FIBONACCI_MULTIPLIER: Final = np.uint64(0x9E3779B97F4A7C15)


def paper_layout(forecaster: Forecaster, layers: LayeredGraph) -> Sites:
    census = forecaster.census
    site_of, retained = census.homes.copy(), set(sites_in(census.homes))
    xi = XI_SHARE * _message_volumes(forecaster, census.shares(site_of)).sum()
    for layer, eta in zip(layers.layers, latency_ratios(layers), strict=True):
        _assemble(forecaster, site_of, layer.groups, retained)
        shares = census.shares(site_of)
        gains = _message_volumes(forecaster, shares) - census.shipment_bytes @ shares
        retained = {dc for dc in retained if gains[dc] <= (1 - eta) * xi}
    _assemble(forecaster, site_of, layers.layers[-1].groups, retained or {_cheapest_destination(forecaster)})
    return site_of


def latency_ratios(layers: LayeredGraph) -> list[float]:
    """η_L: each layer's mean latency over the top layer's."""
    means_ms = [fmean([tie.rtt_ms for tie in layer.ties] or [layer.from_ms]) for layer in layers.layers]
    top_ms = max(means_ms) or 1.0
    return [mean_ms / top_ms for mean_ms in means_ms[:-1]] + [1.0]


def hashed_among(masks: Masks, otherwise: Sites, dc_count: int) -> Sites:
    """For each entry, one of the DCs in its mask, chosen by a hash of its position."""
    hashes = np.arange(len(masks), dtype=np.uint64) * _FIBONACCI_MULTIPLIER >> np.uint64(40)
    to_skip = (hashes * np.bitwise_count(masks) >> np.uint64(24)).astype(np.int8)
    chosen = otherwise.copy()
    for dc in range(dc_count):
        present = masks & np.uint64(1 << dc) > 0
        chosen[present & (to_skip == 0)] = dc
        to_skip -= present
    return chosen


def _message_volumes(forecaster: Forecaster, shares: Floats) -> Floats:
    """For each DC, ι · s_msg · (its replica vertices + its boundary vertices)."""
    replicas = forecaster.ghosts(shares).sum(axis=1)
    boundary = np.minimum(forecaster.boundary(shares).sum(axis=1), forecaster.census.vertices @ shares)
    volumes: Floats = forecaster.demand.supersteps * forecaster.demand.message_bytes * (replicas + boundary)
    return volumes


def _assemble(
    forecaster: Forecaster, site_of: Sites, groups: Iterable[tuple[int, ...]], retained: set[int]
) -> None:
    """Move the vertices of the DCs that have left: to a retained DC with a copy, else to one by hash."""
    census = forecaster.census
    for group in groups:
        leaving = np.flatnonzero(np.isin(site_of, [dc for dc in group if dc not in retained]))
        open_to = census.allowed[leaving] & np.uint64(sum(1 << dc for dc in group if dc in retained))
        with_copy = open_to & census.holders[leaving]
        candidates = np.where(with_copy > 0, with_copy, open_to)
        site_of[leaving] = hashed_among(candidates, site_of[leaving], census.dc_count)


def _cheapest_destination(forecaster: Forecaster) -> int:
    """Where the whole graph goes if every DC has left: the one that costs the least communication."""
    one_hot = np.eye(forecaster.census.dc_count)
    has_vertices = forecaster.census.vertices[:, None] > 0
    return int(np.argmin([forecaster.forecast(has_vertices * row).wan_bytes for row in one_hot]))
