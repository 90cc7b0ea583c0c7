"""What the binder and the planner produce: a list of steps, each turning rows into rows.

A row maps *slots* to values. Every variable gets a slot that is unique in its statement, so a WITH that only
renames or hides variables is no step at all. The binder emits `Match`; the planner replaces it by the
traversal steps from `Scan` on. A field that is a list holds nested steps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import msgspec
from msgspec.structs import astuple, replace

from geolayer_node.cypher.semantics.signatures import Procedure
from geolayer_node.cypher.syntax.tree import Call, Change, Expression, SortKey
from geolayer_node.model.graph import Direction


class Step(msgspec.Struct, frozen=True):
    pass


class Link(msgspec.Struct, frozen=True):
    """An edge of a pattern, or a run of edges if it has a `span`."""

    slot: str
    left: str
    right: str
    types: tuple[str, ...]
    direction: Direction
    span: tuple[int, int | None] | None = None
    search: str | None = None
    cost: Expression | None = None  # of the one edge in `slot`


def length_slot(slot: str) -> str:
    """Holds the length of the path or run of edges in `slot`, which then need not be built."""
    return f"length({slot})"


class Match(Step, frozen=True):
    labels: dict[str, tuple[str, ...]]  # for every vertex of the pattern
    new_vertices: frozenset[str]
    links: tuple[Link, ...]
    conditions: tuple[Expression, ...]
    paths: dict[str, Expression]  # named paths, and their lengths


class Filter(Step, frozen=True):
    conditions: tuple[Expression, ...]


class Project(Step, frozen=True):
    items: dict[str, Expression]


class Unwind(Step, frozen=True):
    source: Expression
    slot: str


class Aggregate(Step, frozen=True):
    keys: dict[str, Expression]
    aggregates: dict[str, Call]


class Restore(Step, frozen=True):
    """Brings back a subquery's outer variables, which stay in scope after an aggregation."""

    slots: frozenset[str]


class Distinct(Step, frozen=True):
    slots: tuple[str, ...]


class Sort(Step, frozen=True):
    keys: tuple[SortKey, ...]
    top: tuple[Expression, ...] = ()  # only as many rows as these add up to are wanted


class Slice(Step, frozen=True):
    skip: Expression | None
    limit: Expression | None


class Apply(Step, frozen=True):
    """Runs `body` for each row. "optional" pads a row that gives nothing; "effect" keeps rows as they are."""

    kind: Literal["optional", "join", "effect"]
    body: list[Any]
    inputs: frozenset[str]


class InTransactions(Apply, frozen=True):
    """Commits `body` for so many `rows` at a time. It stands only among a statement's outermost steps."""

    rows: Expression
    on_error: str
    status: str | None  # a slot


class Invoke(Step, frozen=True):
    procedure: Procedure
    arguments: tuple[Expression, ...]
    outputs: dict[str, int]  # the position of each slot's column
    at: int


class WritingInvoke(Invoke, frozen=True):
    pass


class Union(Step, frozen=True):
    branches: list[list[Any]]  # each fills the same slots


class NewVertex(msgspec.Struct, frozen=True):
    slot: str
    labels: tuple[str, ...]
    properties: Expression
    dynamic: Expression | None = None  # a list of more labels


class NewEdge(msgspec.Struct, frozen=True):
    slot: str
    source: str
    type: str
    target: str
    properties: Expression
    dynamic: Expression | None = None  # a list of the one type, which is then used


class Create(Step, frozen=True):
    elements: tuple[NewVertex | NewEdge, ...]
    paths: dict[str, Expression]


class Update(Step, frozen=True):
    changes: tuple[Change, ...]


class Delete(Step, frozen=True):
    targets: tuple[Expression, ...]
    detach: bool


class Merge(Step, frozen=True):
    body: list[Any]  # finds the pattern
    inputs: frozenset[str]
    create: Create
    on_create: Update
    on_match: Update


class RowLimit(msgspec.Struct, frozen=True):
    """A LIMIT further on. If rows may be dropped on the way there, more than its sum will be needed."""

    amounts: tuple[Expression, ...]
    lossy: bool


class Scan(Step, frozen=True):
    slot: str
    label: str
    limit: RowLimit | None = None


class Seek(Step, frozen=True):
    """Finds vertices by `value`, or by each of its items if `many`. "hash" makes its own index by a scan."""

    slot: str
    method: Literal["index", "hash", "id"]
    label: str
    key: str
    value: Expression
    many: bool


class Prefetch(Step, frozen=True):
    """Leaves the rows alone, and fetches at once what some later seeks find and the links between them."""

    seeks: tuple[Seek, ...]
    links: tuple[Link, ...]


class Expand(Step, frozen=True):
    """Follows `link` from its left vertex. With `into`, the right one is bound already and must be hit."""

    link: Link
    into: bool
    backwards: bool  # the statement has the link the other way round
    limit: RowLimit | None = None
    edge_tests: tuple[tuple[str, Expression], ...] = ()  # a slot, and what each edge of a run must satisfy
    vertex_tests: tuple[tuple[str, Expression], ...] = ()
    path_tests: tuple[Expression, ...] = ()  # a search must find the shortest path that satisfies these
    ends_only: bool = False  # nothing later can tell how many runs lead to a vertex


class Join(Step, frozen=True):
    """Runs `body` once, on its own, and pairs its rows with those that agree on the vertices `on`."""

    body: list[Any]
    on: tuple[str, ...]


class CountVertices(Step, frozen=True):
    slot: str
    label: str


class CountEdges(Step, frozen=True):
    """Puts in `slot` how many rows expanding `link` would give, and drops the rows with none."""

    slot: str
    link: Link


WRITES = (Create, Update, Delete, Merge, WritingInvoke, InTransactions)


def bodies(step: Step) -> list[list[Any]]:
    if isinstance(step, Apply | Merge | Join):
        return [step.body]
    return step.branches if isinstance(step, Union) else []


def writes(steps: list[Step]) -> bool:
    return any(isinstance(step, WRITES) or any(map(writes, bodies(step))) for step in steps)


def map_expressions(part: Any, change: Callable[[Expression], Expression]) -> Any:
    """A step with `change` applied to each of its own expressions, but not to those of nested steps."""
    if isinstance(part, Expression):
        return change(part)
    if type(part) is tuple:
        return tuple([map_expressions(inner, change) for inner in part])
    if type(part) is dict:
        return {key: map_expressions(inner, change) for key, inner in part.items()}
    if not isinstance(part, msgspec.Struct):
        return part
    fields = zip(part.__struct_fields__, astuple(part), strict=True)
    return replace(part, **{name: map_expressions(field, change) for name, field in fields})


def expressions_of(step: Step) -> list[Expression]:
    found: list[Expression] = []

    def note(expression: Expression) -> Expression:
        found.append(expression)
        return expression

    map_expressions(step, note)
    return found
