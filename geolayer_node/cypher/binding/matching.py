"""Binds the patterns of a MATCH into vertices, links and conditions, in no order yet."""

from __future__ import annotations

from itertools import combinations

from geolayer.errors import LimitExceeded
from geolayer_node.cypher import steps
from geolayer_node.cypher.binding.expressions import ExpressionBinder
from geolayer_node.cypher.binding.scope import Binding, Context, Scope, already_bound, base_type, may_be
from geolayer_node.cypher.faults import syntax_fault, unsupported
from geolayer_node.cypher.limits import MATCH_ELEMENTS_MAX
from geolayer_node.cypher.semantics.model import with_article
from geolayer_node.cypher.steps import Link, length_slot
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression, Operation, Variable


def bind_match(context: Context, scope: Scope, match: tree.Match) -> tuple[steps.Match, Scope]:
    if sum(len(pattern.vertices) + len(pattern.edges) for pattern in match.patterns) > MATCH_ELEMENTS_MAX:
        raise LimitExceeded(
            f"a MATCH has more than {MATCH_ELEMENTS_MAX} vertices and edges. Split it into several."
        )
    binder = _MatchBinder(context, scope)
    for pattern in match.patterns:
        binder.declare(pattern)
    return binder.finish(match.condition), binder.scope


def reuse(context: Context, scope: Scope, name: str, wanted: str, at: int) -> str:
    """The slot of a variable that a pattern mentions again."""
    binding = context.look_up(scope, name, at)
    if not may_be(binding.type, (wanted,)):
        actual = with_article(base_type(binding.type))
        message = f"`{name}` is {actual}, and cannot also be {with_article(wanted)}."
        raise syntax_fault("VariableTypeConflict", message, at)
    return binding.slot


def path_of(vertices: list[str], edges: list[str]) -> Expression:
    slots = [vertices[0], *(slot for pair in zip(edges, vertices[1:], strict=True) for slot in pair)]
    return tree.Call("#path", tuple(map(Variable, slots)))


def with_paths_built(expression: Expression, paths: dict[str, Expression]) -> Expression:
    """A path's slot is filled only after its step, so an expression in the step builds the path itself."""

    def built(part: Expression) -> Expression | None:
        if type(part) is Variable:
            return paths.get(part.name)
        if type(part) is not tree.Correlated:
            return None
        subquery: Expression = part
        for slot in sorted(part.inputs & paths.keys()):
            subquery = tree.let(slot, paths[slot], subquery)
        return subquery

    return tree.rewrite(expression, built) if paths else expression


class _MatchBinder:
    def __init__(self, context: Context, scope: Scope) -> None:
        self.context = context
        self.scope = dict(scope)
        self.labels: dict[str, tuple[str, ...]] = {}
        self.new_vertices: set[str] = set()
        self.links: list[Link] = []
        self.edge_names: set[str] = set()
        self.conditions: list[Expression] = []
        self.paths: dict[str, Expression] = {}
        self.elements: list[tuple[str, tree.VertexPattern | tree.EdgePattern]] = []

    def declare(self, pattern: tree.Pattern) -> None:
        if pattern.search:
            _check_search(pattern)
        vertices = [self._vertex(pattern.vertices[0])]
        links = []
        for edge, vertex in zip(pattern.edges, pattern.vertices[1:], strict=True):
            span = edge.span or ((1, 1) if pattern.search else None)
            slot = self._edge(edge, many=span is not None)
            vertices.append(self._vertex(vertex))
            cost = None if pattern.cost is None else self._cost(pattern.cost, edge, slot)
            left, right = vertices[-2:]
            links.append(Link(slot, left, right, edge.types, edge.direction, span, pattern.search, cost))
        self.links += links
        if pattern.variable is not None:
            self._name_path(pattern.variable, vertices, links, pattern.at)

    def _name_path(self, name: str, vertices: list[str], links: list[Link], at: int) -> None:
        if name in self.scope:
            raise already_bound(name, at)
        slot = self.context.new_slot(name)
        self.scope[name] = Binding(slot, "path", has_length=True)
        self.paths[slot] = path_of(vertices, [link.slot for link in links])
        terms: list[Expression] = [Variable(length_slot(link.slot)) for link in links if link.span]
        fixed = len(links) - len(terms)
        length = tree.Constant(fixed) if fixed or not terms else terms.pop()
        for term in terms:
            length = Operation("+", (length, term))
        self.paths[length_slot(slot)] = length

    def _vertex(self, vertex: tree.VertexPattern) -> str:
        if vertex.variable is not None and vertex.variable in self.scope:
            slot = reuse(self.context, self.scope, vertex.variable, "vertex", vertex.at)
        else:
            slot = self.context.new_slot(vertex.variable)
            self.new_vertices.add(slot)
            if vertex.variable is not None:
                self.scope[vertex.variable] = Binding(slot, "vertex")
        required = [group[0] for group in vertex.labels if len(group) == 1]
        self.labels[slot] = tuple(dict.fromkeys((*self.labels.get(slot, ()), *required)))
        for group in vertex.labels:
            if len(group) > 1:
                tests: list[Expression] = [tree.HasLabel(Variable(slot), label) for label in group]
                self.conditions.append(tree.joined("OR", tests))
        self.elements.append((slot, vertex))
        return slot

    def _edge(self, edge: tree.EdgePattern, *, many: bool) -> str:
        name = edge.variable
        slot = self.context.new_slot(name)
        self.elements.append((slot, edge))
        if name is None:
            return slot
        if name in self.edge_names:
            message = f"one MATCH cannot use the edge `{name}` twice."
            raise syntax_fault("RelationshipUniquenessViolation", message, edge.at)
        if name in self.scope:
            earlier = reuse(self.context, self.scope, name, "list" if many else "edge", edge.at)
            self.conditions.append(Operation("=", (Variable(slot), Variable(earlier))))
        else:
            self.scope[name] = Binding(slot, "list of edge" if many else "edge")
        self.edge_names.add(name)
        return slot

    def _cost(self, cost: Expression, edge: tree.EdgePattern, slot: str) -> Expression:
        scope = {} if edge.variable is None else {edge.variable: Binding(slot, "edge")}
        return ExpressionBinder(self.context, scope).value(cost)

    def finish(self, condition: Expression | None) -> steps.Match:
        runs = {link.slot for link in self.links if link.span}
        for slot, element in self.elements:
            if slot in runs:
                self._constrain_each_edge(slot, element)
            else:
                self.conditions += self._inline_tests(slot, element, self.scope)
        if condition is not None:
            self.conditions += tree.conjuncts(ExpressionBinder(self.context, self.scope).predicate(condition))
        self.conditions = [test for test in self.conditions if not self._takes_label(test)]
        self.conditions += _edges_differ(self.links)
        conditions = tuple(with_paths_built(test, self.paths) for test in self.conditions)
        return steps.Match(
            self.labels, frozenset(self.new_vertices), tuple(self.links), conditions, self.paths
        )

    def _takes_label(self, test: Expression) -> bool:
        """WHERE n:Label is as good a place to start as (n:Label)."""
        self.context.budget.check()
        match test:
            case tree.HasLabel(Variable(slot), label) if slot in self.new_vertices:
                self.labels[slot] = tuple(dict.fromkeys((*self.labels[slot], label)))
                return True
        return False

    def _constrain_each_edge(self, run: str, edge: tree.VertexPattern | tree.EdgePattern) -> None:
        each = self.context.new_slot(edge.variable)
        scope = self.scope if edge.variable is None else {**self.scope, edge.variable: Binding(each, "edge")}
        for test in self._inline_tests(each, edge, scope):
            self.conditions.append(tree.Comprehension("all", each, Variable(run), test, None, at=edge.at))

    def _inline_tests(
        self, slot: str, element: tree.VertexPattern | tree.EdgePattern, scope: Scope
    ) -> list[Expression]:
        binder = ExpressionBinder(self.context, scope)
        tests: list[Expression] = []
        for dynamic in element.dynamic:
            is_edge = isinstance(element, tree.EdgePattern)
            actual = tree.Call("type" if is_edge else "labels", (Variable(slot),))
            bound = tree.DynamicLabels(binder.value(dynamic.names), dynamic.is_any, at=dynamic.at)
            tests.append(bound.test(tree.ListOf((actual,)) if is_edge else actual))
        if isinstance(element.properties, tree.MapOf):
            for key, value in zip(element.properties.keys, element.properties.values, strict=True):
                stored = tree.Property(Variable(slot), key, at=value.at)
                tests.append(Operation("=", (stored, binder.value(value)), at=value.at))
        elif element.properties is not None:
            message = "a pattern to match cannot take its properties from a parameter. Write {key: $map.key}."
            raise syntax_fault("InvalidParameterUse", message, element.properties.at)
        if element.condition is not None:
            tests += tree.conjuncts(binder.predicate(element.condition))
        return tests


def _check_search(pattern: tree.Pattern) -> None:
    if len(pattern.edges) != 1:
        message = "a path search takes a pattern with exactly one edge, such as (a)-[*]-(b)."
        raise syntax_fault("InvalidShortestPathPattern", message, pattern.at)
    span = pattern.edges[0].span
    if span and span[0] > 1:
        raise unsupported("a path search with a least length above 1", pattern.edges[0].at)


def _edges_differ(links: list[Link]) -> list[Expression]:
    """No edge is used twice in one MATCH. Links that share no type need no test."""
    return [
        tree.Call("#disjoint", (Variable(one.slot), Variable(other.slot)))
        for one, other in combinations([link for link in links if not link.search], 2)
        if not one.types or not other.types or set(one.types) & set(other.types)
    ]
