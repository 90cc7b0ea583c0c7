"""Parses expressions, by precedence climbing."""

from __future__ import annotations

from abc import abstractmethod
from typing import Final, Literal

from geolayer_node.cypher.faults import syntax_fault, unsupported
from geolayer_node.cypher.limits import REPEATED_TOKENS_MAX
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.patterns import SEARCHES, PatternParser
from geolayer_node.cypher.syntax.tree import Expression, Operation
from geolayer_node.cypher.syntax.value_types import value_type

_OR, _XOR, _AND, _NOT, _COMPARISON, _PREDICATE, _SUM, _PRODUCT, _POWER, _SIGN = range(1, 11)
_PRECEDENCE: Final = {
    "OR": _OR,
    "XOR": _XOR,
    "AND": _AND,
    **dict.fromkeys(("=", "<>", "!=", "<", "<=", ">", ">="), _COMPARISON),
    **dict.fromkeys(("IS", "IN", "STARTS", "ENDS", "CONTAINS", "=~", ":"), _PREDICATE),
    **dict.fromkeys(("+", "-", "||"), _SUM),
    **dict.fromkeys(("*", "/", "%"), _PRODUCT),
    "^": _POWER,
}
_SYNONYMS: Final = {"!=": "<>", "STARTS": "STARTS WITH", "ENDS": "ENDS WITH"}
_CONSTANTS: Final = {"TRUE": True, "FALSE": False, "NULL": None}
_SUBQUERIES: Final[dict[str, Literal["exists", "count", "collect"]]] = {
    "EXISTS": "exists",
    "COUNT": "count",
    "COLLECT": "collect",
}
# These are variables only once declared, so that a missing operand is reported where it is.
_RESERVED: Final = frozenset(("RETURN", "WITH", "WHERE", "MATCH", "AS", "AND", "OR", "XOR", "THEN", "WHEN"))


class ExpressionParser(PatternParser):
    _bar_ends_expression = False  # inside [x IN xs WHERE x:A | x.key], "|" is not between labels
    _repeated_tokens = 0

    @abstractmethod
    def braced_query(self) -> tree.Query: ...

    def expression(self, floor: int = _OR) -> Expression:
        """An expression whose operators bind at least as tightly as `floor`."""
        depth = self.depth
        self.descend()
        left = self._prefixed(floor)
        while (level := _PRECEDENCE.get(self.token.word, 0)) >= floor:
            self.descend()
            left = self._infix(left, level)
        self.depth = depth
        return left

    def _prefixed(self, floor: int) -> Expression:
        at = self.token.at
        if floor <= _NOT and self.token.word == "NOT" and self.accept_prefix("NOT"):
            return Operation("NOT", (self.expression(_NOT),), at=at)
        if self.accept("-"):
            if self.token.kind == "number":
                return self._number(-1)
            return Operation("NEGATE", (self.expression(_SIGN),), at=at)
        if self.accept("+"):
            return Operation("*", (tree.Constant(1), self.expression(_SIGN)), at=at)
        return self.postfixed()

    def _infix(self, left: Expression, level: int) -> Expression:
        if level == _COMPARISON:
            return self._comparisons(left)
        token = self.advance()
        if level <= _AND:
            operands = self.separated(lambda: self.expression(level + 1), token.word)
            return Operation(token.word, (left, *operands), at=token.at)
        if token.word == ":":
            self.expect(":")
            return self._type_test(left, token.at)
        if token.word == "IS":
            return self._is(left, token.at)
        if token.word in ("STARTS", "ENDS"):
            self.expect("WITH")
        operator = _SYNONYMS.get(token.word, token.word)
        return Operation(operator, (left, self.expression(level + 1)), at=token.at)

    def _is(self, left: Expression, at: int) -> Expression:
        negated = self.accept("NOT")
        if self.accept(":", ":") or self.accept("TYPED"):
            test = self._type_test(left, at)
            return Operation("NOT", (test,), at=at) if negated else test
        if self.token.word == "NORMALIZED":
            raise unsupported("IS NORMALIZED", at)
        self.expect("NULL")
        return Operation("IS NOT NULL" if negated else "IS NULL", (left,), at=at)

    def _type_test(self, subject: Expression, at: int) -> Expression:
        wanted = tree.Constant(value_type(self, alternatives=not self._bar_ends_expression))
        return tree.Call("#hastype", (tree.ListOf((subject,), at=at), wanted), at=at)

    def _comparisons(self, left: Expression) -> Expression:
        """a < b < c means a < b AND b < c."""
        links: list[Expression] = []
        while _PRECEDENCE.get(self.token.word) == _COMPARISON:
            token = self.advance()
            start = self._tokens_in_tree()
            right = self.expression(_COMPARISON + 1)
            if _PRECEDENCE.get(self.token.word) == _COMPARISON:
                self._repeat(self._tokens_in_tree() - start, right.at)
            links.append(Operation(_SYNONYMS.get(token.word, token.word), (left, right), at=token.at))
            left = right
        return tree.joined("AND", links)

    def _tokens_in_tree(self) -> int:
        return self.position + self._repeated_tokens

    def _repeat(self, tokens: int, at: int) -> None:
        """An operand that stands twice in the tree doubles it, and nesting doubles it again at each level."""
        self._repeated_tokens += tokens
        if self._repeated_tokens > REPEATED_TOKENS_MAX + len(self.tokens):
            construct = "so large an operand of chained comparisons or of several labels"
            raise unsupported(construct, at, "Name it in a WITH first.")

    def postfixed(self, *, labels: bool = True) -> Expression:
        depth, start = self.depth, self._tokens_in_tree()
        subject = self._atom()
        while self.token.word in (".", "["):
            self.descend()
            if self.advance().word == ".":
                subject = tree.Property(subject, self.name("a property key"), at=subject.at)
            else:
                subject = self._subscript(subject)
        self.depth = depth
        if not labels or self.token.word != ":" or self.peek().word == ":":
            return subject
        subject_tokens = self._tokens_in_tree() - start
        groups, dynamic = self.label_groups(alternatives=not self._bar_ends_expression)
        self._repeat(subject_tokens * (sum(map(len, groups)) + len(dynamic) - 1), subject.at)
        tests = [
            tree.joined("OR", [tree.HasLabel(subject, label, at=subject.at) for label in group])
            for group in groups
        ]
        tests += [each.test(tree.Call("labels", (subject,), at=subject.at)) for each in dynamic]
        return tree.joined("AND", tests)

    def _subscript(self, subject: Expression) -> Expression:
        start = tree.Constant(0) if self.token.word == ".." else self.expression()
        if not self.accept(".."):
            self.expect("]")
            return Operation("[]", (subject, start), at=subject.at)
        end = tree.Constant(2**63 - 1) if self.token.word == "]" else self.expression()
        self.expect("]")
        return Operation("[..]", (subject, start, end), at=subject.at)

    def _atom(self) -> Expression:
        token = self.token
        if token.kind == "number":
            return self._number(1)
        if token.kind == "malformed":
            raise syntax_fault("InvalidNumberLiteral", "this is not a valid number.", token.at)
        if token.kind in ("string", "parameter"):
            kind = tree.Constant if token.kind == "string" else tree.Parameter
            return kind(self.advance().value, at=token.at)
        if token.word == "[":
            return self._bracketed()
        if token.word == "{":
            return self.map_literal()
        if self.sees_pattern():
            return self._pattern_predicate()
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if not self.sees_name() or (token.word in _RESERVED and token.value not in self.variables):
            raise self.unexpected("an expression")
        return self._named()

    def _number(self, sign: int) -> Expression:
        token = self.advance()
        value = sign * token.value
        if type(value) is int and not -(2**63) <= value < 2**63:
            raise syntax_fault("IntegerOverflow", "this integer does not fit in 64 bits.", token.at)
        return tree.Constant(value, at=token.at)

    def _named(self) -> Expression:
        word, at = self.token.word, self.token.at
        if word in _CONSTANTS:
            return tree.Constant(_CONSTANTS[self.advance().word], at=at)
        if word == "CASE" and self.accept_prefix("CASE"):
            return self._case(at)
        if word in _SUBQUERIES and self.peek().word == "{":
            self.advance()
            return tree.Subquery(_SUBQUERIES[word], self.braced_query(), at=at)
        if word in SEARCHES and self.peek().word == "(":
            return self._path_search()
        if self._sees_call():
            return self._call()
        variable = tree.Variable(self.name(), at=at)
        return self._map_projection(variable) if self.token.word == "{" else variable

    def _sees_call(self) -> bool:
        ahead = 1
        while self.peek(ahead).word == "." and self.sees_name(ahead + 1) and ahead < 8:
            ahead += 2
        return self.peek(ahead).word == "("

    def _call(self) -> Expression:
        at = self.token.at
        name = ".".join(self.separated(self.name, ".")).lower()
        self.expect("(")
        call: Expression
        if name in ("all", "any", "none", "single"):
            variable, source = self.iteration()
            self.expect("WHERE")
            call = tree.Comprehension(name, variable, source, self.expression(), None, at=at)
        elif name == "reduce":
            call = self._reduce(at)
        elif name == "count" and self.accept("*"):
            call = tree.Call("#rows", (), at=at)
        elif name.startswith("#"):
            raise syntax_fault("UnknownFunction", f"there is no function {name}().", at)
        else:
            distinct = self.accept_prefix("DISTINCT")
            arguments = () if self.token.word == ")" else self.separated(self.expression)
            call = tree.Call(name, arguments, distinct, at=at)
            match call:
                case tree.Call("size", (tree.Subquery("exists", pattern, True),), False):
                    call = tree.Subquery("count", pattern, at=at)
        self.expect(")")
        return call

    def iteration(self) -> tuple[str, Expression]:
        variable = self.variable()
        self.expect("IN")
        return variable, self.expression()

    def _reduce(self, at: int) -> Expression:
        accumulator = self.variable()
        self.expect("=")
        initial = self.expression()
        self.expect(",")
        variable, source = self.iteration()
        self.expect("|")
        return tree.Reduce(accumulator, initial, variable, source, self.expression(), at=at)

    def _case(self, at: int) -> Expression:
        has_subject = self.token.word != "WHEN" or self.peek().word == "WHEN"
        subject = self.expression() if has_subject else None
        conditions: list[Expression] = []
        results: list[Expression] = []
        while self.token.word == "WHEN" or not conditions:
            self.expect("WHEN")
            tests = self.separated(self._case_test) if has_subject else (self.expression(),)
            conditions.append(tree.joined("OR", list(tests)))
            self.expect("THEN")
            results.append(self.expression())
        default = self.expression() if self.accept("ELSE") else tree.Constant(None)
        self.expect("END")
        if subject is not None and not all(type(c) is Operation and c.operator == "=" for c in conditions):
            choice = tree.Case(None, tuple(conditions), tuple(results), default, at=at)
            return tree.Call("#case", (subject, choice), at=at)
        values = [c.operands[1] if has_subject and type(c) is Operation else c for c in conditions]
        return tree.Case(subject, tuple(values), tuple(results), default, at=at)

    def _case_test(self) -> Expression:
        """A value that the subject must equal, or the rest of a predicate, such as `> 2`."""
        subject = tree.Variable(tree.CASE_SUBJECT, at=self.token.at)
        level = _PRECEDENCE.get(self.token.word)
        if level in (_COMPARISON, _PREDICATE) and self.token.value not in self.variables:
            return self._infix(subject, level)
        return Operation("=", (subject, self.expression()), at=subject.at)

    def _bracketed(self) -> Expression:
        at = self.advance().at
        inner: Expression
        named = self.sees_name() and self.token.word not in _CONSTANTS
        if named and self.peek().word == "IN" and self._first_separator() != ",":
            variable, source = self.iteration()
            condition = self._where_before_bar()
            result = self.expression() if self.accept("|") else None
            inner = tree.Comprehension("list", variable, source, condition, result, at=at)
        elif self.sees_pattern(2 if named and self.peek().word == "=" else 0):
            match = tree.Match((self.pattern(),), self._where_before_bar(), at=at)
            self.expect("|")
            inner = _collected(match, self.expression())
        else:
            inner = tree.ListOf(() if self.token.word == "]" else self.separated(self.expression), at=at)
        self.expect("]")
        return inner

    def _first_separator(self) -> str:
        ahead = 0
        while (token := self.peek(ahead)).word not in (",", "|", "]", "WHERE") and token.kind != "end":
            ahead = self.past_brackets(ahead) if token.word in ("(", "[", "{") else ahead + 1
        return token.word

    def _where_before_bar(self) -> Expression | None:
        before, self._bar_ends_expression = self._bar_ends_expression, True
        condition = self.where()
        self._bar_ends_expression = before
        return condition

    def _pattern_predicate(self) -> Expression:
        pattern = self.pattern()
        query = tree.Query(((tree.Match((pattern,), None, at=pattern.at),),))
        return tree.Subquery("exists", query, bare=True, at=pattern.at)

    def _path_search(self) -> Expression:
        """shortestPath(...) as a value: the path or null. allShortestPaths(...) gives a list."""
        found = self.pattern()
        name = f"{tree.HIDDEN}path"
        pattern = tree.Pattern(name, found.vertices, found.edges, found.search, found.cost, at=found.at)
        paths = _collected(tree.Match((pattern,), None, at=found.at), tree.Variable(name))
        return paths if found.search == "allshortestpaths" else tree.Call("head", (paths,), at=found.at)

    def map_literal(self) -> tree.MapOf:
        at = self.token.at
        self.expect("{")
        entries = dict(() if self.token.word == "}" else self.separated(self._entry))
        self.expect("}")
        return tree.MapOf(tuple(entries), tuple(entries.values()), at=at)

    def _entry(self) -> tuple[str, Expression]:
        key = self.name("a key")
        self.expect(":")
        return key, self.expression()

    def _map_projection(self, subject: tree.Variable) -> Expression:
        self.expect("{")
        selected = () if self.token.word == "}" else self.separated(lambda: self._selector(subject))
        self.expect("}")
        entries = dict(entry for entry in selected if entry)
        result: Expression = tree.MapOf(tuple(entries), tuple(entries.values()), at=subject.at)
        if None in selected:
            result = tree.Call("#merge", (tree.Call("properties", (subject,), at=subject.at), result))
        is_null = Operation("IS NULL", (subject,))
        return tree.Case(None, (is_null,), (tree.Constant(None),), result, at=subject.at)

    def _selector(self, subject: tree.Variable) -> tuple[str, Expression] | None:
        at = self.token.at
        if self.accept(".", "*"):
            return None
        if self.accept("."):
            key = self.name("a property key")
            return key, tree.Property(subject, key, at=at)
        if self.peek().word == ":":
            return self._entry()
        name = self.name("a variable")
        return name, tree.Variable(name, at=at)


def _collected(match: tree.Match, result: Expression) -> Expression:
    projection = tree.Projection(True, (tree.Item(result, "result", ""),), at=match.at)
    return tree.Subquery("collect", tree.Query(((match, projection),)), bare=True, at=match.at)
