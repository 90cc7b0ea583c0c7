"""Errors inside the engine, which know an offset but not the statement's text."""

from __future__ import annotations

from typing import Final

from geolayer.errors import QueryError

NOWHERE: Final = -1


class Fault(Exception):
    """`kind` and `detail` follow openCypher's classification."""

    def __init__(self, kind: str, detail: str, message: str, at: int = NOWHERE) -> None:
        super().__init__(message)
        self.kind = kind
        self.detail = detail
        self.at = at

    def place(self, at: int) -> None:
        """The innermost expression that knows its place wins."""
        if self.at == NOWHERE:
            self.at = at

    def in_statement(self, text: str) -> QueryError:
        if self.at == NOWHERE:
            return QueryError(str(self), kind=self.kind, detail=self.detail)
        line = text.count("\n", 0, self.at) + 1
        column = self.at - text.rfind("\n", 0, self.at)
        message = f"line {line}, column {column}: {self}"
        return QueryError(message, kind=self.kind, detail=self.detail, line=line, column=column)


class SchemaRuleExists(QueryError):
    """An index or a constraint cannot be created. `clash` says why, by the name of Neo4j's error."""

    clash = ""


def syntax_fault(detail: str, message: str, at: int = NOWHERE) -> Fault:
    return Fault("SyntaxError", detail, message, at)


def unsupported(construct: str, at: int = NOWHERE, remedy: str = "") -> Fault:
    return Fault("Unsupported", "UnsupportedFeature", f"{construct} is not supported. {remedy}".strip(), at)


def type_fault(message: str, detail: str = "InvalidArgumentType") -> Fault:
    return Fault("TypeError", detail, message)


def argument_fault(message: str, detail: str = "InvalidArgumentValue") -> Fault:
    return Fault("ArgumentError", detail, message)
