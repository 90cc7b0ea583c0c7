"""Variable-length patterns. A trail may repeat vertices, but no edge."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Final, cast

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import Ids
from geolayer_node.cypher import steps
from geolayer_node.cypher.limits import BATCH_ROWS
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.columns import Batch, EdgesAt, Expansion, Vertices, objects
from geolayer_node.cypher.running.context import Operator, Run, coalesced
from geolayer_node.cypher.running.expanding import Sources, expansion, in_portions, joined, sources_of
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.hints import compile_hop, rows_to_try
from geolayer_node.cypher.running.keys import Groups, factorize
from geolayer_node.cypher.running.rows import sieve
from geolayer_node.cypher.semantics.model import EdgeRef
from geolayer_node.cypher.steps import length_slot
from geolayer_node.model.graph import NOTHING_AHEAD, Direction, Hop

_POSITION: Final = "#position"
_ORIGIN, _END, _LENGTH, _EDGES = "origin", "end", "length", "edges"
UNBOUNDED: Final = 1 << 62


class Stepper:
    """Takes one step of a run of edges, keeping to the edges and vertices that its tests allow."""

    def __init__(self, stage: Stage, step: steps.Expand, compiler: Compiler) -> None:
        assert stage.hop is not None and step.link.span is not None
        self.step = step
        self.fewest, most = step.link.span
        self.most = UNBOUNDED if most is None else most
        self._hop, self._ahead = compile_hop(stage.hop), compiler.ahead(step.link.left)
        self._tests = sieve([test for _, test in (*step.edge_tests, *step.vertex_tests)], compiler)

    def advance(
        self, vertices: Ids, depth: int, run: Run, direction: Direction | None = None
    ) -> tuple[Expansion, Ids]:
        """The edges of distinct `vertices`, which lie `depth` edges from the start, and those allowed."""
        found = self._read(vertices, depth, run, direction, None)
        return found, self._allowed(found, np.arange(len(found.edges.ids)), run)

    def _read(
        self, vertices: Ids, depth: int, run: Run, direction: Direction | None, limit: int | None
    ) -> Expansion:
        hop = self._hop(run)
        ahead = self._ahead(run) if depth == 0 else hop.then if depth >= self.fewest else NOTHING_AHEAD
        repeat_max = max(1, min(hop.repeat_max, self.most - depth))
        repeat_min = max(1, min(hop.repeat_min - depth, repeat_max))
        hop = Hop(hop.types, direction or hop.direction, hop.then, repeat_min, repeat_max, limit)
        return expansion(vertices, hop, NOTHING_AHEAD if direction else ahead, run)

    def _allowed(self, found: Expansion, positions: Ids, run: Run) -> Ids:
        if not len(positions) or not (self.step.edge_tests or self.step.vertex_tests):
            return positions
        batch = Batch(len(positions), {_POSITION: positions})
        batch.columns |= {slot: EdgesAt(found, positions) for slot, _ in self.step.edge_tests}
        batch.columns |= {
            slot: Vertices(found.edges.neighbours[positions]) for slot, _ in self.step.vertex_tests
        }
        allowed = self._tests(batch, run)
        return positions[:0] if allowed is None else cast(Ids, allowed.columns[_POSITION])

    def onwards(self, ends: Ids, depth: int, run: Run) -> Iterator[tuple[Ids, Expansion, Ids]]:
        """Positions in `ends`, which may repeat, each paired with the position of an edge that leads on."""
        numbers, firsts = factorize(ends)
        read = partial(self._read, ends[firsts], depth, run, None)
        if (limit := rows_to_try(self.step.limit, run.parameters)) is None:
            whole = read(None)
            portions = iter([(slice(0, len(ends)), whole, np.arange(len(whole.edges.ids)))])
        else:
            portions = in_portions(read, numbers, limit)
        for some, found, positions in portions:
            for rows, places in joined(numbers, some, found, self._allowed(found, positions, run)):
                run.budget.check()
                yield rows, found, places


def runs_found(
    origins: Ids, ends: Ids, lengths: Ids | int, edges: list[list[EdgeRef]] | None = None
) -> Batch:
    """Runs from the sources numbered `origins`, held as a batch so that they can be merged."""
    lengths = np.full(len(origins), lengths) if isinstance(lengths, int) else lengths
    found = Batch(len(origins), {_ORIGIN: origins, _END: ends, _LENGTH: lengths})
    return found if edges is None else found.extended({_EDGES: objects(edges)})


def rows_with_runs(
    sources: Sources, found: Batch, step: steps.Expand, keep: frozenset[str], run: Run
) -> Iterator[Batch]:
    link = step.link
    columns = cast(dict[str, NDArray[Any]], found.columns)
    for rows, places in sources.pair_with(columns[_ORIGIN], columns[_END]):
        run.budget.check()
        result = sources.batch.take(rows, keep)
        result.columns[length_slot(link.slot)] = columns[_LENGTH][places]
        if not step.into:
            result.columns[link.right] = Vertices(columns[_END][places])
        if link.slot in keep:
            edges = columns[_EDGES][places]
            result.columns[link.slot] = objects([each[::-1] for each in edges]) if step.backwards else edges
        yield result


@dataclass
class _Trails:
    """Trails of one length."""

    origins: Ids
    ends: Ids
    used: Ids  # the ids of their edges, one row for each
    edges: list[list[EdgeRef]] | None

    def size_in_bytes(self) -> int:
        return (
            self.used.nbytes
            + len(self.ends) * 64
            + (0 if self.edges is None else self.used.nbytes + len(self.ends) * 200)
        )


def _longer(trails: _Trails, stepper: Stepper, run: Run) -> Iterator[_Trails]:
    depth = trails.used.shape[1]
    for rows, found, positions in stepper.onwards(trails.ends, depth, run):
        run.budget.check_room(len(rows) * 24 * (depth + 1))
        used = np.column_stack((trails.used[rows], found.edges.ids[positions]))
        if depth:
            fresh = (used[:, :-1] != used[:, -1:]).all(axis=1).nonzero()[0]
            rows, positions, used = rows[fresh], positions[fresh], used[fresh]
        if not len(rows):
            continue
        edges = None
        if (before := trails.edges) is not None:
            edges = [
                [*before[row], edge] for row, edge in zip(rows.tolist(), found.refs(positions), strict=True)
            ]
        yield _Trails(trails.origins[rows], found.edges.neighbours[positions], used, edges)


def walk_trails(
    stepper: Stepper, starts: Ids, span: tuple[int, int], run: Run, *, with_edges: bool
) -> Iterator[Batch]:
    """Level by level while a level fits in a batch, and depth first beyond that, which bounds memory."""
    count = len(starts)
    empty = _Trails(
        np.arange(count), starts, np.empty((count, 0), np.int64), [[]] * count if with_edges else None
    )
    stack: list[tuple[Iterator[_Trails], int]] = [(iter([empty]), 0)]
    try:
        while stack:
            trails = next(stack[-1][0], None)
            if trails is None:
                run.budget.charge(-stack.pop()[1])
                continue
            length = trails.used.shape[1]
            if span[0] <= length <= span[1]:
                yield runs_found(trails.origins, trails.ends, length, trails.edges)
            if length < span[1]:
                run.budget.charge(trails.size_in_bytes())
                stack.append((_longer(trails, stepper, run), trails.size_in_bytes()))
    finally:
        run.budget.charge(-sum(charged_bytes for _, charged_bytes in stack))


class _Reach:
    """Finds each vertex that some trail reaches, once for each start, by a breadth-first search.

    A shortest walk to another vertex is a trail. A start reaches itself only around a cycle; without a
    direction, that is where two branches of its search meet. A branch is named by its first edge.
    """

    def __init__(self, stepper: Stepper, starts: Ids, run: Run) -> None:
        self.stepper, self.starts, self.run = stepper, starts, run
        self.seen = Groups(run.budget)
        self.seen.assign([np.arange(len(starts)), starts], len(starts))
        self.branches = np.full(len(starts), -1)  # of each pair in `seen`
        self.depths = np.zeros(len(starts), np.int64)
        self.returns = np.full(len(starts), stepper.fewest == 0)

    def search(self) -> Iterator[Batch]:
        origins, ends, branches = np.arange(len(self.starts)), self.starts, self.branches
        depth = 0
        try:
            while len(origins) and depth < self.stepper.most:
                parts = [(origins[:0], ends[:0], branches[:0])]
                for part in self._next_level(origins, ends, branches, depth):
                    parts.append(part)
                    yield runs_found(part[0], part[1], depth + 1)
                origins, ends, branches = map(np.concatenate, zip(*parts, strict=True))
                depth += 1
        finally:
            self.seen.release()
        if len(returning := self.returns.nonzero()[0]):
            yield runs_found(returning, self.starts[returning], 0)

    def _next_level(
        self, origins: Ids, ends: Ids, branches: Ids, depth: int
    ) -> Iterator[tuple[Ids, Ids, Ids]]:
        for rows, found, positions in self.stepper.onwards(ends, depth, self.run):
            edges, far, sources = found.edges.ids[positions], found.edges.neighbours[positions], origins[rows]
            via = branches[rows] if depth else edges
            pairs, new = self.seen.assign([sources, far], len(rows))
            self.branches = np.concatenate((self.branches, via[new]))
            self.depths = np.concatenate((self.depths, np.full(len(new), depth + 1)))
            closes = pairs < len(self.starts)
            if self.stepper.step.link.direction == "both":
                closes = (self.branches[pairs] != via) & (self.depths[pairs] + depth < self.stepper.most)
                closes &= (edges != via) | (depth == 0)
            self.returns[sources[closes]] = True
            if len(new):
                yield sources[new], far[new], via[new]


def expand_runs(stage: Stage, step: steps.Expand, compiler: Compiler) -> Operator:
    stepper = Stepper(stage, step, compiler)
    with_edges = step.link.slot in stage.keep

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for sources in sources_of(batches, step.link, into=step.into):
            if step.ends_only:
                runs = _Reach(stepper, sources.vertices, run).search()
            else:
                runs = walk_trails(
                    stepper, sources.vertices, (stepper.fewest, stepper.most), run, with_edges=with_edges
                )
            for found in runs if step.limit else coalesced(runs, run, BATCH_ROWS):
                yield from rows_with_runs(sources, found, step, stage.keep, run)

    return operator
