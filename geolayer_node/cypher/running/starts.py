"""Steps that find the vertices where a pattern starts."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import Final

import numpy as np

from geolayer.cluster.items import Ids
from geolayer.values import Value
from geolayer_node.cypher import steps
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.planning.needs import LABELS, Need
from geolayer_node.cypher.running.columns import NO_IDS, Batch, Same, Vertices, values_of
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.hints import rows_to_try
from geolayer_node.cypher.running.keys import spread
from geolayer_node.cypher.semantics.comparison import equals, group_key
from geolayer_node.cypher.semantics.model import VertexRef, describe, is_storable
from geolayer_node.model.graph import Lookahead

_VERTEX_ID_MAX: Final = 1 << 53


def _crossed(batch: Batch, slot: str, vertices: Ids, keep: frozenset[str], run: Run) -> Iterator[Batch]:
    """Every row with every one of `vertices`."""
    for rows, places in spread(np.full(batch.size, len(vertices))):
        run.budget.check()
        yield batch.take(rows, keep).extended({slot: Vertices(vertices[places])})


def scan(step: steps.Scan, compiler: Compiler, keep: frozenset[str]) -> Operator:
    ahead = compiler.ahead(step.slot)

    def portions(run: Run) -> Iterator[Ids]:
        """A few first, if a LIMIT may be content with those."""
        hint = ahead(run)
        limit = rows_to_try(step.limit, run.parameters)
        if limit is None or hint.filters or hint.labels:
            yield run.graph.scan(step.label, hint)
            return
        first = run.graph.scan(step.label, hint, limit)[:limit]
        yield first
        if len(first) == limit:
            everything = run.graph.scan(step.label, hint)
            yield everything[~np.isin(everything, first)]

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        scanned: list[Ids] = []
        for batch in batches:
            done = 0
            if not scanned:
                # One row alone takes the portions, so that rows keep one order whatever the limit.
                done = 1 if step.limit else batch.size
                for vertices in portions(run):
                    scanned.append(vertices)
                    yield from _crossed(batch.between(0, done), step.slot, vertices, keep, run)
            if done < batch.size:
                yield from _crossed(
                    batch.between(done, batch.size), step.slot, np.concatenate(scanned), keep, run
                )

    return operator


def count_vertices(step: steps.CountVertices) -> Operator:
    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        for batch in batches:
            if count := run.graph.count(step.label):
                yield batch.extended({step.slot: np.full(batch.size, count)})

    return operator


def as_id(value: Value) -> int | None:
    """Generous, because the condition that led to a seek by id is still tested afterwards."""
    if type(value) is str and value.isascii() and value.isdigit() and len(value) < 20:
        value = int(value)
    if type(value) in (int, float, VertexRef) and 0 <= value < _VERTEX_ID_MAX:
        return int(value)
    return None


def wanted_values(step: steps.Seek, value: Value) -> dict[Hashable, Value]:
    """The distinct values that one row looks for, without those that equal nothing."""
    if step.many and value is not None and type(value) is not list:
        message = f"the right side of IN must be a list, not {describe(value)}."
        raise Fault("TypeError", "InvalidArgumentType", message, step.value.at)
    values = (value or []) if step.many else [value]
    if step.method == "id":
        return {vertex: vertex for vertex in map(as_id, values) if vertex is not None}
    return {group_key(each): each for each in values if is_storable(each) and equals(each, each)}


class _Finder:
    """Finds the vertices for many values in one call."""

    def __init__(self, step: steps.Seek, ahead: Lookahead, run: Run) -> None:
        self.step, self.ahead, self.run = step, ahead, run
        self._table: dict[Hashable, list[int]] | None = None

    def find(self, wanted: dict[Hashable, Value]) -> list[Ids]:
        step, graph = self.step, self.run.graph
        if step.method == "index":
            return graph.seek(step.label, step.key, list(wanted.values()), self.ahead)
        if step.method == "id":
            vertices = np.array(list(wanted), np.int64)
            records = graph.records(vertices, self.ahead)
            return [NO_IDS if record is None else vertices[n : n + 1] for n, record in enumerate(records)]
        if self._table is None:
            self._table = self._scan()
        return [np.array(self._table.get(key, ()), np.int64) for key in wanted]

    def _scan(self) -> dict[Hashable, list[int]]:
        # What follows concerns only the few vertices that match, so it is not sent along with the scan.
        ahead = Lookahead((self.step.key,), self.ahead.labels, self.ahead.filters)
        vertices = self.run.graph.scan(self.step.label, ahead)
        self.run.budget.check_room(200 * len(vertices))
        table: dict[Hashable, list[int]] = {}
        if len(vertices):
            values = self.run.graph.column(vertices, self.step.key, ahead).tolist()
            for vertex, value in zip(vertices.tolist(), values, strict=True):
                table.setdefault(group_key(value), []).append(vertex)
        return table


def seek(step: steps.Seek, compiler: Compiler, keep: frozenset[str]) -> Operator:
    value = compiler.compile(step.value)
    ahead = compiler.ahead(step.slot, LABELS if step.method == "id" else Need())

    def found_for(batch: Batch, finder: _Finder, run: Run) -> Iterator[Batch]:
        column = value(batch, run)
        shared = isinstance(column, Same) or batch.size == 1
        by_row = []
        for each in values_of(column, 1 if shared else batch.size):
            run.budget.check()
            by_row.append(wanted_values(step, each))
        wanted = {key: each for keys in by_row for key, each in keys.items()}
        if not wanted:
            return
        found = finder.find(wanted)
        vertices = found[0] if len(found) == 1 else np.concatenate(found)
        if shared and batch.size == len(vertices) == 1:
            yield batch.only(keep).extended({step.slot: Vertices(vertices)})
        elif shared:
            yield from _crossed(batch, step.slot, vertices, keep, run)
        else:
            numbers = {key: number for number, key in enumerate(wanted)}
            asked = np.array([numbers[key] for keys in by_row for key in keys], np.int64)
            askers = np.arange(batch.size).repeat([len(keys) for keys in by_row])
            counts = np.array([len(ids) for ids in found], np.int64)
            starts = (counts.cumsum() - counts)[asked]
            for places, repetitions in spread(counts[asked]):
                run.budget.check()
                matches = Vertices(vertices[starts[places] + repetitions])
                yield batch.take(askers[places], keep).extended({step.slot: matches})

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        finder = _Finder(step, ahead(run), run)
        for batch in batches:
            yield from found_for(batch, finder, run)

    return operator
