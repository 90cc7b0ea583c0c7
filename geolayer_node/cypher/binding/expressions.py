"""Binds expressions: names become slots, aggregates are lifted out, and types are checked where known."""

from __future__ import annotations

import difflib
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Final

from geolayer_node.cypher.binding.scope import (
    Binding,
    Context,
    Scope,
    Typed,
    base_type,
    common_type,
    element_type,
    require,
)
from geolayer_node.cypher.faults import Fault, syntax_fault, unsupported
from geolayer_node.cypher.semantics.functions import AGGREGATES, FUNCTIONS, is_volatile
from geolayer_node.cypher.semantics.model import TYPE_NAMES
from geolayer_node.cypher.semantics.signatures import Function
from geolayer_node.cypher.steps import length_slot
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression

_LOGICAL: Final = ("AND", "OR", "XOR", "NOT")
_ARITHMETIC: Final = ("-", "*", "/", "%", "^", "NEGATE")
_HAS_PROPERTIES: Final = ("vertex", "edge", "map")
_NULL_IF_SLOT: Final = "#nullif"  # the same for all, so that one that is written twice binds alike


@dataclass
class Aggregates:
    """Those of one WITH or RETURN. One that is written twice gets one slot."""

    calls: dict[str, tree.Call] = field(default_factory=dict)  # by slot
    slots: dict[object, str] = field(default_factory=dict)  # by shape

    def add(self, call: tree.Call, context: Context) -> str:
        key = tree.shape(call)
        if key not in self.slots:
            self.slots[key] = context.new_slot()
        self.calls[self.slots[key]] = call
        return self.slots[key]


@dataclass(frozen=True)
class ExpressionBinder:
    context: Context
    scope: Scope
    aggregates: Aggregates | None = None  # collects them, where they are allowed
    in_aggregate: bool = False

    def value(self, expression: Expression) -> Expression:
        return self.bind(expression).expression

    def predicate(self, expression: Expression, user: str = "WHERE") -> Expression:
        """Only here may a bare pattern stand for whether it has a match."""
        if type(expression) is not tree.Subquery:
            return require(self.bind(expression), ("boolean",), user)
        if expression.bare and expression.kind == "exists":
            self._check_nothing_new(expression)
        return require(self.context.bind_subquery(self.context, expression, self.scope), ("boolean",), user)

    def _check_nothing_new(self, predicate: tree.Subquery) -> None:
        match = predicate.query.parts[0][0]
        assert isinstance(match, tree.Match)
        for elements in (match.patterns[0].vertices, match.patterns[0].edges):
            for element in elements:
                if element.variable is not None:
                    self.context.look_up(self.scope, element.variable, element.at)

    def bind(self, expression: Expression) -> Typed:
        self.context.budget.check()
        at = expression.at
        match expression:
            case tree.Constant(value):
                return Typed(expression, TYPE_NAMES[type(value)])
            case tree.Parameter(name):
                self.context.parameters.setdefault(name, at)
                return Typed(expression, "any")
            case tree.Variable(name):
                binding = self.context.look_up(self.scope, name, at)
                return Typed(tree.Variable(binding.slot, at=at), binding.type)
            case tree.Property(subject, key):
                owner = self.bind(subject)
                kind = "SyntaxError" if owner.type == "path" else "TypeError"
                return Typed(
                    tree.Property(require(owner, _HAS_PROPERTIES, f".{key}", kind), key, at=at), "any"
                )
            case tree.HasLabel(subject, label):
                element = require(self.bind(subject), ("vertex", "edge"), "a label test")
                return Typed(tree.HasLabel(element, label, at=at), "boolean")
            case tree.ListOf(items):
                typed = [self.bind(item) for item in items]
                bound = tree.ListOf(tuple(item.expression for item in typed), at=at)
                return Typed(bound, f"list of {common_type([item.type for item in typed])}")
            case tree.MapOf(keys, values):
                return Typed(tree.MapOf(keys, tuple(map(self.value, values)), at=at), "map")
            case tree.Operation():
                return self._operation(expression)
            case tree.Call():
                return self._call(expression)
            case tree.Case():
                return self._case(expression)
            case tree.Comprehension():
                return self._comprehension(expression)
            case tree.Reduce():
                return self._reduce(expression)
        assert isinstance(expression, tree.Subquery)
        if expression.bare and expression.kind == "exists":
            message = "a pattern is not a value. Use EXISTS {...}, COUNT {...} or [pattern | value]."
            raise syntax_fault("UnexpectedSyntax", message, at)
        return self.context.bind_subquery(self.context, expression, self.scope)

    def _operation(self, operation: tree.Operation) -> Typed:
        operator = operation.operator
        if operator in _LOGICAL:
            tests = tuple(self.predicate(operand, operator) for operand in operation.operands)
            return Typed(tree.Operation(operator, tests, at=operation.at), "boolean")
        operands = [self.bind(operand) for operand in operation.operands]
        if operator == "IN":
            require(operands[1], ("list",), "the right side of IN")
        elif operator in _ARITHMETIC:
            for operand in operands:
                require(operand, ("integer", "float"), "arithmetic")
        elif operator == "||":
            for operand in operands:
                require(operand, ("string", "list"), "||")
        bound = tree.Operation(operator, tuple(operand.expression for operand in operands), at=operation.at)
        return Typed(bound, _result_type(operator, [operand.type for operand in operands]))

    def _call(self, call: tree.Call) -> Typed:
        if call.name in AGGREGATES:
            return self._aggregate(call)
        if call.distinct:
            raise syntax_fault("UnexpectedSyntax", "only an aggregate takes DISTINCT.", call.at)
        first = call.arguments[0] if len(call.arguments) == 1 else None
        if call.name == "exists" and type(first) is tree.Subquery:
            return Typed(self.predicate(first), "boolean")
        if call.name == "exists" and first is not None:
            return self.bind(tree.Operation("IS NOT NULL", (first,), at=call.at))
        if call.name == "nullif" and len(call.arguments) == 2:
            value, other = call.arguments
            return self._null_if(self.bind(value), self.value(other))
        if call.name == "#case":
            return self._case_with_tests(*call.arguments)
        if call.name == "apoc.any.property" and len(call.arguments) == 2:
            return self.bind(tree.Operation("[]", call.arguments, at=call.at))
        if call.name in ("linenumber", "file") and not call.arguments:
            known = tree.HIDDEN + call.name in self.scope
            return self.bind(tree.Variable(tree.HIDDEN + call.name) if known else tree.Constant(None))
        if call.name == "length" and type(first) is tree.Variable:
            path = self.context.look_up(self.scope, first.name, first.at)
            if path.has_length:
                return Typed(tree.Variable(length_slot(path.slot), at=call.at), "integer")
        if call.name not in FUNCTIONS:
            raise _unknown_function(call)
        return self._checked_call(call, FUNCTIONS[call.name])

    def _case_with_tests(self, subject: Expression, choice: Expression) -> Typed:
        value = self.bind(subject)
        inner, slot = self._with_local(tree.CASE_SUBJECT, value.type)
        chosen = replace(inner, aggregates=self.aggregates).bind(choice)
        return Typed(tree.let(slot, value.expression, chosen.expression), chosen.type)

    def _null_if(self, value: Typed, other: Expression) -> Typed:
        item = tree.Variable(_NULL_IF_SLOT)
        chosen = tree.Case(item, (other,), (tree.Constant(None),), item)
        return Typed(tree.let(item.name, value.expression, chosen), value.type)

    def _checked_call(self, call: tree.Call, function: Function) -> Typed:
        if not function.fewest <= len(call.arguments) <= function.most:
            wanted = f"{function.fewest}" + (
                f" to {function.most}" if function.most > function.fewest else ""
            )
            message = f"{call.name}() was given {len(call.arguments)} arguments, and takes {wanted}."
            raise syntax_fault("InvalidNumberOfArguments", message, call.at)
        typed = [self.bind(argument) for argument in call.arguments]
        arguments = [require(each, function.accepted(n), f"{call.name}()") for n, each in enumerate(typed)]
        returns = function.returns
        if returns in ("same", "element"):
            returns = typed[0].type if returns == "same" else element_type(typed[0].type)
        elif call.name == "collect":
            returns = f"list of {typed[0].type}"
        return Typed(tree.Call(call.name, tuple(arguments), call.distinct, at=call.at), returns)

    def _aggregate(self, call: tree.Call) -> Typed:
        if self.in_aggregate:
            raise syntax_fault("NestedAggregation", "an aggregate cannot hold another. Use WITH.", call.at)
        if self.aggregates is None:
            message = "an aggregate is not allowed here. Compute it in a WITH first."
            raise syntax_fault("InvalidAggregation", message, call.at)
        bound, returns = replace(self, in_aggregate=True)._checked_call(call, AGGREGATES[call.name])
        assert isinstance(bound, tree.Call)
        if is_volatile(bound):
            message = "an aggregate cannot hold a random function. Compute it in a WITH first."
            raise syntax_fault("NonConstantExpression", message, call.at)
        return Typed(tree.Variable(self.aggregates.add(bound, self.context), at=call.at), returns)

    def _case(self, case: tree.Case) -> Typed:
        subject = None if case.subject is None else self.value(case.subject)
        conditions = [
            self.value(when) if subject else self.predicate(when, "WHEN") for when in case.conditions
        ]
        *results, default = typed = [self.bind(result) for result in (*case.results, case.default)]
        outcomes = tuple(result.expression for result in results)
        bound = tree.Case(subject, tuple(conditions), outcomes, default.expression, at=case.at)
        return Typed(bound, common_type([result.type for result in typed]))

    def _with_local(self, name: str, static_type: str) -> tuple[ExpressionBinder, str]:
        """The slot depends on the scope alone, so an expression that is written twice binds alike."""
        taken = {binding.slot for binding in self.scope.values()}
        slot = next(f"{name}#local{n}" for n in count() if f"{name}#local{n}" not in taken)
        scope = {**self.scope, name: Binding(slot, static_type)}
        return replace(self, scope=scope, aggregates=None), slot

    def _comprehension(self, loop: tree.Comprehension) -> Typed:
        source = self.bind(loop.source)
        require(source, ("list",), "IN")
        inner, slot = self._with_local(loop.variable, element_type(source.type))
        condition = None if loop.condition is None else inner.predicate(loop.condition)
        result, item_type = (
            (None, element_type(source.type)) if loop.result is None else inner.bind(loop.result)
        )
        bound = tree.Comprehension(loop.kind, slot, source.expression, condition, result, at=loop.at)
        return Typed(bound, f"list of {item_type}" if loop.kind == "list" else "boolean")

    def _reduce(self, loop: tree.Reduce) -> Typed:
        source = self.bind(loop.source)
        require(source, ("list",), "IN")
        inner, accumulator = self._with_local(loop.accumulator, "any")
        inner, slot = inner._with_local(loop.variable, element_type(source.type))
        initial, step = self.value(loop.initial), inner.value(loop.step)
        return Typed(tree.Reduce(accumulator, initial, slot, source.expression, step, at=loop.at), "any")


def _result_type(operator: str, types: list[str]) -> str:
    if operator == "[]":
        return element_type(types[0])
    if operator == "[..]":
        return types[0]
    if operator not in ("+", "||", *_ARITHMETIC):
        return "boolean"
    if set(types) <= {"integer", "float"}:
        return "float" if "float" in types or operator == "^" else "integer"
    return "list" if "list" in map(base_type, types) else "any"


def _unknown_function(call: tree.Call) -> Fault:
    if call.name.partition(".")[0] in ("point", "distance"):
        return unsupported("a spatial value", call.at)
    if call.name.partition(".")[0] in ("gds", "vector"):
        return unsupported(f"{call.name}()", call.at)
    public = [name for name in (*FUNCTIONS, *AGGREGATES) if not name.startswith("#")]
    close = difflib.get_close_matches(call.name[:60], public, n=1, cutoff=0.75)
    hint = f" Did you mean {close[0]}()?" if close else ""
    return syntax_fault("UnknownFunction", f"there is no function {call.name}().{hint}", call.at)
