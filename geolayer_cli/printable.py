"""Users' text must not be able to move a terminal's cursor or restyle it."""

from __future__ import annotations

from typing import Final

_ESCAPES: Final = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if code not in (9, 10)}


def printable(text: str) -> str:
    """With control characters spelled out, except for tabs and line breaks."""
    return text.translate(_ESCAPES)


def on_one_line(text: str) -> str:
    return printable(text).replace("\t", "\\t").replace("\n", "\\n")
