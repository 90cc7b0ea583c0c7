"""Fetches in one round what several seeks will find. It is a hint: the seeks still run, and decide."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from geolayer.cluster.items import Ids
from geolayer.values import Value
from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.limits import PAIRS_MAX
from geolayer_node.cypher.planning.needs import LABELS, NOTHING, Need
from geolayer_node.cypher.running.columns import NULL_ID, Batch, Same, as_vertices, values_of
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.hints import compile_need
from geolayer_node.cypher.running.starts import as_id
from geolayer_node.cypher.semantics.model import is_storable
from geolayer_node.model.graph import Hop, Lookahead, Pairs


class Prefetcher:
    def __init__(self, step: steps.Prefetch, needs: dict[str, Need]) -> None:
        self._links = [(link, Hop(link.types, link.direction)) for link in step.links]
        self._aheads = {
            seek.slot: compile_need(
                needs.get(seek.slot, NOTHING) | (Need(frozenset((seek.key,))) if seek.key else LABELS)
            )
            for seek in step.seeks
        }
        self.bound = {end for link in step.links for end in (link.left, link.right)} - self._aheads.keys()

    def fetch(self, vertices: dict[str, Ids], run: Run) -> None:
        """`vertices` has the guesses for each seek's slot, and the vertices in the `bound` slots."""
        ahead_by_slot = {slot: ahead(run) for slot, ahead in self._aheads.items()}
        links = []
        for link, hop in self._links:
            if pairs := _pairs(vertices[link.left], vertices[link.right]):
                links.append((hop, pairs))
                if link.left in ahead_by_slot:
                    ahead_by_slot[link.left] = _without_hop(ahead_by_slot[link.left], hop)
        run.graph.prefetch([(vertices[slot], ahead) for slot, ahead in ahead_by_slot.items()], links)


def prefetch(step: steps.Prefetch, compiler: Compiler) -> Operator:
    values = [compiler.compile(seek.value) for seek in step.seeks]
    prefetcher = Prefetcher(step, compiler.needs)

    def fetch_for(batch: Batch, run: Run) -> None:
        vertices = {slot: as_vertices(batch.columns[slot], batch.size).ids for slot in prefetcher.bound}
        for seek, value in zip(step.seeks, values, strict=True):
            column = value(batch, run)
            sought = values_of(column, 1 if isinstance(column, Same) else batch.size)
            vertices[seek.slot] = guesses(seek, sought, run)
        prefetcher.fetch(vertices, run)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            # A value may fail in a row that would never have reached its seek.
            with suppress(Fault):
                if batch.size <= PAIRS_MAX and not run.graph.is_all_local():
                    fetch_for(batch, run)
            yield batch

    return operator


def guesses(seek: steps.Seek, values: list[Value], run: Run) -> Ids:
    """One for each value; for a seek with `many`, one for each item. NULL_ID is no guess."""
    run.budget.check()
    if seek.many:
        lists = {id(value): value for value in values if type(value) is list}.values()
        run.budget.check_room(8 * sum(map(len, lists)))
        values = [item for items in lists for item in items]
    if seek.method == "id":
        return np.array([NULL_ID if vertex is None else vertex for vertex in map(as_id, values)], np.int64)
    return run.graph.guess(seek.label, seek.key, [value if is_storable(value) else None for value in values])


def _pairs(sources: Ids, targets: Ids) -> Pairs | None:
    """One vertex may stand for all the rows."""
    if len(sources) != len(targets):
        sources, targets = np.broadcast_arrays(sources, targets)
    known = (np.minimum(sources, targets) != NULL_ID).nonzero()[0]
    return Pairs(sources[known], targets[known]) if len(known) else None


def _without_hop(ahead: Lookahead, hop: Hop) -> Lookahead:
    """So that the whole list does not come too. An equal hop may belong to another link, and stays."""
    if hop not in ahead.hops:
        return ahead
    position = ahead.hops.index(hop)
    return replace(ahead, hops=ahead.hops[:position] + ahead.hops[position + 1 :])
