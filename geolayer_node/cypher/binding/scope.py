"""Variables in scope, and the static types that let the binder refuse a statement before it runs.

A static type is one of the names in `TYPE_NAMES`, "any", or "list of " followed by a type.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from geolayer.plumbing.budget import Budget
from geolayer_node.cypher.faults import Fault, syntax_fault
from geolayer_node.cypher.semantics.model import with_article
from geolayer_node.cypher.semantics.signatures import Procedures
from geolayer_node.cypher.syntax.tree import Expression, Subquery


class Binding(NamedTuple):
    slot: str
    type: str
    has_length: bool = False  # a path whose length is in a slot of its own


class Typed(NamedTuple):
    expression: Expression
    type: str


Scope = dict[str, Binding]


@dataclass
class Context:
    """What the binding of one statement accumulates."""

    bind_subquery: Callable[[Context, Subquery, Scope], Typed]
    budget: Budget  # checked for each clause and expression, whose cost can grow with the scope
    procedures: Procedures
    parameters: dict[str, int] = field(default_factory=dict)  # with the place of the first use
    slots_read: list[str] = field(default_factory=list)
    slot_count: int = 0
    subquery_numbers: dict[object, int] = field(default_factory=dict)

    def new_slot(self, name: str | None = None) -> str:
        self.slot_count += 1
        return f"{name or ''}#{self.slot_count}"

    def look_up(self, scope: Scope, name: str, at: int) -> Binding:
        if name not in scope:
            raise undefined(name, at)
        self.slots_read.append(scope[name].slot)
        return scope[name]

    def read_since(self, mark: int, scope: Scope) -> frozenset[str]:
        """The slots of `scope` that were looked up since `slots_read` was `mark` long."""
        return frozenset(self.slots_read[mark:]) & {binding.slot for binding in scope.values()}


def without_lengths(scope: Scope) -> Scope:
    return {name: Binding(binding.slot, binding.type) for name, binding in scope.items()}


def undefined(name: str, at: int) -> Fault:
    message = (
        f"the variable `{name}` is not defined here. Check its spelling, and that each WITH passes it on."
    )
    return syntax_fault("UndefinedVariable", message, at)


def already_bound(name: str, at: int) -> Fault:
    message = f"the variable `{name}` is already defined. Choose another name."
    return syntax_fault("VariableAlreadyBound", message, at)


def base_type(static_type: str) -> str:
    return static_type.partition(" ")[0]


def element_type(static_type: str) -> str:
    return static_type.partition(" of ")[2] or "any"


def common_type(types: Collection[str]) -> str:
    known = set(types) - {"null"}
    return known.pop() if len(known) == 1 else "any"


def may_be(static_type: str, accepted: Collection[str]) -> bool:
    return static_type in ("any", "null") or base_type(static_type) in accepted


def require(typed: Typed, accepted: Collection[str], user: str, kind: str = "SyntaxError") -> Expression:
    if not may_be(typed.type, accepted):
        message = f"{user} cannot take {with_article(base_type(typed.type))}."
        raise Fault(kind, "InvalidArgumentType", message, typed.expression.at)
    return typed.expression
