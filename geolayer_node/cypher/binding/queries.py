"""Binds whole queries: the order of clauses, UNION and subqueries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Final

from msgspec.structs import replace

from geolayer.plumbing.budget import Budget
from geolayer_node.cypher import steps
from geolayer_node.cypher.binding import writing
from geolayer_node.cypher.binding.expressions import ExpressionBinder
from geolayer_node.cypher.binding.matching import bind_match
from geolayer_node.cypher.binding.procedures import bind_invocation, procedure_of, with_implied_parts
from geolayer_node.cypher.binding.projections import ProjectionBinder
from geolayer_node.cypher.binding.scope import (
    Binding,
    Context,
    Scope,
    Typed,
    already_bound,
    common_type,
    element_type,
    require,
    without_lengths,
)
from geolayer_node.cypher.faults import syntax_fault, unsupported
from geolayer_node.cypher.semantics.signatures import Procedures
from geolayer_node.cypher.steps import Step
from geolayer_node.cypher.syntax import tree

_UPDATING: Final = (tree.Create, tree.Merge, tree.Update, tree.Delete, tree.Foreach)


@dataclass(frozen=True)
class BoundQuery:
    steps: list[Step]
    columns: dict[str, str]  # the slot of each
    parameters: dict[str, int]  # where each is first used


def bind(
    query: tree.Query, budget: Budget, procedures: Procedures, given: tuple[str, ...] = ()
) -> BoundQuery:
    """`given` are variables that the first rows will have, in slots of the same names."""
    context = Context(_bind_subquery, budget, procedures)
    query = with_implied_parts(context, query)
    body, returned = _bind_query(context, query, {name: Binding(name, "any") for name in given}, {})
    _check_ending(context, query)
    _check_batching(body, outermost=True)
    return BoundQuery(body, {name: binding.slot for name, binding in returned.items()}, context.parameters)


def _returns(clauses: tuple[tree.Clause, ...]) -> bool:
    return isinstance(clauses[-1], tree.Projection) and clauses[-1].final


def _may_end(context: Context, last: tree.Clause) -> bool:
    if isinstance(last, tree.CallSubquery):
        return not _returns(last.query.parts[0])
    if isinstance(last, tree.CallProcedure):
        procedure = procedure_of(context, last)
        return procedure.writes or not procedure.columns
    return isinstance(last, (*_UPDATING, tree.Finish))


def _check_batching(body: list[Step], *, outermost: bool) -> None:
    has_written = False
    for step in body:
        if not isinstance(step, steps.InTransactions):
            has_written = has_written or steps.writes([step])
        elif not outermost:
            raise unsupported("IN TRANSACTIONS inside a subquery or a UNION", step.rows.at)
        elif has_written:
            remedy = "Move the write into the subquery, or into a statement of its own."
            raise unsupported("IN TRANSACTIONS after a clause that writes", step.rows.at, remedy)
        for inner in steps.bodies(step):
            _check_batching(inner, outermost=False)


def _check_ending(context: Context, query: tree.Query) -> None:
    for clauses in query.parts:
        last = clauses[-1]
        if not (_returns(clauses) or _may_end(context, last)):
            message = "a query must end with RETURN or with a clause that writes."
            raise syntax_fault("InvalidClauseComposition", message, last.at)


def _bind_query(context: Context, query: tree.Query, scope: Scope, outer: Scope) -> tuple[list[Step], Scope]:
    """The steps, and the columns that they return."""
    parts = [_bind_clauses(context, clauses, scope, outer) for clauses in query.parts]
    if len(parts) == 1:
        return parts[0]
    names = parts[0][1].keys()
    if any(returned.keys() != names for _, returned in parts):
        raise syntax_fault(
            "DifferentColumnsInUnion", "all parts of a UNION must return the same columns.", query.at
        )
    columns = {
        name: Binding(context.new_slot(name), common_type([returned[name].type for _, returned in parts]))
        for name in names
    }
    branches = [
        [*body, steps.Project({columns[name].slot: tree.Variable(returned[name].slot) for name in names})]
        for body, returned in parts
    ]
    slots = tuple(binding.slot for binding in columns.values())
    return [steps.Union(branches), *([steps.Distinct(slots)] if query.distinct else [])], columns


def _bind_clauses(
    context: Context, clauses: tuple[tree.Clause, ...], scope: Scope, outer: Scope
) -> tuple[list[Step], Scope]:
    body: list[Step] = []
    for clause in clauses:
        context.budget.check()
        if isinstance(clause, tree.Projection):
            added, scope = ProjectionBinder(context, scope, outer, clause).bind()
            body += added
        elif isinstance(clause, tree.CallProcedure):
            added, scope = bind_invocation(context, scope, clause)
            body += added
        elif not isinstance(clause, tree.Finish):
            step, scope = _bind_clause(context, clause, scope)
            body.append(step)
    return body, scope if _returns(clauses) else {}


def _bind_clause(context: Context, clause: tree.Clause, scope: Scope) -> tuple[Step, Scope]:
    match clause:
        case tree.Match(optional=False):
            return bind_match(context, scope, clause)
        case tree.Match():
            mark = len(context.slots_read)
            match_step, after = bind_match(context, without_lengths(scope), clause)
            return steps.Apply("optional", [match_step], context.read_since(mark, scope)), {**after, **scope}
        case tree.Unwind():
            return _bind_unwind(context, clause, scope)
        case tree.Create():
            return writing.bind_create(context, scope, clause)
        case tree.Merge():
            return writing.bind_merge(context, scope, clause)
        case tree.Update(changes):
            return writing.bind_changes(context, scope, changes), scope
        case tree.Delete():
            return writing.bind_delete(context, scope, clause), scope
        case tree.Foreach():
            return _bind_foreach(context, clause, scope), scope
    assert isinstance(clause, tree.CallSubquery)
    return _bind_call(context, clause, scope)


def _bind_unwind(context: Context, clause: tree.Unwind | tree.Foreach, scope: Scope) -> tuple[Step, Scope]:
    source = ExpressionBinder(context, scope).bind(clause.source)
    if clause.variable in scope and isinstance(clause, tree.Unwind):
        raise already_bound(clause.variable, clause.at)
    binding = Binding(context.new_slot(clause.variable), element_type(source.type))
    return steps.Unwind(source.expression, binding.slot), {**scope, clause.variable: binding}


def _bind_foreach(context: Context, loop: tree.Foreach, scope: Scope) -> Step:
    for clause in loop.clauses:
        if not isinstance(clause, _UPDATING):
            raise syntax_fault(
                "InvalidClauseComposition", "FOREACH can only hold clauses that write.", clause.at
            )
    mark = len(context.slots_read)
    unwind, inner = _bind_unwind(context, loop, without_lengths(scope))
    body, _ = _bind_clauses(context, loop.clauses, inner, {})
    return steps.Apply("effect", [unwind, *body], context.read_since(mark, scope))


def _bind_call(context: Context, call: tree.CallSubquery, scope: Scope) -> tuple[Step, Scope]:
    mark = len(context.slots_read)
    visible = without_lengths(scope)
    if call.imports is None:
        query = tree.Query(tuple(map(_with_imports, call.query.parts)), call.query.distinct, at=call.query.at)
        body, returned = _bind_query(context, query, visible, {})
    else:
        names = visible if call.imports == ("*",) else call.imports
        imported = {name: context.look_up(visible, name, call.at) for name in names}
        body, returned = _bind_query(context, call.query, imported, imported)
    _check_ending(context, call.query)
    for name in returned.keys() & scope.keys():
        raise already_bound(name, call.at)
    if returned and (call.optional or call.batching):
        # An imported variable that is returned needs a slot of its own, which may be null.
        fresh = {name: Binding(context.new_slot(name), binding.type) for name, binding in returned.items()}
        body = [
            *body,
            steps.Project({fresh[name].slot: tree.Variable(returned[name].slot) for name in fresh}),
        ]
        returned = fresh
    kind: Final = "effect" if not returned else "optional" if call.optional else "join"
    step = steps.Apply(kind, body, context.read_since(mark, scope))
    after = {**scope, **returned}
    return _in_transactions(context, step, call.batching, after) if call.batching else (step, after)


def _in_transactions(
    context: Context, call: steps.Apply, batching: tree.Batching, scope: Scope
) -> tuple[Step, Scope]:
    rows = require(ExpressionBinder(context, {}).bind(batching.rows), ("integer",), "OF ... ROWS")
    status = None
    if batching.status is not None:
        if batching.status in scope:
            raise already_bound(batching.status, batching.at)
        if batching.on_error == "FAIL":
            message = "REPORT STATUS needs ON ERROR CONTINUE or ON ERROR BREAK."
            raise syntax_fault("InvalidClauseComposition", message, batching.at)
        status = context.new_slot(batching.status)
        scope = {**scope, batching.status: Binding(status, "map")}
    rows = replace(rows, at=batching.at)
    return steps.InTransactions(call.kind, call.body, call.inputs, rows, batching.on_error, status), scope


def _with_imports(clauses: tuple[tree.Clause, ...]) -> tuple[tree.Clause, ...]:
    """Only a leading WITH sees the outer variables. Without one, an empty WITH hides them."""
    imports = isinstance(clauses[0], tree.Projection) and not clauses[0].final
    return clauses if imports else (tree.Projection(False, ()), *clauses)


def _bind_subquery(context: Context, subquery: tree.Subquery, scope: Scope) -> Typed:
    mark = len(context.slots_read)
    outer = without_lengths(scope)
    body, returned = _bind_query(context, subquery.query, outer, outer)
    if steps.writes(body):
        raise syntax_fault(
            "InvalidClauseComposition", "a subquery in an expression cannot write.", subquery.at
        )
    result, static_type = None, "boolean" if subquery.kind == "exists" else "integer"
    if subquery.kind == "collect":
        if len(returned) != 1:
            raise syntax_fault(
                "InvalidClauseComposition", "COLLECT {...} must return one column.", subquery.at
            )
        (column,) = returned.values()
        result, static_type = column.slot, f"list of {column.type}"
    inputs = context.read_since(mark, scope)
    context.budget.check()
    meaning = tree.shape(subquery), *(slot for slot in context.slots_read[mark:] if slot in inputs)
    number = context.subquery_numbers.setdefault(meaning, len(context.subquery_numbers))
    return Typed(tree.Correlated(subquery.kind, body, inputs, result, number, at=subquery.at), static_type)
