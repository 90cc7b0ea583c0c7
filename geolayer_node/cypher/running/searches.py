"""shortestPath, allShortestPaths and cheapestPath. All the searches of a batch advance together."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Final, cast

import numpy as np

from geolayer.cluster.items import Ids
from geolayer_node.cypher import steps
from geolayer_node.cypher.limits import RESULT_ROWS
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.breadth import Found, shortest_between, shortest_from
from geolayer_node.cypher.running.cheapest import cheapest_paths
from geolayer_node.cypher.running.columns import Batch
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.expanding import Sources, sources_of
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.rows import sieve
from geolayer_node.cypher.running.trails import Stepper, rows_with_runs, runs_found, walk_trails
from geolayer_node.cypher.syntax.tree import free_slots

_SOURCE_ROW: Final = "#source row"


def _in_batches(paths: Iterator[Found], *, with_edges: bool) -> Iterator[Batch]:
    while portion := list(islice(paths, RESULT_ROWS)):
        origins, ends, lengths, edges = zip(*portion, strict=True)
        yield runs_found(
            np.array(origins), np.array(ends), np.array(lengths), list(edges) if with_edges else None
        )


def _pairs(sources: Sources) -> list[tuple[int, int]] | None:
    if sources.targets is None:
        return None
    return list(dict.fromkeys(zip(sources.numbers.tolist(), sources.targets.tolist(), strict=True)))


def search(stage: Stage, step: steps.Expand, compiler: Compiler) -> Operator:
    if step.path_tests:
        return _deepening(stage, step, compiler)
    link, stepper = step.link, Stepper(stage, step, compiler)
    cost = link.cost and compiler.compile(link.cost)
    with_edges = link.slot in stage.keep

    def paths(sources: Sources, run: Run) -> Iterator[Found]:
        starts, pairs = sources.vertices.tolist(), _pairs(sources)
        if cost:
            return cheapest_paths(stepper, cost, starts, pairs, run)
        if pairs is None:
            return shortest_from(stepper, starts, run, with_edges=with_edges)
        return shortest_between(stepper, starts, pairs, run, with_edges=with_edges)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for sources in sources_of(batches, link, into=step.into):
            for found in _in_batches(paths(sources, run), with_edges=with_edges):
                yield from rows_with_runs(sources, found, step, stage.keep, run)

    return operator


def _deepening(stage: Stage, step: steps.Expand, compiler: Compiler) -> Operator:
    """For conditions on a whole path: tries all trails of each length in turn, which can take very long."""
    link, stepper = step.link, Stepper(stage, step, compiler)
    passing = sieve(step.path_tests, compiler)
    keep = stage.keep.union({link.slot, _SOURCE_ROW}, *map(free_slots, step.path_tests))

    def connected_rows(sources: Sources, run: Run) -> Ids:
        pairs = _pairs(sources) or []
        paths = shortest_between(
            stepper, sources.vertices.tolist(), pairs, run, with_edges=False, every=False
        )
        rows = [np.empty(0, np.int64)]
        for found in _in_batches(paths, with_edges=False):
            parts = rows_with_runs(sources, found, step, frozenset((_SOURCE_ROW,)), run)
            rows += [cast(Ids, part.columns[_SOURCE_ROW]) for part in parts]
        return np.concatenate(rows)

    def try_length(sources: Sources, length: int, solved: set[int], run: Run) -> Iterator[Batch | None]:
        """Gives None for trails that exist but do not serve."""
        for found in walk_trails(stepper, sources.vertices, (length, length), run, with_edges=True):
            yield None
            for candidates in rows_with_runs(sources, found, step, keep, run):
                if (good := passing(candidates, run)) is None:
                    continue
                firsts = {
                    row: at
                    for at, row in enumerate(cast(Ids, good.columns[_SOURCE_ROW]).tolist())
                    if row not in solved
                }
                solved.update(firsts)
                if link.search == "allshortestpaths":
                    yield good
                elif firsts:
                    yield good.take(np.array(list(firsts.values())))

    def deepen(batch: Batch, open_rows: set[int], run: Run) -> Iterator[Batch]:
        for length in range(stepper.fewest, stepper.most + 1):
            solved: set[int] = set()
            any_trail = False
            for sources in sources_of([batch.take(np.array(sorted(open_rows), np.int64))], link, into=True):
                for result in try_length(sources, length, solved, run):
                    any_trail = True
                    if result is not None:
                        yield result.only(stage.keep)
            open_rows -= solved
            if not any_trail or not open_rows:
                return

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            numbered = batch.extended({_SOURCE_ROW: np.arange(batch.size)})
            for sources in sources_of([numbered], link, into=True):
                yield from deepen(numbered, set(connected_rows(sources, run).tolist()), run)

    return operator
