"""Splits a statement into tokens."""

from __future__ import annotations

import math
import re
from typing import Any, Final

import msgspec

from geolayer_node.cypher.faults import Fault, syntax_fault

_TOKEN: Final = re.compile(
    r"""
      (?P<skip>[\s\ufeff]+|//[^\n]*|/\*.*?\*/)
    | (?P<name>[^\W\d]\w*)
    | (?P<number>(?:[0-9]+\.[0-9]+|\.[0-9]+|[0-9]+)(?:[eE][-+]?[0-9]+)?\w*)
    | (?P<string>'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+")
    | (?P<quoted>(?:`[^`]*`)++)
    | (?P<dynamic>\$(?i:any|all)?(?=\())
    | (?P<parameter>\$(?:\w+|(?:`[^`]*`)++))
    | (?P<symbol><>|<=|>=|=~|\+=|\.\.|!=|\|\||/(?!\*)|[-+*%^=<>()\[\]{},.:;|&!])
    """,
    re.VERBOSE | re.DOTALL,
)
_INTEGER: Final = re.compile(r"0[xX][0-9a-fA-F]+|0o[0-7]+|0|[1-9][0-9]*")
_FLOAT: Final = re.compile(r"[0-9]*\.[0-9]+(?:[eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+")
_ESCAPE: Final = re.compile(r"\\(u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|.)", re.DOTALL)
_ESCAPED: Final = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "\\": "\\", "'": "'", '"': '"'}
_INTEGER_DIGITS_MAX: Final = 64


class Token(msgspec.Struct, gc=False):
    """`word` is what the grammar matches: a symbol, or an unquoted name in upper case."""

    kind: str  # name, quoted, number, malformed, string, dynamic, parameter, symbol or end
    word: str
    value: Any
    at: int
    end: int


def tokenize(text: str) -> list[Token]:
    tokens = []
    at = 0
    while at < len(text):
        found = _TOKEN.match(text, at)
        if found is None:
            raise _stray_character(text, at)
        if found.lastgroup != "skip":
            tokens.append(_token(found.lastgroup or "", found.group(), at))
        at = found.end()
    tokens.append(Token("end", "", None, at, at))
    return tokens


def _token(kind: str, source: str, at: int) -> Token:
    word = ""
    value: Any = source
    if kind in ("name", "symbol", "dynamic"):
        word = source.upper()
    elif kind == "number":
        value = _number(source, at)
        if value is None:
            kind = "malformed"
    elif kind == "string":
        value = _unescape(source[1:-1], at)
    else:
        value = _unquote(source.removeprefix("$"), at)
    return Token(kind, word, value, at, at + len(source))


def _number(source: str, at: int) -> int | float | None:
    if _INTEGER.fullmatch(source):
        if len(source) > _INTEGER_DIGITS_MAX:
            raise syntax_fault("IntegerOverflow", "this integer does not fit in 64 bits.", at)
        return int(source, 0)
    if not _FLOAT.fullmatch(source):
        return None
    if math.isinf(float(source)):
        raise syntax_fault("FloatingPointOverflow", "this number is too large for a float.", at)
    return float(source)


def _unquote(source: str, at: int) -> str:
    if not source.startswith("`"):
        return source
    if any(character < " " or "\ud800" <= character <= "\udfff" for character in source):
        raise syntax_fault("UnexpectedSyntax", "a name cannot hold control characters.", at)
    return source[1:-1].replace("``", "`")


def _unescape(body: str, at: int) -> str:
    def replace(found: re.Match[str]) -> str:
        code = found.group(1)
        if code == "u":
            raise ValueError(code)
        return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, found.group())

    try:
        # The round trip joins surrogate pairs and refuses lone halves, which UTF-8 cannot hold.
        return _ESCAPE.sub(replace, body).encode("utf-16-le", "surrogatepass").decode("utf-16-le")
    except (ValueError, OverflowError):
        message = "this string has a bad Unicode escape. Write \\u and four hexadecimal digits."
        raise syntax_fault("InvalidUnicodeLiteral", message, at) from None


def _stray_character(text: str, at: int) -> Fault:
    character = text[at]
    unclosed = {"'": "string", '"': "string", "`": "name", "/": "comment"}.get(character)
    if unclosed:
        return syntax_fault("UnexpectedSyntax", f"this {unclosed} is never closed.", at)
    detail = "UnexpectedSyntax" if character.isascii() else "InvalidUnicodeCharacter"
    return syntax_fault(detail, f"the character {character!r} has no meaning here.", at)
