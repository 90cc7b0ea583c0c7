"""Parses the types in `x IS :: INTEGER | FLOAT`."""

from __future__ import annotations

from typing import Any, Final

from geolayer_node.cypher.syntax.cursor import Cursor

# The usual name of each type, and its others.
_SYNONYMS: Final = {
    "BOOLEAN": ("BOOL",),
    "STRING": ("VARCHAR",),
    "INTEGER": ("INT", "SIGNED INTEGER"),
    "LOCAL TIME": ("TIME WITHOUT TIME ZONE", "TIME WITHOUT TIMEZONE"),
    "ZONED TIME": ("TIME WITH TIME ZONE", "TIME WITH TIMEZONE"),
    "LOCAL DATETIME": ("TIMESTAMP WITHOUT TIME ZONE", "TIMESTAMP WITHOUT TIMEZONE"),
    "ZONED DATETIME": ("TIMESTAMP WITH TIME ZONE", "TIMESTAMP WITH TIMEZONE"),
    "NODE": ("VERTEX", "ANY NODE", "ANY VERTEX"),
    "RELATIONSHIP": ("EDGE", "ANY RELATIONSHIP", "ANY EDGE"),
    "MAP": ("ANY MAP",),
    "LIST": ("ARRAY",),
    "PROPERTY VALUE": ("ANY PROPERTY VALUE",),
    "ANY": ("ANY VALUE",),
    **dict.fromkeys(("FLOAT", "DATE", "DURATION", "PATH", "POINT", "BYTES", "NULL", "NOTHING"), ()),
}
_SPELLINGS: Final = sorted(
    ((spelling.split(), name) for name, others in _SYNONYMS.items() for spelling in (name, *others)),
    key=lambda pair: -len(pair[0]),
)


def value_type(cursor: Cursor, *, alternatives: bool = True) -> list[Any]:
    """A value for `semantics.value_types.has_type`: each choice is [name, allows null, type of the items]."""
    cursor.descend()
    choices = [_choice(cursor)]
    while alternatives and cursor.accept("|"):
        choices.append(_choice(cursor))
    cursor.depth -= 1
    return choices


def _choice(cursor: Cursor) -> list[Any]:
    name = next((name for words, name in _SPELLINGS if cursor.accept(*words)), None)
    if name is None:
        raise cursor.unexpected("a type, such as INTEGER or LIST<STRING>")
    inner = None
    if name == "LIST" or (name == "ANY" and cursor.token.word == "<"):
        cursor.expect("<")
        inner = value_type(cursor)
        cursor.expect(">")
    allows_null = not (cursor.accept("NOT", "NULL") or cursor.accept("!"))
    return [name, allows_null and name != "NOTHING", inner]
