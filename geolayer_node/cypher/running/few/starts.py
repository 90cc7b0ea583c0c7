"""Steps that find a few vertices by key. If they find many, they give batches."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from operator import countOf
from typing import Any, Final

import numpy as np

from geolayer.values import Value
from geolayer_node.cypher import steps
from geolayer_node.cypher.limits import BATCH_ROWS
from geolayer_node.cypher.planning.needs import LABELS, NOTHING, Need
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.columns import NULL_ID, Batch, Vertices
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.few import table as tables
from geolayer_node.cypher.running.few.expressions import ListCompiler, of_kinds
from geolayer_node.cypher.running.few.table import Declined, Table
from geolayer_node.cypher.running.hints import compile_need
from geolayer_node.cypher.running.keys import spread
from geolayer_node.cypher.running.prefetching import Prefetcher, guesses
from geolayer_node.cypher.running.starts import wanted_values
from geolayer_node.cypher.semantics.comparison import equals
from geolayer_node.cypher.semantics.model import VertexRef
from geolayer_node.model.graph import Lookahead

Step = Callable[[Table, Run], Table | Iterator[Batch]]

_VERTICES: Final = frozenset((VertexRef,))
_SELF_EQUAL: Final = frozenset((int, str))


def with_vertices(
    table: Table, slot: str, by_row: Sequence[Sequence[int]], keep: frozenset[str], run: Run
) -> Table | Iterator[Batch]:
    """Each row once for each of its vertices."""
    counts = list(map(len, by_row))
    if (size := sum(counts)) > tables.ROWS_MAX:
        return _as_batches(table.as_batch(keep), slot, by_row, counts, run)
    if countOf(counts, 1) != table.size:
        if table.size == 1:
            table = Table(size, {name: values * size for name, values in table.columns.items()})
        else:
            table = table.take([row for row, count in enumerate(counts) for _ in range(count)])
    table.columns[slot] = [VertexRef(vertex) for vertices in by_row for vertex in vertices]
    return table


def _as_batches(
    batch: Batch, slot: str, by_row: Sequence[Sequence[int]], counts: list[int], run: Run
) -> Iterator[Batch]:
    if (size := sum(counts)) <= BATCH_ROWS:
        result = batch.take(np.arange(batch.size).repeat(counts)) if batch.columns else Batch(size, {})
        result.columns[slot] = Vertices(np.concatenate(by_row, dtype=np.int64, casting="unsafe"))
        yield result
        return
    shared = {id(vertices): vertices for vertices in by_row}
    lengths = np.array([len(vertices) for vertices in shared.values()], np.int64)
    run.budget.check_room(16 * int(lengths.sum()))
    found = np.concatenate([np.asarray(vertices, np.int64) for vertices in shared.values()])
    numbers = {key: number for number, key in enumerate(shared)}
    own = np.array([numbers[id(vertices)] for vertices in by_row], np.int64)
    starts = (lengths.cumsum() - lengths)[own]
    for rows, repetitions in spread(lengths[own]):
        run.budget.check()
        yield batch.take(rows).extended({slot: Vertices(found[starts[rows] + repetitions])})


def _guess_column(slot: str) -> str:
    """For each row, the value that a seek will look for, and the vertex that probably has it."""
    return f"guess({slot})"


def prefetch(step: steps.Prefetch, compiler: ListCompiler) -> Step:
    if any(seek.many for seek in step.seeks):
        raise Declined
    values = [compiler.compile(seek.value) for seek in step.seeks]
    prefetcher = Prefetcher(step, compiler.needs)

    def fetched(table: Table, run: Run) -> Table:
        if not table.size or run.graph.is_all_local():
            return table
        vertices = {
            slot: np.array(of_kinds(_VERTICES, table.columns[slot]), np.int64) for slot in prefetcher.bound
        }
        for seek, evaluate in zip(step.seeks, values, strict=True):
            sought = evaluate(table, run)
            guessed = vertices[seek.slot] = guesses(seek, sought, run)
            table.columns[_guess_column(seek.slot)] = list(zip(sought, guessed.tolist(), strict=True))
        prefetcher.fetch(vertices, run)
        return table

    return fetched


def seek(stage: Stage, step: steps.Seek, compiler: ListCompiler) -> Step:
    if step.method == "hash":
        raise Declined
    value, guess_column = compiler.compile(step.value), _guess_column(step.slot)
    own = Need(frozenset((step.key,))) if step.method == "index" else LABELS
    ahead_of = compile_need(stage.needs.get(step.slot, NOTHING) | own)
    takes_one_key = step.method == "index" and not step.many

    def found(table: Table, run: Run) -> Table | Iterator[Batch]:
        guessed = table.columns.get(guess_column)
        values = value(table, run) if guessed is None else [each for each, _ in guessed]
        by_row: Sequence[Sequence[int]]
        if not takes_one_key or not _SELF_EQUAL.issuperset(map(type, values)):
            by_row = _find_each(step, values, ahead_of(run), run)
        elif guessed is None and table.size == 1:
            by_row = run.graph.seek_few(step.label, step.key, values, ahead_of(run))
        else:
            by_row = _find_plain(step, values, dict(guessed or ()), ahead_of(run), run)
        return with_vertices(table, step.slot, by_row, stage.keep, run)

    return found


def _find_plain(
    step: steps.Seek, values: list[Any], guessed: dict[Any, int], ahead: Lookahead, run: Run
) -> list[list[int]]:
    """Under a unique key, a guessed vertex that has the value proves itself."""
    graph, found = run.graph, {}
    guessed = {value: vertex for value, vertex in guessed.items() if vertex != NULL_ID}
    if guessed and (step.label, step.key) in graph.schema().unique_keys:
        records = graph.records_few(list(guessed.values()), ahead)
        for (value, vertex), record in zip(guessed.items(), records, strict=True):
            if record and step.label in record.labels and equals(record.properties.get(step.key), value):
                found[value] = [vertex]
    if missing := [value for value in dict.fromkeys(values) if value not in found]:
        found.update(zip(missing, graph.seek_few(step.label, step.key, missing, ahead), strict=True))
    return [found[value] for value in values]


def _find_each(step: steps.Seek, values: list[Any], ahead: Lookahead, run: Run) -> list[list[int]]:
    if sum(len(value) for value in values if type(value) is list) > tables.ROWS_MAX:
        raise Declined
    by_row = [wanted_values(step, value) for value in values]
    wanted: dict[Hashable, Value] = {key: each for keys in by_row for key, each in keys.items()}
    if not wanted:
        return [[] for _ in by_row]
    sought = list(wanted.values())
    if step.method == "index":
        found = run.graph.seek_few(step.label, step.key, sought, ahead)
    else:
        records = run.graph.records_few(sought, ahead)
        found = [[] if record is None else [vertex] for vertex, record in zip(sought, records, strict=True)]
    by_key = dict(zip(wanted, found, strict=True))
    if not step.many:
        return [by_key[next(iter(keys))] if keys else [] for keys in by_row]
    return [[vertex for key in keys for vertex in by_key[key]] for keys in by_row]
