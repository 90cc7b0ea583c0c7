"""Steps that filter, compute, repeat, order and cut a few rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from geolayer_node.cypher import steps
from geolayer_node.cypher.binding.projections import check_amount
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.running.few import table as tables
from geolayer_node.cypher.running.few.expressions import SCALARS, ListCompiler, of_kinds, true_rows
from geolayer_node.cypher.running.few.table import Declined, Table
from geolayer_node.cypher.semantics.comparison import SELF_KEYED, group_key, order_key
from geolayer_node.cypher.syntax.tree import Expression

Step = Callable[[Table, Run], Table]


def filter_rows(step: steps.Filter, compiler: ListCompiler) -> Step:
    tests = [compiler.compile(condition) for condition in step.conditions]

    def passing(table: Table, run: Run) -> Table:
        for test in tests:
            if len(rows := true_rows(test(table, run))) < table.size:
                table = table.take(rows)
        return table

    return passing


def project(step: steps.Project, compiler: ListCompiler) -> Step:
    items = [(slot, compiler.compile(item)) for slot, item in step.items.items()]

    def projected(table: Table, run: Run) -> Table:
        for slot, evaluate in items:
            table.columns[slot] = evaluate(table, run)
        return table

    return projected


def unwind(step: steps.Unwind, compiler: ListCompiler) -> Step:
    source = compiler.compile(step.source)

    def unwound(table: Table, run: Run) -> Table:
        lists = [
            each if type(each) is list else [] if each is None else [each] for each in source(table, run)
        ]
        if sum(map(len, lists)) > tables.ROWS_MAX:
            raise Declined
        result = table.take([row for row, items in enumerate(lists) for _ in items])
        result.columns[step.slot] = [item for items in lists for item in items]
        return result

    return unwound


def _group_keys(values: list[Any]) -> Iterable[Any]:
    return values if SELF_KEYED.issuperset(map(type, values)) else map(group_key, of_kinds(SCALARS, values))


def distinct(step: steps.Distinct) -> Step:
    def without_repeats(table: Table, run: Run) -> Table:
        columns = [_group_keys(table.columns[slot]) for slot in step.slots]
        firsts: dict[tuple[Any, ...], int] = {}
        for row, key in enumerate(zip(*columns, strict=True)):
            firsts.setdefault(key, row)
        return table if len(firsts) == table.size else table.take(list(firsts.values()))

    if not step.slots:
        raise Declined
    return without_repeats


def _amount(expression: Expression, compiler: ListCompiler) -> Callable[[Run], int]:
    evaluate = compiler.compile(expression)
    return lambda run: check_amount(evaluate(Table(1, {}), run)[0], expression.at)


def sort(step: steps.Sort, compiler: ListCompiler) -> Step:
    keys = [(compiler.compile(key.expression), key.descending) for key in step.keys]

    def in_order(table: Table, run: Run) -> Table:
        if table.size < 2:
            return table
        rows = list(range(table.size))
        for values, descending in reversed([(key(table, run), descending) for key, descending in keys]):
            is_plain = set(map(type, values)) in ({int}, {str})
            ordered = values if is_plain else list(map(order_key, of_kinds(SCALARS, values)))
            rows.sort(key=ordered.__getitem__, reverse=descending)
        return table.take(rows)

    return in_order


def slice_rows(step: steps.Slice, compiler: ListCompiler) -> Step:
    skip = step.skip and _amount(step.skip, compiler)
    limit = step.limit and _amount(step.limit, compiler)

    def cut(table: Table, run: Run) -> Table:
        start = skip(run) if skip else 0
        stop = min(table.size, start + limit(run)) if limit else table.size
        if start == 0 and stop == table.size:
            return table
        return Table(max(0, stop - start), {slot: each[start:stop] for slot, each in table.columns.items()})

    return cut
