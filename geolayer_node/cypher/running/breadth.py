"""Breadth-first search for shortest paths, from one end or from both."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Final, NamedTuple

import numpy as np

from geolayer.cluster.items import Ids
from geolayer_node.cypher.planning.estimates import OPPOSITE
from geolayer_node.cypher.running.columns import Expansion
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.keys import split_by_row
from geolayer_node.cypher.running.trails import Stepper
from geolayer_node.cypher.semantics.model import EdgeRef
from geolayer_node.model.graph import Direction

ENTRY_BYTES: Final = 100  # of a Python set, dict or list, with its number


class Found(NamedTuple):
    origin: int  # the position of the path's first vertex among the starts
    end: int
    length: int
    edges: list[EdgeRef]


class Adjacency:
    """The allowed edges of the vertices met so far, shared by the searches that go one way."""

    def __init__(self, stepper: Stepper, run: Run, direction: Direction | None = None) -> None:
        self.stepper, self.run, self.direction = stepper, run, direction
        self.neighbours: dict[int, list[int]] = {}
        self._places: dict[int, tuple[Expansion, list[int]]] = {}
        self._charged_bytes = 0

    def fetch(self, vertices: Iterable[int], depth: int) -> tuple[list[int], Expansion, Ids] | None:
        """Reads those not yet known, and tells what it read."""
        missing = [vertex for vertex in vertices if vertex not in self.neighbours]
        if not missing:
            return None
        found, allowed = self.stepper.advance(np.array(missing, np.int64), depth, self.run, self.direction)
        self.charge(len(allowed) + 3 * len(missing))
        origins = found.edges.origins[allowed]
        ends = split_by_row(found.edges.neighbours[allowed].tolist(), origins, len(missing))
        self.neighbours.update(zip(missing, ends, strict=True))
        places = split_by_row(allowed.tolist(), origins, len(missing))
        self._places.update((vertex, (found, each)) for vertex, each in zip(missing, places, strict=True))
        return missing, found, allowed

    def edge(self, vertex: int, number: int) -> EdgeRef:
        found, places = self._places[vertex]
        return found.refs(np.array(places[number : number + 1], np.int64))[0]

    def charge(self, entries: int) -> None:
        self.run.budget.check()
        self.run.budget.charge(entries * ENTRY_BYTES)
        self._charged_bytes += entries * ENTRY_BYTES

    def release(self) -> None:
        self.run.budget.charge(-self._charged_bytes)


class _Tree:
    """The vertices around one root, by distance."""

    def __init__(self, root: int, adjacency: Adjacency) -> None:
        self.adjacency = adjacency
        self.levels = [{root}]
        self.seen = {root}
        self._parents: dict[int, dict[int, list[tuple[int, int]]]] = {}

    def grow(self) -> None:
        level = set[int]().union(*map(self.adjacency.neighbours.__getitem__, self.levels[-1])) - self.seen
        self.adjacency.charge(len(level))
        self.levels.append(level)
        self.seen |= level

    def _parents_at(self, depth: int) -> dict[int, list[tuple[int, int]]]:
        """For each vertex at `depth`, the nearer ones that lead to it, with the number of the edge."""
        if depth not in self._parents:
            parents: dict[int, list[tuple[int, int]]] = {vertex: [] for vertex in self.levels[depth]}
            for parent in sorted(self.levels[depth - 1]):
                for number, child in enumerate(self.adjacency.neighbours[parent]):
                    if child in parents:
                        parents[child].append((parent, number))
            self.adjacency.charge(sum(map(len, parents.values())))
            self._parents[depth] = parents
        return self._parents[depth]

    def ways_back(self, vertex: int, depth: int, *, with_edges: bool) -> Iterator[list[EdgeRef]]:
        """The edges of each shortest way from `vertex` to the root."""
        pending: list[tuple[int, int, list[tuple[int, int]]]] = [(vertex, depth, [])]
        while pending:
            self.adjacency.run.budget.check()
            vertex, depth, way = pending.pop()
            if depth:
                pending += [(step[0], depth - 1, [*way, step]) for step in self._parents_at(depth)[vertex]]
            else:
                yield [self.adjacency.edge(*step) for step in way] if with_edges else []


def _grow_all(trees: Iterable[_Tree], adjacency: Adjacency, depth: int) -> None:
    trees = list(trees)
    adjacency.fetch(set[int]().union(*(tree.levels[-1] for tree in trees)), depth)
    for tree in trees:
        tree.grow()


def shortest_from(stepper: Stepper, starts: list[int], run: Run, *, with_edges: bool) -> Iterator[Found]:
    """To every vertex within reach."""
    every = stepper.step.link.search == "allshortestpaths"
    adjacency = Adjacency(stepper, run)
    trees = {origin: _Tree(start, adjacency) for origin, start in enumerate(starts)}
    try:
        for depth in range(stepper.most + 1):
            for origin, tree in trees.items() if depth >= stepper.fewest else ():
                if not every and not with_edges:
                    yield from [Found(origin, end, depth, []) for end in tree.levels[depth]]
                    continue
                for end in tree.levels[depth]:
                    ways = islice(tree.ways_back(end, depth, with_edges=with_edges), None if every else 1)
                    yield from (Found(origin, end, depth, way[::-1]) for way in ways)
            trees = {origin: tree for origin, tree in trees.items() if tree.levels[depth]}
            if not trees or depth == stepper.most:
                return
            _grow_all(trees.values(), adjacency, depth)
    finally:
        adjacency.release()


def _through(middles: set[int], near: _Tree, far: _Tree, *, with_edges: bool) -> Iterator[list[EdgeRef]]:
    for middle in sorted(middles):
        for back in near.ways_back(middle, len(near.levels) - 1, with_edges=with_edges):
            for onward in far.ways_back(middle, len(far.levels) - 1, with_edges=with_edges):
                yield back[::-1] + onward


def shortest_between(
    stepper: Stepper,
    starts: list[int],
    pairs: list[tuple[int, int]],
    run: Run,
    *,
    with_edges: bool,
    every: bool = True,
) -> Iterator[Found]:
    """For pairs of an origin and a target. The side with fewer vertices at its edge grows next."""
    link = stepper.step.link
    every = every and link.search == "allshortestpaths"
    sides = Adjacency(stepper, run), Adjacency(stepper, run, OPPOSITE[link.direction])
    pairs = [(origin, end) for origin, end in pairs if starts[origin] != end or stepper.fewest == 0]
    trees = (
        {origin: _Tree(starts[origin], sides[0]) for origin, _ in pairs},
        {end: _Tree(end, sides[1]) for _, end in pairs},
    )
    depths = [0, 0]
    try:
        while True:
            unsolved = []
            for origin, end in pairs:
                near, far = trees[0][origin], trees[1][end]
                if middles := near.levels[-1] & far.levels[-1]:
                    ways = (
                        _through(middles, near, far, with_edges=with_edges)
                        if every or with_edges
                        else iter([[]])
                    )
                    yield from (
                        Found(origin, end, sum(depths), way) for way in islice(ways, None if every else 1)
                    )
                elif near.levels[-1] and far.levels[-1]:
                    unsolved.append((origin, end))
            if not (pairs := unsolved) or sum(depths) >= stepper.most:
                return
            growing = [[trees[side][root] for root in {pair[side] for pair in pairs}] for side in (0, 1)]
            side = min((0, 1), key=lambda side: sum(len(tree.levels[-1]) for tree in growing[side]))
            _grow_all(growing[side], sides[side], sum(depths))
            depths[side] += 1
    finally:
        for adjacency in sides:
            adjacency.release()
