"""Keeps the search of a MERGE linear where no index does.

MERGE searches once for each row. A search that scans a label or reads a hub's edges would cost as much as
the rows before it have created. So once a step of the search has served a few rows, what it reads goes into
a table, keyed by the properties that the pattern gives.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Final

import numpy as np
from msgspec.structs import replace

from geolayer_node.cypher import steps
from geolayer_node.cypher.planning.estimates import OPPOSITE
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.running.columns import (
    Batch,
    in_batches,
    values_of,
)
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.expressions import Compiler
from geolayer_node.cypher.running.hints import compile_hop
from geolayer_node.cypher.running.merge_tables import EdgeTable, NeighbourTable, Table, VertexTable, Wanted
from geolayer_node.cypher.semantics.comparison import equals, group_key
from geolayer_node.cypher.semantics.functions import has_subquery, is_volatile
from geolayer_node.cypher.semantics.model import is_storable
from geolayer_node.cypher.syntax import tree
from geolayer_node.model.graph import Hop, Lookahead

ROWS_WITHOUT_TABLE: Final = 16  # so few searches cost less than a table
_FOUND_PER_ROW_MAX: Final = 8  # an index that gives more does not tell the rows apart


def _wanted(slot: str, conditions: Sequence[tree.Expression], inputs: frozenset[str]) -> Wanted:
    labels, values = set(), {}
    for condition in conditions:
        match condition:
            case tree.HasLabel(tree.Variable(name), label) if name == slot:
                labels.add(label)
            case tree.Operation("=", (tree.Property(tree.Variable(name), key), value)) if name == slot:
                if tree.free_slots(value) <= inputs and not (is_volatile(value) or has_subquery(value)):
                    values[key] = value
    return Wanted(frozenset(labels), values)


def _conditions(later: Sequence[steps.Step]) -> tuple[tree.Expression, ...]:
    return later[0].conditions if later and isinstance(later[0], steps.Filter) else ()


def with_table(
    plain: Operator, stage: Stage, later: Sequence[steps.Step], inputs: frozenset[str], compiler: Compiler
) -> Operator:
    """An operator that gives at least those rows of `plain` which survive the `later` steps."""
    step = stage.step
    if isinstance(step, steps.Expand) and not step.link.span:
        assert stage.hop is not None
        own = _wanted(step.link.slot, _conditions(later), inputs)
        far = _wanted(step.link.right, () if step.into else _conditions(later), inputs)
        hop = compile_hop(stage.hop)
        aheads = compiler.ahead(step.link.left), compiler.ahead(step.link.right, far.need)

        def edges(run: Run) -> Table:
            return EdgeTable(run, step, own, far, hop(run), [ahead(run) for ahead in aheads])

        return _looking_up(plain, edges, [*own.values.values(), *far.values.values()], stage, compiler)
    if isinstance(step, steps.Scan) or (
        isinstance(step, steps.Seek) and step.method != "id" and not step.many
    ):
        return _starting(plain, stage, later, inputs, compiler)
    return plain


def _starting(
    plain: Operator, stage: Stage, later: Sequence[steps.Step], inputs: frozenset[str], compiler: Compiler
) -> Operator:
    step = stage.step
    assert isinstance(step, steps.Scan | steps.Seek)
    labels, values = _wanted(step.slot, _conditions(later), inputs)
    indexed = isinstance(step, steps.Seek) and step.method == "index"
    if isinstance(step, steps.Seek):
        values = {step.key: step.value} | {key: value for key, value in values.items() if key != step.key}
    wanted = Wanted((labels | {step.label}) - {""}, values)
    ahead = compiler.ahead(step.slot, wanted.need)

    def vertices(run: Run) -> Table:
        return VertexTable(run, step, wanted, ahead(run), indexed=indexed)

    if (joining := _link_from_input(step.slot, later, inputs)) is None:
        is_useful = len(values) > indexed
        return _looking_up(plain, vertices, list(values.values()), stage, compiler) if is_useful else plain
    link, own = joining

    def neighbours(run: Run) -> Table:
        hop, aheads = Hop(link.types, link.direction, ahead(run)), [Lookahead(), ahead(run)]
        return NeighbourTable(run, steps.Expand(link, into=False, backwards=False), own, wanted, hop, aheads)

    along_link = _looking_up(plain, neighbours, [*own.values.values(), *values.values()], stage, compiler)
    return _while_selective(plain, along_link) if indexed else along_link


def _link_from_input(
    slot: str, later: Sequence[steps.Step], inputs: frozenset[str]
) -> tuple[steps.Link, Wanted] | None:
    """An edge that must lead to `slot` from a vertex that the rows bring."""
    for position, step in enumerate(later):
        if isinstance(step, steps.Expand) and not (link := step.link).span:
            if link.left == slot:
                link = replace(link, left=link.right, right=slot, direction=OPPOSITE[link.direction])
            if link.left in inputs and link.right == slot:
                return link, _wanted(link.slot, _conditions(later[position + 1 :]), inputs)
    return None


def _while_selective(seek: Operator, otherwise: Operator) -> Operator:
    """An index spares reading a hub's edges, unless many rows create vertices with one value."""

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        use: _Use = run.kept.get(operator) or run.kept.setdefault(operator, _Use())
        for batch in batches:
            use.rows += batch.size
            found = []
            for part in () if use.has_given_up else seek([batch], run):
                use.rows_found += part.size
                use.has_given_up = ROWS_WITHOUT_TABLE < use.rows < use.rows_found / _FOUND_PER_ROW_MAX
                if use.has_given_up:
                    break
                found.append(part)
            yield from otherwise([batch], run) if use.has_given_up else found

    return operator


class _Use:
    """One step's state in one run."""

    rows = rows_found = 0
    table: Table | None = None
    has_given_up = False


def _looking_up(
    plain: Operator,
    new_table: Callable[[Run], Table],
    expressions: list[tree.Expression],
    stage: Stage,
    compiler: Compiler,
) -> Operator:
    evaluators = [compiler.compile(expression) for expression in expressions]

    def looked_up(batch: Batch, table: Table, run: Run) -> Iterable[Batch] | None:
        columns = [values_of(evaluate(batch, run), batch.size) for evaluate in evaluators]
        values = [[column[row] for column in columns] for row in range(batch.size)]
        anchors = table.anchors_of(batch, values)
        askers = [n for n, row in enumerate(values) if all(is_storable(v) and equals(v, v) for v in row)]
        if new := {anchors[row]: values[row] for row in askers if anchors[row] not in table.anchors}:
            if not table.load(new):
                return None
            table.anchors.update(new)
        rows: list[int] = []
        items: list[Any] = []
        for row in askers:
            run.budget.check()
            items += table.get((anchors[row], *map(group_key, values[row])))
            rows += [row] * (len(items) - len(rows))
            run.budget.check_room(64 * len(items))
        if not items:
            return ()
        return in_batches(batch.take(np.array(rows, np.int64), stage.keep).extended(table.columns(items)))

    def operator(batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        use: _Use = run.kept.get(operator) or run.kept.setdefault(operator, _Use())
        for batch in batches:
            use.rows += batch.size
            if use.table is None and use.rows > ROWS_WITHOUT_TABLE and not use.has_given_up:
                use.table = new_table(run)
                run.watchers.append(use.table)
            found = looked_up(batch, use.table, run) if use.table else None
            if found is None and use.table:
                run.watchers.remove(use.table)
                use.table, use.has_given_up = None, True
            yield from plain([batch], run) if found is None else found

    return operator
