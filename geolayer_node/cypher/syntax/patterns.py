"""Parses graph patterns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Final

from geolayer_node.cypher.faults import Fault, syntax_fault, unsupported
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.cursor import Cursor
from geolayer_node.model.graph import Direction

SEARCHES: Final = ("SHORTESTPATH", "ALLSHORTESTPATHS", "CHEAPESTPATH")
Labels = tuple[tuple[str, ...], ...]
Dynamic = tuple[tree.DynamicLabels, ...]
Span = tuple[int, int | None]


class PatternParser(Cursor, ABC):
    @abstractmethod
    def expression(self) -> tree.Expression: ...

    @abstractmethod
    def map_literal(self) -> tree.MapOf: ...

    def where(self) -> tree.Expression | None:
        return self.expression() if self.accept("WHERE") else None

    def sees_pattern(self, ahead: int = 0) -> bool:
        """Whether a vertex and an edge start here, rather than an expression in parentheses."""
        if self.peek(ahead).word != "(":
            return False
        inside = self.peek(ahead + 1 + self.sees_name(ahead + 1))
        if inside.word not in (")", ":", "{", "WHERE"):
            return False
        ahead = self.past_brackets(ahead)
        ahead += self.peek(ahead).word == "<"
        if self.peek(ahead).word != "-":
            return False
        ahead = self.past_brackets(ahead + 1) if self.peek(ahead + 1).word == "[" else ahead + 1
        return self.peek(ahead).word == "-" and self.peek(ahead + 1).word in (">", "(", "{", "+", "*")

    def pattern(self) -> tree.Pattern:
        at = self.token.at
        variable = None
        if self.sees_name() and self.peek().word == "=":
            variable = self.variable()
            self.advance()
        if self.token.word in ("SHORTEST", "ANY", "ALL"):
            raise unsupported("a path selector", self.token.at, "Use shortestPath or allShortestPaths.")
        if self.token.word not in SEARCHES:
            return tree.Pattern(variable, *self._chain(), at=at)
        search = self.advance().word.lower()
        self.expect("(")
        vertices, edges = self._chain()
        cost = None
        if search == "cheapestpath":
            self.expect(",")
            cost = self.expression()
        self.expect(")")
        return tree.Pattern(variable, vertices, edges, search, cost, at=at)

    def _chain(self) -> tuple[tuple[tree.VertexPattern, ...], tuple[tree.EdgePattern, ...]]:
        if self.sees("(", "(") and self.peek(self.past_brackets(0)).word not in ("{", "+", "*"):
            self.descend()
            self.advance()
            chain = self._chain()
            self.expect(")")
            self.depth -= 1
            return chain
        vertices, edges = [self._vertex()], []
        while self.token.word == "-" or self.sees("<", "-"):
            edges.append(self._edge())
            vertices.append(self._vertex())
        self._refuse_quantified_path()
        return tuple(vertices), tuple(edges)

    def _refuse_quantified_path(self) -> None:
        if self.sees("(", "("):
            remedy = "Use a variable-length edge, such as -[:TYPE*1..3]->."
            raise unsupported("a quantified path pattern", self.token.at, remedy)

    def _vertex(self) -> tree.VertexPattern:
        at = self.token.at
        self._refuse_quantified_path()
        self.expect("(")
        variable = self._element_variable()
        labels, dynamic = self.label_groups(alternatives=True)
        vertex = tree.VertexPattern(variable, labels, self._properties(), self.where(), dynamic, at=at)
        self.expect(")")
        return vertex

    def _element_variable(self) -> str | None:
        starts_condition = self.token.word == "WHERE" and self.peek().word not in (")", "]", ":", "{", "*")
        return self.variable() if self.sees_name() and not starts_condition else None

    def label_groups(self, *, alternatives: bool) -> tuple[Labels, Dynamic]:
        """`:A:B` and `:A&B` give two groups, `:A|B` gives one."""
        at = self.token.at
        groups: list[tuple[str, ...]] = []
        dynamic: list[tree.DynamicLabels] = []
        while (not self.sees(":", ":") and self.accept(":")) or ((groups or dynamic) and self.accept("&")):
            if self.token.kind == "dynamic":
                dynamic.append(self._dynamic())
            else:
                groups.append(self.separated(self._label, "|") if alternatives else (self._label(),))
        if len(groups) + len(dynamic) > 1 and any(len(group) > 1 for group in groups):
            raise unsupported("mixing | with & or : among labels", at, "Test the labels in WHERE.")
        return tuple(groups), tuple(dynamic)

    def _dynamic(self) -> tree.DynamicLabels:
        token = self.advance()
        self.expect("(")
        # In a list, a null reaches the function, which refuses it.
        names = tree.Call("#names", (tree.ListOf((self.expression(),), at=token.at),), at=token.at)
        self.expect(")")
        return tree.DynamicLabels(names, token.word == "$ANY", at=token.at)

    def _label(self, role: str = "a label") -> str:
        if self.token.word in ("!", "%", "("):
            raise unsupported(f"'{self.token.word}' in a label expression", self.token.at, "Use WHERE.")
        if self.token.kind == "dynamic":
            raise unsupported("a dynamic name among alternatives", self.token.at, "Use $any([...]).")
        return self.schema_name(role)

    def _properties(self) -> tree.Expression | None:
        if self.token.kind == "parameter":
            token = self.advance()
            return tree.Parameter(token.value, at=token.at)
        return self.map_literal() if self.token.word == "{" else None

    def _edge(self) -> tree.EdgePattern:
        at = self.token.at
        enters = self.accept("<")
        self.expect("-")
        variable = span = properties = condition = None
        types: tuple[str, ...] = ()
        dynamic: Dynamic = ()
        if self.accept("["):
            variable = self._element_variable()
            if self.peek().kind == "dynamic" and self.accept(":"):
                dynamic = (self._dynamic(),)
            elif self.accept(":"):
                types = tuple(dict.fromkeys(self.separated(self._edge_type, "|")))
            span, properties, condition = self._span(), self._properties(), self.where()
            self.expect("]")
        self.expect("-")
        leaves = self.accept(">")
        direction: Direction = "both" if enters == leaves else "out" if leaves else "in"
        span = span or self._quantifier()
        return tree.EdgePattern(variable, types, direction, span, properties, condition, dynamic, at=at)

    def _edge_type(self) -> str:
        self.accept(":")
        return self._label("an edge type")

    def _span(self) -> Span | None:
        if self.token.word == "..":
            raise self._bad_span()
        return self._bounds("..", 1) if self.accept("*") else None

    def _quantifier(self) -> Span | None:
        if self.token.word in ("+", "*"):
            return int(self.advance().word == "+"), None
        if not self.accept("{"):
            return None
        span = self._bounds(",", 0)
        self.expect("}")
        return span

    def _bounds(self, separator: str, fewest_by_default: int) -> Span:
        fewest = self._bound()
        most = self._bound() if self.accept(separator) else fewest
        return fewest_by_default if fewest is None else fewest, most

    def _bound(self) -> int | None:
        if self.token.word == "-" or self.token.kind == "parameter" or type(self.token.value) is float:
            raise self._bad_span()
        return int(self.advance().value) if self.token.kind == "number" else None

    def _bad_span(self) -> Fault:
        message = "write an edge's length as *, *2 or *1..3, with literal whole numbers."
        return syntax_fault("InvalidRelationshipPattern", message, self.token.at)
