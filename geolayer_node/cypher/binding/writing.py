"""Binds CREATE, MERGE, SET, REMOVE and DELETE."""

from __future__ import annotations

from geolayer_node.cypher import steps
from geolayer_node.cypher.binding.expressions import ExpressionBinder
from geolayer_node.cypher.binding.matching import bind_match, path_of, reuse, with_paths_built
from geolayer_node.cypher.binding.scope import (
    Binding,
    Context,
    Scope,
    already_bound,
    require,
    without_lengths,
)
from geolayer_node.cypher.faults import syntax_fault
from geolayer_node.cypher.syntax import tree


def bind_create(context: Context, scope: Scope, create: tree.Create) -> tuple[steps.Create, Scope]:
    binder = _CreateBinder(context, scope, merging=False)
    for pattern in create.patterns:
        binder.add(pattern)
    return steps.Create(tuple(binder.elements), binder.paths), binder.scope


def bind_merge(context: Context, scope: Scope, merge: tree.Merge) -> tuple[steps.Merge, Scope]:
    """The pattern is bound twice, to create and to match. A last step renames the match's slots."""
    mark = len(context.slots_read)
    creator = _CreateBinder(context, scope, merging=True)
    creator.add(merge.pattern)
    match, matched = bind_match(context, without_lengths(scope), tree.Match((merge.pattern,), None))
    inputs = context.read_since(mark, scope)
    renames: dict[str, tree.Expression] = {
        creator.scope[name].slot: tree.Variable(matched[name].slot) for name in matched if name not in scope
    }
    create = steps.Create(tuple(creator.elements), creator.paths)
    on_create = bind_changes(context, creator.scope, merge.on_create)
    on_match = bind_changes(context, creator.scope, merge.on_match)
    return steps.Merge([match, steps.Project(renames)], inputs, create, on_create, on_match), creator.scope


def bind_changes(context: Context, scope: Scope, changes: tuple[tree.Change, ...]) -> steps.Update:
    binder = ExpressionBinder(context, scope)
    bound = []
    for change in changes:
        targets = ("vertex",) if change.kind.endswith("labels") else ("vertex", "edge")
        target = require(binder.bind(change.target), targets, "SET or REMOVE")
        value = binder.bind(change.value)
        if change.kind in ("replace", "merge"):
            require(value, ("map", "vertex", "edge"), "setting all properties")
        bound.append(tree.Change(change.kind, target, change.names, value.expression, at=change.at))
    return steps.Update(tuple(bound))


def bind_delete(context: Context, scope: Scope, delete: tree.Delete) -> steps.Delete:
    binder = ExpressionBinder(context, scope)
    for target in delete.targets:
        if type(target) is tree.HasLabel:
            raise syntax_fault("InvalidDelete", "DELETE cannot take a label away. Use REMOVE.", target.at)
    accepted = ("vertex", "edge", "path", "list")
    return steps.Delete(
        tuple(require(binder.bind(t), accepted, "DELETE") for t in delete.targets), delete.detach
    )


class _CreateBinder:
    def __init__(self, context: Context, scope: Scope, *, merging: bool) -> None:
        self.context = context
        self.scope = dict(scope)
        self.merging = merging
        self.elements: list[steps.NewVertex | steps.NewEdge] = []
        self.paths: dict[str, tree.Expression] = {}

    def add(self, pattern: tree.Pattern) -> None:
        if pattern.search:
            raise syntax_fault("UnexpectedSyntax", "a path search cannot be created.", pattern.at)
        vertices = [self._vertex(vertex, alone=not pattern.edges) for vertex in pattern.vertices]
        edges = [self._edge(edge, vertices[n], vertices[n + 1]) for n, edge in enumerate(pattern.edges)]
        if pattern.variable is not None:
            self.paths[self._declare(pattern.variable, "path", pattern.at)] = path_of(vertices, edges)

    def _declare(self, name: str | None, static_type: str, at: int) -> str:
        slot = self.context.new_slot(name)
        if name is not None:
            if name in self.scope:
                raise already_bound(name, at)
            self.scope[name] = Binding(slot, static_type)
        return slot

    def _properties(self, element: tree.VertexPattern | tree.EdgePattern) -> tree.Expression:
        if element.condition is not None:
            raise syntax_fault("UnexpectedSyntax", "a pattern to create cannot hold WHERE.", element.at)
        properties = ExpressionBinder(self.context, self.scope).value(
            element.properties or tree.MapOf((), ())
        )
        return with_paths_built(properties, self.paths)

    def _dynamic(self, element: tree.VertexPattern | tree.EdgePattern) -> tree.Expression | None:
        names = tree.names_to_write(element.dynamic)
        return names and with_paths_built(ExpressionBinder(self.context, self.scope).value(names), self.paths)

    def _vertex(self, vertex: tree.VertexPattern, *, alone: bool) -> str:
        name = vertex.variable
        is_described = vertex.labels or vertex.dynamic or vertex.properties
        if name is not None and name in self.scope and not (alone or is_described):
            return reuse(self.context, self.scope, name, "vertex", vertex.at)
        if any(len(group) > 1 for group in vertex.labels):
            raise syntax_fault(
                "UnexpectedSyntax", "a vertex to create cannot have a choice of labels.", vertex.at
            )
        properties, dynamic = self._properties(vertex), self._dynamic(vertex)
        slot = self._declare(name, "vertex", vertex.at)
        labels = tuple(dict.fromkeys(label for (label,) in vertex.labels))
        self.elements.append(steps.NewVertex(slot, labels, properties, dynamic))
        return slot

    def _edge(self, edge: tree.EdgePattern, left: str, right: str) -> str:
        properties, dynamic = self._properties(edge), self._dynamic(edge)
        slot = self._declare(edge.variable, "edge", edge.at)
        if edge.span is not None:
            raise syntax_fault(
                "CreatingVarLength", "an edge to create cannot have a variable length.", edge.at
            )
        if len(edge.types) + len(edge.dynamic) != 1:
            raise syntax_fault(
                "NoSingleRelationshipType", "an edge to create needs exactly one type.", edge.at
            )
        if edge.direction == "both" and not self.merging:
            raise syntax_fault(
                "RequiresDirectedRelationship", "an edge to create needs a direction.", edge.at
            )
        source, target = (right, left) if edge.direction == "in" else (left, right)
        self.elements.append(steps.NewEdge(slot, source, "".join(edge.types), target, properties, dynamic))
        return slot
