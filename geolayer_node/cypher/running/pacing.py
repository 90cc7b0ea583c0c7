"""Lets a stream's first rows leave early: batches start small and grow, where that adds no WAN round."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Final

import numpy as np

from geolayer_node.cypher import steps
from geolayer_node.cypher.planning.needs import NOTHING, Need
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.columns import NULL_ID, Batch, Column, EdgesAt, Same, Vertices
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.hints import Ahead, compile_need
from geolayer_node.cypher.semantics.functions import has_subquery
from geolayer_node.cypher.semantics.model import STORABLE, NoneType

FIRST_BATCH_ROWS: Final = 1024
_GROWTH: Final = 4
_KEEP_ROWS: Final = (steps.Filter, steps.Project, steps.Slice, steps.Prefetch)
_READ_ONLY_RECORDS: Final = (steps.Filter, steps.Project, steps.Slice, steps.Unwind, steps.Distinct)
_PLAIN: Final = STORABLE | {NoneType}


def pacer(stages: list[Stage], position: int, returned: dict[str, Need]) -> Operator | None:
    """For the rows that the stage at `position` gives. None if smaller batches would gain nothing there."""
    rest = stages[position + 1 :]
    if isinstance(stages[position].step, _KEEP_ROWS) or not all(_streams(stage.step) for stage in rest):
        return None
    reads_only_records = all(
        isinstance(stage.step, _READ_ONLY_RECORDS)
        and not any(map(has_subquery, steps.expressions_of(stage.step)))
        for stage in rest
    )
    needs = rest[0].needs if rest else returned
    aheads = {slot: compile_need(need) for slot, need in needs.items() if need != NOTHING}
    # Such a need is for the vertices at the ends of some edges, which no column holds.
    reads_only_records &= not any(slot.startswith("ends(") for slot in aheads)

    def takes_no_round(batch: Batch, run: Run) -> bool:
        if run.graph.is_all_local():
            return True
        read = ((column, aheads[slot]) for slot, column in batch.columns.items() if slot in aheads)
        return reads_only_records and all(_is_at_hand(column, ahead, run) for column, ahead in read)

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        rows = FIRST_BATCH_ROWS
        for batch in batches:
            start = 0
            if batch.size > rows and not run.writes and takes_no_round(batch, run):
                while batch.size - start > rows:
                    yield batch.between(start, start + rows)
                    start, rows = start + rows, rows * _GROWTH
            yield batch.between(start, batch.size)
            if batch.size - start == rows:
                rows *= _GROWTH

    return operator


def _streams(step: steps.Step) -> bool:
    """Whether rows leave it as they come, in an order that the batches' sizes do not change."""
    if isinstance(step, steps.Expand):
        return step.link.span is None
    return isinstance(step, (*_READ_ONLY_RECORDS, steps.Prefetch, steps.Seek))


def _is_at_hand(column: Column, ahead: Ahead, run: Run) -> bool:
    if isinstance(column, Vertices):
        vertices = column.ids[np.not_equal(column.ids, NULL_ID)] if column.nullable else column.ids
        return run.graph.has_at_hand(vertices, ahead(run))
    if isinstance(column, Same):
        return type(column.value) in _PLAIN
    if isinstance(column, EdgesAt) or not column.dtype.hasobject:
        return True
    return _PLAIN.issuperset(map(type, column.tolist()))
