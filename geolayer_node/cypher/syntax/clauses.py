"""Parses clauses and whole statements."""

from __future__ import annotations

from typing import Final, Literal

from geolayer.errors import LimitExceeded
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher.faults import Fault, syntax_fault, unsupported
from geolayer_node.cypher.limits import CLAUSES_MAX, STATEMENT_CHARACTERS_MAX
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.calls import CallParser
from geolayer_node.cypher.syntax.schema import schema_command

Mode = Literal["run", "explain", "profile"]

_UNSUPPORTED: Final = {
    "USING": ("a USING hint", "Remove it: the planner chooses indexes itself."),
    "START": ("START", "Use MATCH."),
}
DATABASES: Final = ("neo4j", "system")  # names that Neo4j's clients use, here for the one graph
_NULL: Final = tree.Constant(None)


def parse(text: str, budget: Budget) -> tuple[Mode, tree.Query | tree.SchemaCommand]:
    if len(text) > STATEMENT_CHARACTERS_MAX:
        raise LimitExceeded(
            f"the statement has {len(text):,} characters, and the limit is {STATEMENT_CHARACTERS_MAX:,}. "
            "Pass data as parameters."
        )
    parser = _Parser(text, budget)
    parser.skip_version()
    mode: Mode = "explain" if parser.accept("EXPLAIN") else "profile" if parser.accept("PROFILE") else "run"
    parser.skip_version()
    parser.skip_database()
    statement = parser.show() if parser.token.word == "SHOW" else schema_command(parser) or parser.query()
    ended = parser.accept(";")
    if parser.token.kind != "end":
        raise parser.unexpected("one statement only" if ended else "the end of the statement")
    return mode, statement


class _Parser(CallParser):
    _clause_count = 0

    def skip_version(self) -> None:
        """CYPHER 5 runtime=slotted. There is one language and one runtime."""
        if self.accept("CYPHER"):
            if self.token.kind == "number":
                self.advance()
            while self.sees_name() and self.peek().word == "=":
                self.advance()
                self.expect("=")
                self.name("the option's value")

    def skip_database(self) -> None:
        at = self.token.at
        if self.accept("USE") and (name := self.name("a database")).lower() not in DATABASES:
            message = f"there is no database `{name}`. A cluster holds one graph, which answers to `neo4j`."
            raise Fault("DatabaseError", "DatabaseNotFound", message, at)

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
        self.skip_database()
        clauses = [self._clause()]
        while self.token.kind != "end" and self.token.word not in ("UNION", ";", "}", ")"):
            last = clauses[-1]
            if type(last) is tree.Projection and last.final:
                raise self.unexpected("the end of the statement after RETURN")
            if type(last) is tree.Finish:
                raise self.unexpected("the end of the statement after FINISH")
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
            return self.projection(at, final=self.advance().word == "RETURN")
        if self.accept("UNWIND"):
            source = self.expression()
            self.expect("AS")
            return tree.Unwind(source, self.variable(), at=at)
        if self.accept("LOAD", "CSV"):
            return self.load_csv(at)
        if (optional := self.accept("OPTIONAL", "CALL")) or self.accept("CALL"):
            return self.call_clause(at, optional=optional)
        return tree.Finish(at=at) if self.accept("FINISH") else None

    def _writing_clause(self, at: int) -> tree.Clause | None:
        if self.accept("CREATE"):
            return tree.Create(self.separated(self.pattern), at=at)
        if self.accept("MERGE"):
            return self._merge(at)
        if self.accept("SET"):
            return tree.Update(self.separated(self._assignment), at=at)
        if self.accept("REMOVE"):
            return tree.Update(self.separated(self._removal), at=at)
        if (
            (detach := self.accept("DETACH", "DELETE"))
            or self.accept("NODETACH", "DELETE")
            or self.accept("DELETE")
        ):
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

    def projection(self, at: int, *, final: bool) -> tree.Projection:
        distinct = self.accept_prefix("DISTINCT")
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
        return tree.Item(expression, self.variable("an alias") if self.accept("AS") else None, text, at=at)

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
        if type(target) is tree.Operation and target.operator == "[]":
            self.expect("=")
            return _keyed_change(target, self.expression())
        if type(target) is not tree.Variable:
            raise syntax_fault("UnexpectedSyntax", "SET takes a property, a label or a variable.", target.at)
        if self.token.word == ":":
            return tree.Change("add labels", target, *self._labels(), at=target.at)
        if self.accept("+="):
            return tree.Change("merge", target, (), self.expression(), at=target.at)
        self.expect("=")
        return tree.Change("replace", target, (), self.expression(), at=target.at)

    def _removal(self) -> tree.Change:
        target = self.postfixed(labels=False)
        if type(target) is tree.Property:
            return tree.Change("property", target.subject, (target.key,), _NULL, at=target.at)
        if type(target) is tree.Operation and target.operator == "[]":
            return _keyed_change(target, _NULL)
        if self.token.word != ":":
            raise self.unexpected("a property or a label to remove")
        return tree.Change("remove labels", target, *self._labels(), at=target.at)

    def _labels(self) -> tuple[tuple[str, ...], tree.Expression]:
        groups, dynamic = self.label_groups(alternatives=False)
        return tuple(label for (label,) in groups), tree.names_to_write(dynamic) or _NULL


def _keyed_change(target: tree.Operation, value: tree.Expression) -> tree.Change:
    """x[key] = value is x += a map of one entry."""
    element, key = target.operands
    entry = tree.Call("#entry", (tree.ListOf((key, value), at=target.at),), at=target.at)
    return tree.Change("merge", element, (), entry, at=target.at)
