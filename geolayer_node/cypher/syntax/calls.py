"""Parses CALL, and SHOW and LOAD CSV, which become calls."""

from __future__ import annotations

from abc import abstractmethod
from typing import Final

from geolayer_node.cypher.faults import syntax_fault, unsupported
from geolayer_node.cypher.limits import TRANSACTION_ROWS
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.expressions import ExpressionParser
from geolayer_node.cypher.syntax.schema import refuse_other_indexes

_LISTINGS: Final = {
    **dict.fromkeys(("INDEX", "INDEXES"), "#indexes"),
    **dict.fromkeys(("CONSTRAINT", "CONSTRAINTS"), "#constraints"),
    **dict.fromkeys(("DATABASE", "DATABASES"), "#databases"),
    **dict.fromkeys(("PROCEDURE", "PROCEDURES"), "#procedures"),
    **dict.fromkeys(("FUNCTION", "FUNCTIONS"), "#functions"),
}
_NO_FILTERS: Final = ("ALL", "RANGE", "BTREE", "UNIQUE", "UNIQUENESS")  # all that there are, are of these


class CallParser(ExpressionParser):
    @abstractmethod
    def projection(self, at: int, *, final: bool) -> tree.Projection: ...

    def call_clause(self, at: int, *, optional: bool) -> tree.Clause:
        if self.sees_name():
            return self._procedure(at, optional=optional)
        imports: tuple[str, ...] | None = None
        if self.accept("("):
            imports = ("*",) if self.accept("*") else self.separated(self.name) if self.sees_name() else ()
            self.expect(")")
        query = self.braced_query()
        batching = self._batching() if self.token.word == "IN" else None
        return tree.CallSubquery(query, imports, optional, batching, at=at)

    def _procedure(self, at: int, *, optional: bool) -> tree.Clause:
        name = ".".join(self.separated(self.name, "."))
        if name.startswith("#"):
            raise syntax_fault("UnexpectedSyntax", "a procedure's name cannot start with #.", at)
        arguments = None
        if self.accept("("):
            arguments = () if self.token.word == ")" else self.separated(self.expression)
            self.expect(")")
        if not self.accept("YIELD"):
            return tree.CallProcedure(name, arguments, optional=optional, at=at)
        star = self.accept("*")
        yields = () if star else self.separated(self._yielded)
        return tree.CallProcedure(name, arguments, yields, star, self.where(), optional, at=at)

    def _yielded(self) -> tuple[str, str]:
        column = self.variable("a column")
        return column, self.variable() if self.accept("AS") else column

    def _batching(self) -> tree.Batching:
        at = self.advance().at
        if self.token.word != "TRANSACTIONS":
            if self.token.word != "CONCURRENT":
                self.expression()  # how many at once: they run one after another anyway
            self.expect("CONCURRENT")
        self.expect("TRANSACTIONS")
        rows: tree.Expression = tree.Constant(TRANSACTION_ROWS)
        on_error, status = "FAIL", None
        while True:
            if self.accept("OF"):
                rows = self.expression()
                self.expect("ROW" if self.token.word == "ROW" else "ROWS")
            elif self.accept("ON", "ERROR"):
                if self.token.word not in ("FAIL", "BREAK", "CONTINUE"):
                    raise self.unexpected("FAIL, BREAK or CONTINUE")
                on_error = self.advance().word
            elif self.accept("REPORT", "STATUS", "AS"):
                status = self.variable()
            else:
                return tree.Batching(rows, on_error, status, at=at)

    def load_csv(self, at: int) -> tree.Clause:
        has_header = self.accept("WITH", "HEADERS")
        self.expect("FROM")
        source = self.expression()
        self.expect("AS")
        variable, separator = self.variable(), ","
        if self.accept("FIELDTERMINATOR"):
            if self.token.kind != "string" or len(self.token.value) != 1 or self.token.value in '"\r\n':
                raise self.unexpected("one character in quotes, such as ';'")
            separator = self.advance().value
        arguments = source, tree.Constant(has_header), tree.Constant(separator)
        yields = ("row", variable), *((name, tree.HIDDEN + name) for name in ("linenumber", "file"))
        return tree.CallProcedure("#csv", arguments, yields, at=at)

    def show(self) -> tree.Query:
        at = self.advance().at
        is_default = self.accept("DEFAULT") or self.accept("HOME")
        if not self.accept("BUILT", "IN") and self.token.word in _NO_FILTERS:
            self.advance()
        refuse_other_indexes(self)
        if self.token.word not in _LISTINGS:
            raise unsupported(f"SHOW {self.token.word}".strip(), at)
        listing = _LISTINGS[self.advance().word]
        arguments: tuple[tree.Expression, ...] = ()
        if listing == "#databases":
            is_named = self.sees_name() and self.token.word not in ("YIELD", "WHERE")
            arguments = (tree.Constant("neo4j" if is_default else self.name() if is_named else None),)
        elif self.accept("EXECUTABLE"):
            self.accept("BY", "CURRENT", "USER")
        clauses: list[tree.Clause] = [tree.CallProcedure(listing, arguments, (), True, self.where(), at=at)]
        for word in ("YIELD", "RETURN"):
            if self.token.word != word:
                break
            clauses.append(self.projection(self.advance().at, final=word == "RETURN"))
        return tree.Query((tuple(clauses),), at=at)
