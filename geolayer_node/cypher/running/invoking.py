"""Calls of procedures."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from geolayer.values import Value
from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault, type_fault
from geolayer_node.cypher.limits import PROCEDURE_BATCH_BYTES, RESULT_ROWS
from geolayer_node.cypher.running.columns import Batch, column_of, in_batches, values_of
from geolayer_node.cypher.running.context import Operator, Run, coalesced
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.semantics.model import TYPE_NAMES, describe, weigh
from geolayer_node.cypher.semantics.signatures import Argument

Output = tuple[int, Sequence[Value]]


def _checked(declared: Argument, values: list[Value]) -> list[Value]:
    accepted = declared.accepted
    for value in values:
        if value is not None and TYPE_NAMES[type(value)] not in accepted:
            raise type_fault(f"the argument `{declared.name}` cannot take {describe(value)}.")
    return [v if v is None else float(v) for v in values] if declared.type == "float" else values


def _portions(outputs: Iterable[Output], run: Run) -> Iterator[list[Output]]:
    portion: list[Output] = []
    size_bytes = 0
    for output in outputs:
        run.budget.check()
        portion.append(output)
        size_bytes += weigh(list(output[1]), {})[0]
        run.budget.check_room(size_bytes)
        if len(portion) >= RESULT_ROWS or size_bytes >= min(
            PROCEDURE_BATCH_BYTES, run.budget.memory_bytes_max // 8
        ):
            yield portion
            portion, size_bytes = [], 0
    if portion:
        yield portion


def invoke(step: steps.Invoke, compiler: Compiler, keep: frozenset[str]) -> Operator:
    procedure = step.procedure
    arguments = [compiler.compile(argument) for argument in step.arguments]
    outputs = {slot: position for slot, position in step.outputs.items() if slot in keep}

    def results(batch: Batch, run: Run) -> Iterator[Batch]:
        columns = [
            _checked(declared, values_of(evaluate(batch, run), batch.size))
            for declared, evaluate in zip(procedure.arguments, arguments, strict=True)
        ]
        rows = list(zip(*columns, strict=True)) if columns else [()] * batch.size
        for portion in _portions(procedure.call(run, rows), run):
            made = {slot: column_of([row[at] for _, row in portion]) for slot, at in outputs.items()}
            yield batch.take(np.array([origin for origin, _ in portion], np.int64), keep).extended(made)
        if not procedure.columns:
            yield batch

    def streaming(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            try:
                yield from results(batch, run)
            except Fault as fault:
                fault.place(step.at)
                raise

    return eagerly(streaming) if procedure.writes else streaming


def eagerly(inner: Operator) -> Operator:
    """For an operator that writes: it takes in all its rows first, and passes none on before it is done."""

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in coalesced(inner(coalesced(batches, run, math.inf), run), run, math.inf):
            yield from in_batches(batch)

    return operator
