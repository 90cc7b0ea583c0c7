"""Cheapest paths, by relaxing a whole frontier at a time (Bellman-Ford).

Dijkstra's algorithm would settle one vertex at a time, and could pay a WAN round for each. Here a round adds
one edge to all paths, which also makes a bound on their length exact.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from geolayer_node.cypher.faults import NOWHERE, Fault
from geolayer_node.cypher.running.breadth import Adjacency, Found
from geolayer_node.cypher.running.columns import Batch, EdgesAt, values_of
from geolayer_node.cypher.running.context import Evaluator, Run
from geolayer_node.cypher.running.keys import split_by_row
from geolayer_node.cypher.running.trails import Stepper
from geolayer_node.cypher.semantics.model import NUMBERS


class _Way(NamedTuple):
    """A path, as its last edge and the path before that."""

    cost: float
    before: int  # a position in the search's `ways`
    vertex: int  # the last edge is this vertex's
    number: int


class _Costs:
    def __init__(self, adjacency: Adjacency, cost: Evaluator) -> None:
        self.adjacency, self._cost = adjacency, cost
        self.of: dict[int, list[float]] = {}

    def fetch(self, vertices: set[int], depth: int) -> None:
        read = self.adjacency.fetch(vertices, depth)
        if read is None:
            return
        missing, found, allowed = read
        link = self.adjacency.stepper.step.link
        batch = Batch(len(allowed), {link.slot: EdgesAt(found, allowed)})
        costs = values_of(self._cost(batch, self.adjacency.run), batch.size) if batch.size else []
        if not all(type(cost) in NUMBERS and cost >= 0 for cost in costs):
            message = "an edge's cost must be a number of at least 0. For edges without one, use coalesce()."
            raise Fault(
                "ArgumentError", "InvalidArgumentValue", message, link.cost.at if link.cost else NOWHERE
            )
        self.of.update(
            zip(missing, split_by_row(costs, found.edges.origins[allowed], len(missing)), strict=True)
        )


class _Search:
    def __init__(self, start: int, targets: list[int] | None) -> None:
        self.start, self.targets = start, targets
        self.ways = [_Way(0, -1, start, -1)]
        self.best = {start: 0}  # positions in `ways`
        self.frontier = dict(self.best)

    def _bound(self) -> float:
        """No path that costs this much can improve on those found to the targets."""
        if self.targets is None or not all(target in self.best for target in self.targets):
            return math.inf
        return max(self.ways[self.best[target]].cost for target in self.targets)

    def relax(self, costs: _Costs) -> None:
        ways, best, bound = self.ways, self.best, self._bound()
        improved = {}
        for vertex, before in self.frontier.items():
            known, spent = len(ways), ways[before].cost
            edges = zip(costs.adjacency.neighbours[vertex], costs.of[vertex], strict=True)
            for number, (neighbour, cost) in enumerate(edges):
                if spent + cost <= bound and (
                    neighbour not in best or spent + cost < ways[best[neighbour]].cost
                ):
                    best[neighbour] = improved[neighbour] = len(ways)
                    ways.append(_Way(spent + cost, before, vertex, number))
            costs.adjacency.charge(2 * (len(ways) - known))
        bound = self._bound()
        self.frontier = {v: at for v, at in improved.items() if ways[at].cost < bound or bound == math.inf}

    def paths(self, origin: int, adjacency: Adjacency) -> Iterator[Found]:
        for end in self.best if self.targets is None else filter(self.best.__contains__, self.targets):
            adjacency.run.budget.check()
            way, edges = self.ways[self.best[end]], []
            while way.before >= 0:
                edges.append(adjacency.edge(way.vertex, way.number))
                way = self.ways[way.before]
            if len(edges) >= adjacency.stepper.fewest:
                yield Found(origin, end, len(edges), edges[::-1])


def cheapest_paths(
    stepper: Stepper, cost: Evaluator, starts: list[int], pairs: list[tuple[int, int]] | None, run: Run
) -> Iterator[Found]:
    targets: dict[int, list[int]] = {}
    for origin, end in pairs or ():
        targets.setdefault(origin, []).append(end)
    searches = [_Search(start, targets.get(origin)) for origin, start in enumerate(starts)]
    costs = _Costs(Adjacency(stepper, run), cost)
    try:
        for depth in range(stepper.most):
            if not (frontier := {vertex for search in searches for vertex in search.frontier}):
                break
            costs.fetch(frontier, depth)
            for search in searches:
                search.relax(costs)
        for origin, search in enumerate(searches):
            yield from search.paths(origin, costs.adjacency)
    finally:
        costs.adjacency.release()
