"""A position among a statement's tokens, with the moves that every part of the parser makes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final, TypeVar

from geolayer.errors import LimitExceeded
from geolayer.plumbing.budget import Budget
from geolayer_node.cypher.faults import Fault, syntax_fault
from geolayer_node.cypher.limits import NESTING_MAX
from geolayer_node.cypher.syntax.lexer import Token, tokenize

T = TypeVar("T")

# What may stand after an expression, and cannot start one.
_AFTER_OPERAND: Final = frozenset(
    """, ) ] } . .. ; : | = <> != < <= > >= =~ += / % ^ || AND OR XOR IS IN STARTS ENDS CONTAINS AS WHEN THEN
    ELSE END ORDER ASC DESC ASCENDING DESCENDING SKIP OFFSET LIMIT WHERE WITH RETURN UNION MATCH OPTIONAL
    UNWIND CALL CREATE MERGE SET REMOVE DELETE DETACH FOREACH FINISH ON""".split()  # noqa: SIM905
)


class Cursor:
    def __init__(self, text: str, budget: Budget) -> None:
        self.text = text
        self.budget = budget
        self.tokens = tokenize(text)
        self.position = 0
        self.token = self.tokens[0]
        self.depth = 0
        self.variables: set[str] = set()  # all that have been declared so far, in any scope
        self._closers = _pair_brackets(self.tokens)

    def peek(self, ahead: int = 1) -> Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    def past_brackets(self, ahead: int) -> int:
        """How far ahead the token lies that follows the bracket opened `ahead` tokens from here."""
        return self._closers.get(self.position + ahead, len(self.tokens)) + 1 - self.position

    def advance(self) -> Token:
        token = self.token
        self.token = self.peek()
        self.position += 1
        return token

    def sees(self, *words: str) -> bool:
        return all(self.peek(ahead).word == word for ahead, word in enumerate(words))

    def accept(self, *words: str) -> bool:
        if self.token.word != words[0] or not self.sees(*words):
            return False
        for _ in words:
            self.advance()
        return True

    def expect(self, *words: str) -> None:
        for word in words:
            if not self.accept(word):
                raise self.unexpected(word if word.isalpha() else f"'{word}'")

    def sees_name(self, ahead: int = 0) -> bool:
        return self.peek(ahead).kind in ("name", "quoted")

    def name(self, role: str = "a name") -> str:
        if not self.sees_name():
            raise self.unexpected(role)
        return str(self.advance().value)

    def variable(self, role: str = "a variable") -> str:
        """A name that the statement declares here."""
        name = self.name(role)
        self.variables.add(name)
        return name

    def accept_prefix(self, word: str) -> bool:
        """A keyword that an operand follows, such as NOT. With none after it, it may be a variable."""
        following = self.peek()
        stands_alone = following.kind == "end" or (
            following.word in _AFTER_OPERAND and following.value not in self.variables
        )
        if word == "CASE" and following.word == "WHEN":
            stands_alone = False
        return not (stands_alone and self.token.value in self.variables) and self.accept(word)

    def schema_name(self, role: str) -> str:
        """A label or an edge type. The store gives the empty one a meaning of its own."""
        if self.token.value == "":
            raise self.unexpected(role)
        return self.name(role)

    def separated(self, parse: Callable[[], T], separator: str = ",") -> tuple[T, ...]:
        parts = [parse()]
        while self.accept(separator):
            parts.append(parse())
        return tuple(parts)

    def descend(self) -> None:
        self.budget.check()
        self.depth += 1
        if self.depth > NESTING_MAX:
            message = f"the statement nests more than {NESTING_MAX} levels deep. Split it up with WITH."
            raise LimitExceeded(str(syntax_fault("", message, self.token.at).in_statement(self.text)))

    def unexpected(self, wanted: str) -> Fault:
        token = self.token
        found = "the end" if token.kind == "end" else repr(self.text[token.at : token.end][:40])
        return syntax_fault("UnexpectedSyntax", f"expected {wanted}, but found {found}.", token.at)


def _pair_brackets(tokens: list[Token]) -> dict[int, int]:
    """Looking past a bracket tells a pattern from an expression, so the parser never backtracks."""
    closers, opened = {}, []
    for position, token in enumerate(tokens):
        if token.word in ("(", "[", "{"):
            opened.append(position)
        elif token.word in (")", "]", "}") and opened:
            closers[opened.pop()] = position
    return closers
