"""The syntax tree. Bound and planned statements reuse its expressions, with slots in place of names."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Final, Literal

import msgspec
from msgspec.structs import astuple, replace

from geolayer_node.cypher.faults import NOWHERE, syntax_fault
from geolayer_node.model.graph import Direction

HIDDEN: Final = "\0"  # starts the names of the parser's own variables, which no statement can spell
CASE_SUBJECT: Final = f"{HIDDEN}case"


class Node(msgspec.Struct, frozen=True, kw_only=True):
    at: int = NOWHERE  # offset in the statement's text


class Expression(Node, frozen=True):
    pass


class Constant(Expression, frozen=True):
    value: Any


class Parameter(Expression, frozen=True):
    name: str


class Variable(Expression, frozen=True):
    name: str


class Property(Expression, frozen=True):
    subject: Expression
    key: str


class HasLabel(Expression, frozen=True):
    subject: Expression
    label: str


class ListOf(Expression, frozen=True):
    items: tuple[Expression, ...]


class MapOf(Expression, frozen=True):
    keys: tuple[str, ...]
    values: tuple[Expression, ...]


class Operation(Expression, frozen=True):
    """An operator as it is written, such as "+", "AND" or "IS NULL"; also "[]", "[..]" and "NEGATE"."""

    operator: str
    operands: tuple[Expression, ...]


class Call(Expression, frozen=True):
    """`name` is in lower case. Names that start with "#" are the engine's own. count(*) has no arguments."""

    name: str
    arguments: tuple[Expression, ...]
    distinct: bool = False


class Case(Expression, frozen=True):
    subject: Expression | None
    conditions: tuple[Expression, ...]
    results: tuple[Expression, ...]
    default: Expression


class Comprehension(Expression, frozen=True):
    kind: str  # list, all, any, none or single
    variable: str
    source: Expression
    condition: Expression | None
    result: Expression | None


class Reduce(Expression, frozen=True):
    accumulator: str
    initial: Expression
    variable: str
    source: Expression
    step: Expression


class Subquery(Expression, frozen=True):
    """Also a pattern comprehension (collect), and a pattern used as a predicate (exists and `bare`)."""

    kind: Literal["exists", "count", "collect"]
    query: Query
    bare: bool = False


class Correlated(Expression, frozen=True):
    """A subquery once it is bound (`body` holds clauses) or planned (steps). It reads the slots `inputs`."""

    kind: str
    body: list[Any]
    inputs: frozenset[str]
    result: str | None
    number: int  # shared by those of a statement that are written alike and read the same variables


class DynamicLabels(Node, frozen=True):
    """$(names), or $any(names). Edge types are written alike."""

    names: Expression  # gives a list of strings
    is_any: bool

    def test(self, actual: Expression) -> Expression:
        """Whether the list `actual` satisfies it."""
        return Call("#hasany" if self.is_any else "#hasall", (actual, self.names), at=self.at)


class VertexPattern(Node, frozen=True):
    variable: str | None
    labels: tuple[tuple[str, ...], ...]  # the vertex has one label out of each group
    properties: Expression | None
    condition: Expression | None
    dynamic: tuple[DynamicLabels, ...] = ()


class EdgePattern(Node, frozen=True):
    variable: str | None
    types: tuple[str, ...]
    direction: Direction
    span: tuple[int, int | None] | None  # fewest and most edges, if the length varies
    properties: Expression | None
    condition: Expression | None
    dynamic: tuple[DynamicLabels, ...] = ()  # at most one, and then no `types`


class Pattern(Node, frozen=True):
    variable: str | None
    vertices: tuple[VertexPattern, ...]
    edges: tuple[EdgePattern, ...]
    search: str | None = None  # shortestpath, allshortestpaths or cheapestpath
    cost: Expression | None = None


class Clause(Node, frozen=True):
    pass


class Match(Clause, frozen=True):
    patterns: tuple[Pattern, ...]
    condition: Expression | None
    optional: bool = False


class Unwind(Clause, frozen=True):
    source: Expression
    variable: str


class Item(Node, frozen=True):
    expression: Expression
    alias: str | None
    text: str


class SortKey(Node, frozen=True):
    expression: Expression
    descending: bool


class Projection(Clause, frozen=True):
    """WITH, or RETURN if `final`."""

    final: bool
    items: tuple[Item, ...]
    star: bool = False
    distinct: bool = False
    order: tuple[SortKey, ...] = ()
    skip: Expression | None = None
    limit: Expression | None = None
    condition: Expression | None = None


class Create(Clause, frozen=True):
    patterns: tuple[Pattern, ...]


class Change(Node, frozen=True):
    """One item of SET or REMOVE. Removing a property is setting it to null."""

    kind: Literal["property", "replace", "merge", "add labels", "remove labels"]
    target: Expression
    names: tuple[str, ...]  # the key, or the labels
    value: Expression  # for labels: a list of more, or null


class Update(Clause, frozen=True):
    changes: tuple[Change, ...]


class Delete(Clause, frozen=True):
    targets: tuple[Expression, ...]
    detach: bool


class Merge(Clause, frozen=True):
    pattern: Pattern
    on_create: tuple[Change, ...]
    on_match: tuple[Change, ...]


class Foreach(Clause, frozen=True):
    variable: str
    source: Expression
    clauses: tuple[Clause, ...]


class Batching(Node, frozen=True):
    """IN TRANSACTIONS."""

    rows: Expression
    on_error: str  # FAIL, BREAK or CONTINUE
    status: str | None  # the variable of REPORT STATUS


class CallSubquery(Clause, frozen=True):
    query: Query
    imports: tuple[str, ...] | None  # those of CALL (a, b) {...}, or ("*",); None if a leading WITH imports
    optional: bool = False
    batching: Batching | None = None


class CallProcedure(Clause, frozen=True):
    """SHOW and LOAD CSV become calls too, of procedures whose names start with "#"."""

    name: str
    arguments: tuple[Expression, ...] | None  # None if they come from parameters of the same names
    yields: tuple[tuple[str, str], ...] = ()  # a column, and its variable
    star: bool = False
    condition: Expression | None = None
    optional: bool = False


class Finish(Clause, frozen=True):
    pass


class Query(Node, frozen=True):
    """The parts of a UNION; usually there is one."""

    parts: tuple[tuple[Clause, ...], ...]
    distinct: bool = False


class SchemaCommand(Node, frozen=True):
    action: Literal["create", "drop"]
    kind: Literal["index", "constraint"]
    name: str | None = None
    target: tuple[str, str] | None = None  # label and key
    lenient: bool = False  # IF EXISTS, or IF NOT EXISTS


def children(expression: Expression) -> Iterator[Expression]:
    for field in astuple(expression):
        if isinstance(field, Expression):
            yield field
        elif type(field) is tuple:
            yield from (part for part in field if isinstance(part, Expression))


def walk(expression: Expression) -> Iterator[Expression]:
    """`expression` and all below it, but not the inside of subqueries."""
    pending = [expression]
    while pending:
        current = pending.pop()
        yield current
        pending.extend(children(current))


def rewrite(expression: Expression, rule: Callable[[Expression], Expression | None]) -> Expression:
    """Replace the outermost subexpressions for which `rule` gives a replacement."""
    replacement = rule(expression)
    if replacement is not None:
        return replacement
    changed: dict[str, Any] = {}
    for name, field in zip(expression.__struct_fields__, astuple(expression), strict=True):
        if isinstance(field, Expression):
            changed[name] = rewrite(field, rule)
        elif type(field) is tuple and field and isinstance(field[0], Expression):
            changed[name] = tuple([rewrite(part, rule) for part in field])
    return replace(expression, **changed) if changed else expression


def substitute(expression: Expression, definitions: dict[str, Expression]) -> Expression:
    return rewrite(expression, lambda part: definitions.get(part.name) if type(part) is Variable else None)


def let(slot: str, value: Expression, body: Expression) -> Expression:
    """`body`, with `value` evaluated once and held in `slot`: head([slot IN [value] | body])."""
    return Call("head", (Comprehension("list", slot, ListOf((value,)), None, body),))


def names_to_write(dynamic: tuple[DynamicLabels, ...]) -> Expression | None:
    """One list of all the names."""
    for each in dynamic:
        if each.is_any:
            raise syntax_fault("UnexpectedSyntax", "$any() can be matched, but not written.", each.at)
    return Call("#chain", tuple(each.names for each in dynamic), at=dynamic[0].at) if dynamic else None


def shape(part: Any) -> Any:
    """A key that is equal for expressions that differ only in their place in the text."""
    if type(part) is Constant:
        return repr(part.value)
    if type(part) is Correlated:
        return Correlated, part.number
    if isinstance(part, Node):
        fields = zip(part.__struct_fields__, astuple(part), strict=True)
        return (type(part), *[shape(field) for name, field in fields if name != "at"])
    return tuple([shape(inner) for inner in part]) if type(part) is tuple else part


def free_slots(expression: Expression) -> set[str]:
    """The slots that a bound expression reads from its row."""
    match expression:
        case Variable(slot):
            return {slot}
        case Correlated():
            return set(expression.inputs)
        case Comprehension(_, slot, source, condition, result):
            inside = [free_slots(part) for part in (condition, result) if part is not None]
            return free_slots(source) | set[str]().union(*inside) - {slot}
        case Reduce(accumulator, initial, slot, source, step):
            return free_slots(initial) | free_slots(source) | free_slots(step) - {accumulator, slot}
    return set[str]().union(*map(free_slots, children(expression)))


def conjuncts(expression: Expression) -> list[Expression]:
    if type(expression) is Operation and expression.operator == "AND":
        return [part for operand in expression.operands for part in conjuncts(operand)]
    return [expression]


def joined(operator: str, operands: list[Expression]) -> Expression:
    return operands[0] if len(operands) == 1 else Operation(operator, tuple(operands), at=operands[0].at)
