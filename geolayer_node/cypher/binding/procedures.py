"""Binds calls of procedures."""

from __future__ import annotations

import difflib
from typing import Final

from msgspec.structs import replace

from geolayer_node.cypher import steps
from geolayer_node.cypher.binding.expressions import ExpressionBinder
from geolayer_node.cypher.binding.scope import (
    Binding,
    Context,
    Scope,
    already_bound,
    require,
    without_lengths,
)
from geolayer_node.cypher.faults import Fault, syntax_fault
from geolayer_node.cypher.semantics.signatures import Procedure
from geolayer_node.cypher.syntax import tree

_REFUSED: Final = {
    "gds.": "The Graph Data Science library is not supported. `geolayer analyze` runs graph algorithms.",
    "db.index.fulltext.": "Full-text indexes are not supported.",
    "db.index.vector.": "Vector indexes are not supported.",
}


def procedure_of(context: Context, call: tree.CallProcedure) -> Procedure:
    name = call.name.lower()
    if name in context.procedures:
        return context.procedures[name]
    close = difflib.get_close_matches(name[:60], context.procedures, n=1, cutoff=0.8)
    hint = f"Did you mean {context.procedures[close[0]].name}?" if close else "SHOW PROCEDURES lists them."
    hint = next((why for prefix, why in _REFUSED.items() if name.startswith(prefix)), hint)
    # Tools probe for procedures, and go on only after this detail.
    raise Fault("ProcedureError", "ProcedureNotFound", f"there is no procedure {call.name}. {hint}", call.at)


def with_implied_parts(context: Context, query: tree.Query) -> tree.Query:
    """SHOW, and a CALL that stands alone, may leave out their arguments, their YIELD and their RETURN."""
    call, *rest = query.parts[0]
    if len(query.parts) > 1 or not isinstance(call, tree.CallProcedure) or call.name == "#csv":
        return query
    if rest and not call.name.startswith("#"):
        return query
    procedure, arguments = procedure_of(context, call), call.arguments
    if arguments is None:
        required = [each.name for each in procedure.arguments if each.default is ...]
        arguments = tuple(tree.Parameter(name, at=call.at) for name in required)
    yields = call.yields or tuple((column, column) for column in procedure.columns)
    clauses = [replace(call, arguments=arguments, yields=yields, star=False), *rest]
    last, names = clauses[-1], [variable for _, variable in yields]
    if isinstance(last, tree.Projection) and not last.star:
        names = [item.alias or getattr(item.expression, "name", item.text) for item in last.items]
    if names and not (isinstance(last, tree.Projection) and last.final):
        items = tuple(tree.Item(tree.Variable(name, at=call.at), name, name) for name in names)
        clauses.append(tree.Projection(True, items, at=call.at))
    return replace(query, parts=(tuple(clauses),))


def bind_invocation(
    context: Context, scope: Scope, call: tree.CallProcedure
) -> tuple[list[steps.Step], Scope]:
    procedure, mark = procedure_of(context, call), len(context.slots_read)
    if call.star:
        raise syntax_fault("UnexpectedSyntax", "within a query, YIELD must name its columns.", call.at)
    after = without_lengths(scope) if call.optional else dict(scope)
    arguments = _arguments(ExpressionBinder(context, dict(after)), procedure, call)
    outputs = {}
    for column, variable in call.yields:
        if column not in procedure.columns:
            message = f"{procedure.name} has no column `{column}`. It has: {', '.join(procedure.columns)}."
            raise syntax_fault("UndefinedVariable", message, call.at)
        if variable in after and not variable.startswith(tree.HIDDEN):
            raise already_bound(variable, call.at)
        after[variable] = Binding(context.new_slot(variable.lstrip(tree.HIDDEN)), procedure.columns[column])
        outputs[after[variable].slot] = list(procedure.columns).index(column)
    kind = steps.WritingInvoke if procedure.writes else steps.Invoke
    body: list[steps.Step] = [kind(procedure, arguments, outputs, call.at)]
    if call.condition is not None:
        condition = ExpressionBinder(context, after).predicate(call.condition)
        body.append(steps.Filter(tuple(tree.conjuncts(condition))))
    if call.optional:
        return [steps.Apply("optional", body, context.read_since(mark, scope))], after
    return body, after


def _arguments(
    binder: ExpressionBinder, procedure: Procedure, call: tree.CallProcedure
) -> tuple[tree.Expression, ...]:
    fewest, most = sum(each.default is ... for each in procedure.arguments), len(procedure.arguments)
    if call.arguments is None and fewest:
        message = f"within a query, {procedure.name} needs its arguments in parentheses."
        raise syntax_fault("InvalidArgumentPassingMode", message, call.at)
    given = call.arguments or ()
    if not fewest <= len(given) <= most:
        wanted = f"{fewest} to {most}" if most > fewest else f"{most}"
        message = f"{procedure.name} was given {len(given)} arguments, and takes {wanted}."
        raise syntax_fault("InvalidNumberOfArguments", message, call.at)
    defaults = [tree.Constant(each.default) for each in procedure.arguments[len(given) :]]
    return tuple(
        require(binder.bind(value), declared.accepted, f"the argument `{declared.name}`")
        for value, declared in zip((*given, *defaults), procedure.arguments, strict=True)
    )
