"""Directed heat diffusion (paper, section 5), and its two uses: pre-caching and eviction.

Vertices hold the heat, and the links between their items conduct it. In one step

    ΔH(u→v) = α · A(u,v) / |colder neighbours of u| · max(H(u) - H(v), 0)
    H'(v)   = (1 - γ) · (H(v) + inflow - outflow) + β · Q(v)

A is a link's read count over the largest, since raw counts diverge, and never below a floor, since heat
must reach what has not been read yet.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from geolayer_coordinator.planner.problem import Flags, Floats, Ints, Masks, Problem, bit, has

ALPHA: Final = 0.5  # diffusivity
GAMMA: Final = 0.1  # decay
BETA: Final = 0.3  # injection
CONDUCTANCE_MIN: Final = 0.05
SOURCE_HALF_LIFE_STEPS: Final = 5.0
TOLERANCE: Final = 2e-3  # of the total heat; convergence is not guaranteed, hence the limit below
STEPS_MAX: Final = 60
SPREAD_STEPS: Final = 6  # without sources: further than patterns reach
COLD_SAMPLES: Final = 0.02  # θc: a copy is cold below the heat that this many logged reads would give


@dataclass(frozen=True)
class Conductors:
    """Undirected edges between vertices."""

    u: Ints
    v: Ints
    conductance: Floats

    def within(self, vertices: Flags) -> Conductors:
        kept = vertices[self.u] & vertices[self.v]
        return Conductors(self.u[kept], self.v[kept], self.conductance[kept])

    def step(self, heat: Floats) -> Floats:
        """One step of diffusion and decay."""
        drop = heat[self.u] - heat[self.v]
        hotter = np.where(drop > 0, self.u, self.v)
        colder_neighbours = np.bincount(hotter, drop != 0, len(heat))
        flow = drop * self.conductance * (ALPHA / np.maximum(colder_neighbours, 1))[hotter]
        gained = np.bincount(self.v, flow, len(heat)) - np.bincount(self.u, flow, len(heat))
        return (1 - GAMMA) * (heat + gained)

    def spread(self, heat: Floats) -> Floats:
        for _ in range(SPREAD_STEPS):
            heat = self.step(heat)
        return heat

    def settle(self, heat: Floats, sources: Flags) -> Floats:
        """The steady state. A source with no neighbours is fed just enough to keep its first heat."""
        fed = heat * sources * GAMMA / BETA
        first = sources / max(sources.sum(), 1)
        for step in range(STEPS_MAX):
            before, fading = heat, 0.5 ** (step / SOURCE_HALF_LIFE_STEPS)
            heat = self.step(heat) + BETA * (fed + first * fading)
            if max(np.abs(heat - before).sum(), BETA * fading) <= TOLERANCE * heat.sum():
                break
        return heat


@dataclass(frozen=True)
class HeatModel:
    """The problem's items gathered into vertices. Heat is measured in logged reads."""

    problem: Problem

    @cached_property
    def vertex_of(self) -> Ints:
        owner = self.problem.items.owner
        if owner is None:
            return np.arange(len(self.problem.items))
        return (np.cumsum(np.bincount(owner) > 0) - 1)[owner]

    @cached_property
    def vertices(self) -> int:
        return int(self.vertex_of.max(initial=-1)) + 1

    @cached_property
    def _edges(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The links that join two vertices, the edge that each is part of, and the ends of the edges."""
        links = self.problem.links
        a, b = self.vertex_of[links.source], self.vertex_of[links.target]
        joining = np.flatnonzero(a != b)
        keys = np.minimum(a, b)[joining] * self.vertices + np.maximum(a, b)[joining]
        pairs, edge = np.unique(keys, return_inverse=True)
        return joining, edge, pairs // max(self.vertices, 1), pairs % max(self.vertices, 1)

    def conductors(self, reads_by_item: Floats) -> Conductors:
        links = self.problem.links
        joining, edge, u, v = self._edges
        if links.weight is None:
            followed = np.minimum(reads_by_item[links.source[joining]], reads_by_item[links.target[joining]])
        else:
            followed = links.weight[joining]
        counts = np.bincount(edge, followed, len(u))
        return Conductors(u, v, np.maximum(counts / (counts.max(initial=0) or 1), CONDUCTANCE_MIN))

    def first_heat(self, reads_by_item: Floats) -> Floats:
        """A vertex is as hot as its most read item."""
        heat = np.zeros(self.vertices)
        np.maximum.at(heat, self.vertex_of, reads_by_item / self.problem.sample_count)
        return heat

    def hot_items(self, heat: Floats, quantile: float) -> Flags:
        """The subgraph of the vertices above a quantile of heat.

        An edge needs both its ends in it. A list needs its own vertex and half of those that it lists.
        """
        hot = (heat > 0) & (heat >= np.quantile(heat, quantile))
        links, joining = self.problem.links, self._edges[0]
        votes = np.where(hot[self.vertex_of[links.target[joining]]], 1.0, -1.0)
        leads_on = np.bincount(links.source[joining], votes, len(self.vertex_of)) >= 0
        found: Flags = hot[self.vertex_of] & (leads_on | (self.problem.items.owner is None))
        return found

    def cold_copies(self, holders: Masks) -> Masks:
        """Algorithm 3: each DC's reads heat the graph that it holds, and copies left cold are named."""
        cold = np.zeros_like(holders)
        for dc in range(self.problem.dcs):
            held = has(holders, dc)
            reads = self.problem.reads.at(dc).count_by_item(len(holders))
            cached = np.bincount(self.vertex_of, held, self.vertices) > 0
            heat = self.conductors(reads).within(cached).spread(self.first_heat(reads))
            cold |= bit(dc) * (held & (heat[self.vertex_of] < COLD_SAMPLES))
        return cold & ~self.problem.homes


def steady_heat(conductors: Conductors, first_heat: Floats, quantile: float) -> Floats:
    """The heat at equilibrium when the vertices read most, those above `quantile`, are the sources."""
    if not first_heat.any():
        return first_heat
    return conductors.settle(first_heat, first_heat >= np.quantile(first_heat[first_heat > 0], quantile))
