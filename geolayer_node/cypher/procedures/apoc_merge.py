"""MERGE with labels, types and keys that come from the data. Each *form* of them gets a plan of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Final, NamedTuple

import numpy as np

from geolayer.values import Properties, Value
from geolayer_node.cypher.binding.queries import bind
from geolayer_node.cypher.faults import argument_fault
from geolayer_node.cypher.planning.planner import plan_query
from geolayer_node.cypher.running.columns import Batch, column_of, values_of
from geolayer_node.cypher.running.context import Operator, Run
from geolayer_node.cypher.running.pipeline import compile_plan
from geolayer_node.cypher.semantics.functions import checked_names
from geolayer_node.cypher.semantics.signatures import Argument, Procedure
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Variable

_PLAN_BYTES: Final = 20_000


class _Form(NamedTuple):
    is_edge: bool
    names: tuple[str, ...]
    keys: tuple[str, ...]


class _Row(NamedTuple):
    """Its fields are the variables of a form's plan."""

    identity: Properties
    on_create: Properties
    on_match: Properties
    start: Value = None
    end: Value = None


def _query(form: _Form) -> tree.Query:
    identity = tree.MapOf(form.keys, tuple(tree.Property(Variable("identity"), key) for key in form.keys))
    if form.is_edge:
        ends = tuple(tree.VertexPattern(name, (), None, None) for name in ("start", "end"))
        pattern = tree.Pattern(
            None, ends, (tree.EdgePattern("merged", form.names, "out", None, identity, None),)
        )
    else:
        labels = tuple((name,) for name in form.names)
        pattern = tree.Pattern(None, (tree.VertexPattern("merged", labels, identity, None),), ())
    on_create, on_match = (
        (tree.Change("merge", Variable("merged"), (), Variable(name)),) for name in ("on_create", "on_match")
    )
    items = tuple(tree.Item(Variable(name), name, name) for name in ("position", "merged"))
    return tree.Query(((tree.Merge(pattern, on_create, on_match), tree.Projection(True, items)),))


def _plan(form: _Form, run: Run) -> tuple[Operator, list[str]]:
    if form not in run.kept:
        run.budget.charge(_PLAN_BYTES)
        bound = bind(_query(form), run.budget, {}, ("position", *_Row._fields))
        stages = plan_query(bound, run.graph.schema(), run.graph.statistics(), run.budget)
        run.kept[form] = compile_plan(stages), list(bound.columns.values())
    plan: tuple[Operator, list[str]] = run.kept[form]
    return plan


def _merge(
    read: Callable[..., tuple[_Form, _Row]], run: Run, inputs: Sequence[Sequence[Value]]
) -> Iterator[tuple[int, Sequence[Value]]]:
    forms, rows = zip(*[read(*values) for values in inputs], strict=True)
    order = list(range(len(rows)))
    names = [name for form in set(forms) for name in form.names]
    if len(names) == len(set(names)) and all(form.names for form in forms):
        order.sort(key=forms.__getitem__)  # no form can find what another creates, so each needs one batch
    results: list[tuple[int, Sequence[Value]]] = []
    for form, group in groupby(order, forms.__getitem__):
        positions = list(group)
        columns = {name: column_of([rows[n][at] for n in positions]) for at, name in enumerate(_Row._fields)}
        operator, slots = _plan(form, run)
        for batch in operator([Batch(len(positions), columns | {"position": np.array(positions)})], run):
            origins, merged = (values_of(batch.columns[slot], batch.size) for slot in slots)
            results += [(origin, (element,)) for origin, element in zip(origins, merged, strict=True)]
    return iter(sorted(results, key=lambda result: result[0]))


def _vertex(labels: Value, identity: Value, on_create: Value, on_match: Value) -> tuple[_Form, _Row]:
    if not identity:
        raise argument_fault("apoc.merge.node needs at least one property that identifies the vertex.")
    form = _Form(False, tuple(checked_names(labels or [])), tuple(sorted(identity)))
    return form, _Row(identity, on_create or {}, on_match or {})


def _edge(
    start: Value, edge_type: Value, identity: Value, on_create: Value, end: Value, on_match: Value
) -> tuple[_Form, _Row]:
    form = _Form(True, tuple(checked_names(edge_type)), tuple(sorted(identity or ())))
    return form, _Row(identity or {}, on_create or {}, on_match or {}, start, end)


PROCEDURES: Final = (
    Procedure(
        "apoc.merge.node",
        "Merges a vertex whose labels and keys are given as values.",
        (
            Argument("labels", "list"),
            Argument("identProps", "map"),
            Argument("onCreateProps", "map", {}),
            Argument("onMatchProps", "map", {}),
        ),
        {"node": "vertex"},
        partial(_merge, _vertex),
        writes=True,
    ),
    Procedure(
        "apoc.merge.relationship",
        "Merges an edge whose type and keys are given as values.",
        (
            Argument("startNode", "vertex"),
            Argument("relType", "string"),
            Argument("identProps", "map"),
            Argument("onCreateProps", "map"),
            Argument("endNode", "vertex"),
            Argument("onMatchProps", "map", {}),
        ),
        {"rel": "edge"},
        partial(_merge, _edge),
        writes=True,
    ),
)
