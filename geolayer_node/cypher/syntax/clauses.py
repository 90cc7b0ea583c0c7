"""Parses clauses and whole statements."""

from __future__ import annotations

from typing import Final, Literal

from geolayer.errors import LimitExceeded
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher.faults import syntax_fault, unsupported
from geolayer_node.cypher.limits import CLAUSES_MAX, STATEMENT_CHARACTERS_MAX
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.expressions import ExpressionParser
from geolayer_node.cypher.syntax.schema import schema_command

Mode = Literal["run", "explain", "profile"]

_UNSUPPORTED: Final = {
    "LOAD": ("LOAD CSV", "Use `geolayer load`, or UNWIND a list parameter."),
    "USE": ("USE", "A cluster holds one graph."),
    "USING": ("a USING hint", "Remove it: the planner chooses indexes itself."),
    "START": ("START", "Use MATCH."),
    "FINISH": ("FINISH", "Leave it out."),
}
_NULL: Final = tree.Constant(None)


def parse(text: str, budget: Budget) -> tuple[Mode, tree.Query | tree.SchemaCommand]:
    if len(text) > STATEMENT_CHARACTERS_MAX:
        raise LimitExceeded(
            f"the statement has {len(text):,} characters, and the limit is {STATEMENT_CHARACTERS_MAX:,}. "
            "Pass data as parameters."
        )
    parser = _Parser(text, budget)
    mode: Mode = "explain" if parser.accept("EXPLAIN") else "profile" if parser.accept("PROFILE") else "run"
    statement = schema_command(parser) or parser.query()
    ended = parser.accept(";")
    if parser.token.kind != "end":
        raise parser.unexpected("one statement only" if ended else "the end of the statement")
    return mode, statement


class _Parser(ExpressionParser):
    _clause_count = 0

    def query(self) -> tree.Query:
        at = self.token.at
        parts = [self._clauses()]
        keeps_duplicates = set()
        while self.token.word == "UNION":
            union_at = self.advance().at
            keeps_duplicates.add(self.accept("ALL"))
            if len(keeps_duplicates) > 1:
                message = "UNION and UNION ALL cannot be mixed."
                raise syntax_fault("InvalidClauseComposition", message, union_at)
            parts.append(self._clauses())
        return tree.Query(tuple(parts), distinct=False in keeps_duplicates, at=at)

    def braced_query(self) -> tree.Query:
        at = self.token.at
        self.descend()
        self.expect("{")
        if self.token.word == "(" or self.peek().word == "=":
            query = tree.Query(((self._match(at, optional=False),),), at=at)
        else:
            query = self.query()
        self.expect("}")
        self.depth -= 1
        return query

    def _clauses(self) -> tuple[tree.Clause, ...]:
        clauses = [self._clause()]
        while self.token.kind != "end" and self.token.word not in ("UNION", ";", "}", ")"):
            last = clauses[-1]
            if type(last) is tree.Projection and last.final:
                raise self.unexpected("the end of the statement after RETURN")
            clause = self._clause()
            if type(clause) is tree.Create and type(last) is tree.Create:
                clauses[-1] = tree.Create(last.patterns + clause.patterns, at=last.at)
                self._clause_count -= 1
            else:
                clauses.append(clause)
        return tuple(clauses)

    def _clause(self) -> tree.Clause:
        self.budget.check()
        self._clause_count += 1
        if self._clause_count > CLAUSES_MAX:
            raise LimitExceeded(
                f"the statement has more than {CLAUSES_MAX} clauses. UNWIND a list parameter, or split it up."
            )
        at = self.token.at
        if self.token.word in _UNSUPPORTED:
            construct, remedy = _UNSUPPORTED[self.token.word]
            raise unsupported(construct, at, remedy)
        clause = self._reading_clause(at) or self._writing_clause(at)
        if clause is None:
            raise self.unexpected("a clause such as MATCH, WITH, CREATE or RETURN")
        return clause

    def _reading_clause(self, at: int) -> tree.Clause | None:
        if self.accept("MATCH"):
            return self._match(at, optional=False)
        if self.accept("OPTIONAL", "MATCH"):
            return self._match(at, optional=True)
        if self.token.word in ("WITH", "RETURN"):
            return self._projection(at, final=self.advance().word == "RETURN")
        if self.accept("UNWIND"):
            source = self.expression()
            self.expect("AS")
            return tree.Unwind(source, self.name("a variable"), at=at)
        return self._call_clause(at) if self.accept("CALL") else None

    def _writing_clause(self, at: int) -> tree.Clause | None:
        if self.accept("CREATE"):
            return tree.Create(self.separated(self.pattern), at=at)
        if self.accept("MERGE"):
            return self._merge(at)
        if self.accept("SET"):
            return tree.Update(self.separated(self._assignment), at=at)
        if self.accept("REMOVE"):
            return tree.Update(self.separated(self._removal), at=at)
        if (detach := self.accept("DETACH", "DELETE")) or self.accept("DELETE"):
            return tree.Delete(self.separated(self.expression), detach, at=at)
        if not self.accept("FOREACH", "("):
            return None
        variable, source = self.iteration()
        self.expect("|")
        clauses = self._clauses()
        self.expect(")")
        return tree.Foreach(variable, source, clauses, at=at)

    def _match(self, at: int, *, optional: bool) -> tree.Match:
        return tree.Match(self.separated(self.pattern), self.where(), optional, at=at)

    def _call_clause(self, at: int) -> tree.Clause:
        if self.sees_name():
            raise unsupported(f"calling a procedure ({'.'.join(self.separated(self.name, '.'))})", at)
        imports: tuple[str, ...] | None = None
        if self.accept("("):
            imports = ("*",) if self.accept("*") else self.separated(self.name) if self.sees_name() else ()
            self.expect(")")
        query = self.braced_query()
        if self.token.word == "IN":
            raise unsupported("CALL ... IN TRANSACTIONS", self.token.at, "Send one statement for each batch.")
        return tree.CallSubquery(query, imports, at=at)

    def _projection(self, at: int, *, final: bool) -> tree.Projection:
        distinct = self.accept("DISTINCT")
        star = self.accept("*")
        items = self.separated(self._item) if not star or self.accept(",") else ()
        order = self.separated(self._sort_key) if self.accept("ORDER", "BY") else ()
        skip = self.expression() if self.accept("SKIP") or self.accept("OFFSET") else None
        limit = self.expression() if self.accept("LIMIT") else None
        condition = None if final else self.where()
        return tree.Projection(final, items, star, distinct, order, skip, limit, condition, at=at)

    def _item(self) -> tree.Item:
        at = self.token.at
        expression = self.expression()
        text = self.text[at : self.peek(-1).end]
        return tree.Item(expression, self.name("an alias") if self.accept("AS") else None, text, at=at)

    def _sort_key(self) -> tree.SortKey:
        expression = self.expression()
        descending = self.token.word in ("DESC", "DESCENDING")
        if descending or self.token.word in ("ASC", "ASCENDING"):
            self.advance()
        return tree.SortKey(expression, descending)

    def _merge(self, at: int) -> tree.Merge:
        pattern = self.pattern()
        on_create: list[tree.Change] = []
        on_match: list[tree.Change] = []
        while self.accept("ON"):
            creating = self.accept("CREATE")
            self.expect(*(("SET",) if creating else ("MATCH", "SET")))
            (on_create if creating else on_match).extend(self.separated(self._assignment))
        return tree.Merge(pattern, tuple(on_create), tuple(on_match), at=at)

    def _assignment(self) -> tree.Change:
        target = self.postfixed(labels=False)
        if type(target) is tree.Property:
            self.expect("=")
            return tree.Change("property", target.subject, (target.key,), self.expression(), at=target.at)
        if type(target) is not tree.Variable:
            raise unsupported("SET on a computed key", target.at, "Use SET x.key = value, or SET x += map.")
        if self.token.word == ":":
            return tree.Change("add labels", target, self._labels(), _NULL, at=target.at)
        if self.accept("+="):
            return tree.Change("merge", target, (), self.expression(), at=target.at)
        self.expect("=")
        return tree.Change("replace", target, (), self.expression(), at=target.at)

    def _removal(self) -> tree.Change:
        target = self.postfixed(labels=False)
        if type(target) is tree.Property:
            return tree.Change("property", target.subject, (target.key,), _NULL, at=target.at)
        if self.token.word != ":":
            raise self.unexpected("a property or a label to remove")
        return tree.Change("remove labels", target, self._labels(), _NULL, at=target.at)

    def _labels(self) -> tuple[str, ...]:
        return tuple(label for (label,) in self.label_groups(alternatives=False))
