"""Fetches in one round what several seeks will find. It is a hint: the seeks still run, and decide."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from geolayer.cluster.items import Ids
from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.limits import PAIRS_MAX
from geolayer_node.cypher.planning.needs import LABELS, Need
from geolayer_node.cypher.running.columns import NULL_ID, Batch, Column, Same, as_vertices, values_of
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.starts import as_id
from geolayer_node.cypher.semantics.model import is_storable
from geolayer_node.model.graph import Hop, Lookahead, Pairs


def prefetch(step: steps.Prefetch, compiler: Compiler) -> Operator:
    values = [compiler.compile(seek.value) for seek in step.seeks]
    aheads = {
        seek.slot: compiler.ahead(seek.slot, Need(frozenset((seek.key,))) if seek.key else LABELS)
        for seek in step.seeks
    }

    def fetch_for(batch: Batch, run: Run) -> None:
        guessed = {
            seek.slot: _guesses(seek, value(batch, run), batch.size, run)
            for seek, value in zip(step.seeks, values, strict=True)
        }
        ahead_by_slot = {slot: ahead(run) for slot, ahead in aheads.items()}
        links = []
        for link in step.links:
            if pairs := _pairs(link, guessed, batch):
                links.append((hop := Hop(link.types, link.direction), pairs))
                if link.left in ahead_by_slot:
                    ahead_by_slot[link.left] = _without_hop(ahead_by_slot[link.left], hop)
        run.graph.prefetch([(guessed[slot], ahead) for slot, ahead in ahead_by_slot.items()], links)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            # A value may fail in a row that would never have reached its seek.
            with suppress(Fault):
                if batch.size <= PAIRS_MAX:
                    fetch_for(batch, run)
            yield batch

    return operator


def _guesses(seek: steps.Seek, column: Column, size: int, run: Run) -> Ids:
    """One for each row, or one for all; for a seek with `many`, one for each item. NULL_ID is no guess."""
    run.budget.check()
    values = values_of(column, 1 if isinstance(column, Same) else size)
    if seek.many:
        lists = {id(value): value for value in values if type(value) is list}.values()
        run.budget.check_room(8 * sum(map(len, lists)))
        values = [item for items in lists for item in items]
    if seek.method == "id":
        return np.array([NULL_ID if vertex is None else vertex for vertex in map(as_id, values)], np.int64)
    return run.graph.guess(seek.label, seek.key, [value if is_storable(value) else None for value in values])


def _pairs(link: steps.Link, guessed: dict[str, Ids], batch: Batch) -> Pairs | None:
    sources, targets = np.broadcast_arrays(
        *(
            guessed[slot] if slot in guessed else as_vertices(batch.columns[slot], batch.size).ids
            for slot in (link.left, link.right)
        )
    )
    known = (sources != NULL_ID) & (targets != NULL_ID)
    return Pairs(sources[known], targets[known]) if known.any() else None


def _without_hop(ahead: Lookahead, hop: Hop) -> Lookahead:
    """So that the whole list does not come too. An equal hop may belong to another link, and stays."""
    if hop not in ahead.hops:
        return ahead
    position = ahead.hops.index(hop)
    return replace(ahead, hops=ahead.hops[:position] + ahead.hops[position + 1 :])
