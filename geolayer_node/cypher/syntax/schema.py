"""Parses the statements that create and drop indexes and constraints."""

from __future__ import annotations

from typing import Final, Literal

from geolayer_node.cypher.faults import syntax_fault, unsupported
from geolayer_node.cypher.syntax.cursor import Cursor
from geolayer_node.cypher.syntax.tree import SchemaCommand

Kind = Literal["index", "constraint"]

_KINDS: Final[dict[str, Kind]] = {
    "INDEX": "index",
    "CONSTRAINT": "constraint",
}
_OTHER_INDEXES: Final = ("TEXT", "POINT", "FULLTEXT", "VECTOR", "LOOKUP")


def schema_command(cursor: Cursor) -> SchemaCommand | None:
    """None, with the cursor unmoved, if the statement is a query."""
    action, at = cursor.token.word, cursor.token.at
    if action not in ("CREATE", "DROP") or not cursor.sees_name(1) or cursor.peek(2).word == "=":
        return None
    cursor.advance()
    if cursor.token.word in ("RANGE", "BTREE"):
        cursor.advance()
    refuse_other_indexes(cursor)
    if cursor.token.word not in _KINDS:
        raise unsupported(f"{action} {cursor.token.word}".strip(), at)
    kind = _KINDS[cursor.advance().word]
    name = None if cursor.token.word in ("IF", "FOR", "ON") else cursor.name()
    if action == "DROP":
        target = None if name is not None else _target(cursor, kind)
        return SchemaCommand("drop", kind, name, target, cursor.accept("IF", "EXISTS"), at=at)
    lenient = cursor.accept("IF", "NOT", "EXISTS")
    return SchemaCommand("create", kind, name, _target(cursor, kind), lenient, at=at)


def refuse_other_indexes(cursor: Cursor) -> None:
    if cursor.token.word in _OTHER_INDEXES:
        raise unsupported(f"a {cursor.token.word} index", cursor.token.at)


def _target(cursor: Cursor, kind: Kind) -> tuple[str, str]:
    if kind == "index" and cursor.accept("ON", ":"):  # Neo4j 3's form
        label = cursor.schema_name("a label")
        cursor.expect("(")
        key = cursor.name("a property key")
        _refuse_composite(cursor, kind)
        cursor.expect(")")
        return label, key
    if not cursor.accept("ON"):
        cursor.expect("FOR")
    if cursor.sees("(", ")"):
        raise unsupported(f"an edge {kind}", cursor.token.at)
    cursor.expect("(")
    variable = cursor.name("a variable")
    cursor.expect(":")
    label = cursor.schema_name("a label")
    cursor.expect(")")
    if not cursor.accept("ASSERT"):
        cursor.expect("ON" if kind == "index" else "REQUIRE")
    key = _key(cursor, variable, kind)
    if kind == "constraint" and not cursor.accept("IS", "UNIQUE"):
        raise unsupported("a constraint other than IS UNIQUE", cursor.token.at)
    return label, key


def _key(cursor: Cursor, variable: str, kind: Kind) -> str:
    parenthesised = cursor.accept("(")
    at = cursor.token.at
    if cursor.name("a variable") != variable:
        raise syntax_fault("UndefinedVariable", f"the only variable here is `{variable}`.", at)
    cursor.expect(".")
    key = cursor.name("a property key")
    _refuse_composite(cursor, kind)
    if parenthesised:
        cursor.expect(")")
    return key


def _refuse_composite(cursor: Cursor, kind: Kind) -> None:
    if cursor.token.word == ",":
        raise unsupported(f"a composite {kind}", cursor.token.at, "Use one property.")
