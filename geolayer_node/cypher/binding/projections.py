"""Binds WITH and RETURN: grouping, DISTINCT, ORDER BY, SKIP, LIMIT and WHERE."""

from __future__ import annotations

from functools import cached_property

from geolayer_node.cypher import steps
from geolayer_node.cypher.binding.expressions import Aggregates, ExpressionBinder
from geolayer_node.cypher.binding.scope import (
    Binding,
    Context,
    Scope,
    require,
    undefined,
    without_lengths,
)
from geolayer_node.cypher.faults import Fault, syntax_fault
from geolayer_node.cypher.semantics.functions import AGGREGATES, is_volatile
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression, Variable, free_slots, shape


class ProjectionBinder:
    """`outer` holds the variables of an enclosing query, which no WITH can hide."""

    def __init__(self, context: Context, scope: Scope, outer: Scope, clause: tree.Projection) -> None:
        self.context = context
        self.before = scope
        self.outer = outer
        self.clause = clause
        self.after: Scope = {}
        self.keys: dict[str, Expression] = {}  # the items without aggregates
        self.collector = Aggregates()
        self.aggregates = self.collector.calls
        self.derived: dict[str, Expression] = {}  # the items with them

    def bind(self) -> tuple[list[steps.Step], Scope]:
        items = self._items()
        for item in items:
            self._add(item)
        if self.aggregates or self.clause.distinct:
            self.after = without_lengths(self.after)
        self.derived = {slot: self._over_groups(item) for slot, item in self.derived.items()}
        order = [
            tree.SortKey(self._later(key.expression, sorting=True), key.descending)
            for key in self.clause.order
        ]
        condition = self.clause.condition and self._later(self.clause.condition, sorting=False)
        for item in items:
            if not self.clause.final and item.alias is None and type(item.expression) is not Variable:
                raise syntax_fault(
                    "NoExpressionAlias", "an expression in WITH needs a name. Add AS.", item.at
                )
        result = [*self._computing_steps(), *self._sorting_steps(order)]
        if self.clause.skip or self.clause.limit:
            result.append(steps.Slice(self._amount(self.clause.skip), self._amount(self.clause.limit)))
        if condition:
            result.append(steps.Filter(tuple(tree.conjuncts(condition))))
        return result, self.after if self.clause.final else {**self.outer, **self.after}

    def _items(self) -> list[tree.Item]:
        clause = self.clause
        if clause.star and clause.final and not self.before:
            raise syntax_fault("NoVariablesInScope", "RETURN * needs a named variable.", clause.at)
        named = {_column_name(item) for item in clause.items}
        starred = sorted(self.before.keys() - named) if clause.star else []
        starred = [name for name in starred if not name.startswith(tree.HIDDEN)]
        return [*(tree.Item(Variable(name, at=clause.at), name, name) for name in starred), *clause.items]

    def _add(self, item: tree.Item) -> None:
        name = _column_name(item)
        if name in self.after:
            raise syntax_fault("ColumnNameConflict", f"two columns are named `{name}`. Rename one.", item.at)
        expression, static_type = ExpressionBinder(self.context, self.before, self.collector).bind(
            item.expression
        )
        if type(item.expression) is Variable:
            self.after[name] = self.before[item.expression.name]
        else:
            slot = expression.name if type(expression) is Variable else self.context.new_slot(name[:40])
            self.after[name] = Binding(slot, static_type)
        has_aggregate = not self.aggregates.keys().isdisjoint(free_slots(expression))
        (self.derived if has_aggregate else self.keys)[self.after[name].slot] = expression

    def _outer_slots(self) -> set[str]:
        return {binding.slot for binding in self.outer.values()}

    def _hidden(self, expression: Expression) -> set[str]:
        """The slots that it reads and that grouping has taken away."""
        return free_slots(expression) - {*self.keys, *self.aggregates, *self.derived, *self._outer_slots()}

    def _culprit(self, slots: set[str], bound: Expression) -> tuple[str, int]:
        """A variable in one of `slots`, as the clause spells it, and its place. Aliases share a slot."""
        names = {
            name
            for name, binding in self.before.items()
            if not slots.isdisjoint((binding.slot, steps.length_slot(binding.slot)))
        }
        clause = self.clause
        written = [item.expression for item in clause.items] + [key.expression for key in clause.order]
        places = {part.at for part in tree.walk(bound) if type(part) is Variable and part.name in slots}
        mentions = [
            (part.at not in places, part.at, part.name)
            for expression in (*written, clause.condition)
            if expression is not None
            for part in tree.walk(expression)
            if type(part) is Variable and part.name in names
        ]
        _, at, name = min(mentions, default=(True, bound.at, min(names, default="?")))
        return name, at

    @cached_property
    def _key_slots(self) -> dict[object, Expression]:
        """The variable that stands for each key, by the key's shape."""
        return {shape(key): Variable(slot, at=key.at) for slot, key in self.keys.items()}

    def _key_slot(self, part: Expression) -> Expression | None:
        self.context.budget.check()
        return self._key_slots.get(shape(part))

    def _over_groups(self, expression: Expression) -> Expression:
        """Beside an aggregate, only a key that is a variable or a property counts as that key."""
        expression = tree.rewrite(
            expression, lambda part: self._key_slot(part) if type(part) in (Variable, tree.Property) else None
        )
        if hidden := self._hidden(expression):  # perhaps only the lengths of paths that are keys
            paths = [key for key in self.keys if steps.length_slot(key) in hidden]
            expression = tree.substitute(
                expression,
                {steps.length_slot(path): tree.Call("length", (Variable(path),)) for path in paths},
            )
        if hidden := self._hidden(expression):
            raise _ambiguous(*self._culprit(hidden, expression))
        return expression

    def _later(self, expression: Expression, *, sorting: bool) -> Expression:
        """ORDER BY and WHERE see the new names, and the old ones unless rows have been merged."""
        known = set(self.aggregates)
        aggregates = self.collector if sorting and known else None
        binder = ExpressionBinder(self.context, {**self.before, **self.after}, aggregates)
        bound = binder.value(expression) if sorting else binder.predicate(expression)
        if not known and not self.clause.distinct:
            return bound
        passed_on = {key.name for key in self.keys.values() if type(key) is Variable}
        for slot in self.aggregates.keys() - known:
            if lost := free_slots(self.aggregates[slot]) - passed_on:
                raise undefined(*self._culprit(lost, self.aggregates[slot]))
        grouped = tree.rewrite(bound, self._key_slot)
        if hidden := self._hidden(grouped):
            raise undefined(*self._culprit(hidden, grouped))
        return self._over_groups(bound) if _mentions_aggregate(expression) else grouped

    def _computing_steps(self) -> list[steps.Step]:
        result: list[steps.Step] = []
        if self.aggregates:
            result.append(steps.Aggregate(self.keys, self.aggregates))
            if self.outer:
                result.append(steps.Restore(frozenset(self._outer_slots())))
        items = self.derived if self.aggregates else self.keys
        computed = {slot: item for slot, item in items.items() if shape(item) != shape(Variable(slot))}
        if computed:
            result.append(steps.Project(computed))
        if self.clause.distinct and not self.aggregates:
            result.append(steps.Distinct(tuple(self.keys)))
        return result

    def _sorting_steps(self, order: list[tree.SortKey]) -> list[steps.Step]:
        """A sort may evaluate a key again, so a random one is fixed first."""
        fixed: dict[str, Expression] = {}
        for position, key in enumerate(order):
            if is_volatile(key.expression):
                slot = self.context.new_slot()
                fixed[slot] = key.expression
                order[position] = tree.SortKey(Variable(slot), key.descending)
        return [*([steps.Project(fixed)] if fixed else []), *([steps.Sort(tuple(order))] if order else [])]

    def _amount(self, expression: Expression | None) -> Expression | None:
        if expression is None:
            return None
        typed = ExpressionBinder(self.context, {**self.before, **self.after}).bind(expression)
        if free_slots(typed.expression):
            raise syntax_fault("NonConstantExpression", "SKIP and LIMIT cannot use variables.", expression.at)
        bound = require(typed, ("integer",), "SKIP or LIMIT")
        if type(bound) is tree.Constant:
            check_amount(bound.value, bound.at)
        return bound


def check_amount(value: object, at: int) -> int:
    if type(value) is not int:
        raise syntax_fault("InvalidArgumentType", "SKIP and LIMIT take an integer.", at)
    if value < 0:
        raise syntax_fault("NegativeIntegerArgument", "SKIP and LIMIT cannot be negative.", at)
    return value


def _column_name(item: tree.Item) -> str:
    if item.alias is not None:
        return item.alias
    return item.expression.name if type(item.expression) is Variable else item.text


def _mentions_aggregate(unbound: Expression) -> bool:
    return any(type(part) is tree.Call and part.name in AGGREGATES for part in tree.walk(unbound))


def _ambiguous(name: str, at: int) -> Fault:
    return syntax_fault(
        "AmbiguousAggregationExpression",
        f"`{name}` stands beside an aggregate but is not a grouping key. Put it in a WITH first.",
        at,
    )
