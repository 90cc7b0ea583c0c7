"""MERGE. Each row sees what the rows before it wrote."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from geolayer_node.cypher import steps
from geolayer_node.cypher.running.columns import Batch, in_batches
from geolayer_node.cypher.running.context import Run, coalesced
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.nesting import NestedPlan, rejoined, rows_of
from geolayer_node.cypher.running.writing import Write, create, prefetcher, slots_read, update


def merge(step: steps.Merge, plan: NestedPlan, compiler: Compiler, keep: frozenset[str]) -> Write:
    """`plan` finds the pattern."""
    make = create(step.create, compiler, merging=True)
    on_create, on_match = update(step.on_create, compiler), update(step.on_match, compiler)
    slots = keep | slots_read(step.on_match)
    prefetch = prefetcher(compiler, slots | slots_read(step))

    def matches(batch: Batch, run: Run) -> list[Batch]:
        return list(coalesced(plan.run(batch, run), run, math.inf))

    def row_by_row(batch: Batch, run: Run) -> Iterator[Batch]:
        for row in in_batches(batch, 1):
            if found := matches(row, run):
                yield on_match(rejoined(row, found[0], slots), run).only(keep)
            else:
                yield on_create(make(row, run), run).only(keep)

    def write(batch: Batch, run: Run) -> Batch:
        if batch.size > 1:
            # One search for all rows fetches what they need. It is the answer too, if no row will write.
            prefetch(batch, run)
            for found in matches(batch, run):
                joined = rejoined(batch, found, slots)
                if not step.on_match.changes and len(np.unique(rows_of(found))) == batch.size:
                    return joined
                prefetch(joined, run)
        return next(coalesced(row_by_row(batch, run), run, math.inf))

    return write
