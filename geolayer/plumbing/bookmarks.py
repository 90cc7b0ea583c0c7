"""A bookmark names the latest state that a session has seen. Later bookmarks sort after earlier ones."""

from __future__ import annotations

import re
from typing import Final

from geolayer.errors import InvalidInput

RECEIPTS_KEPT_S: Final = 24 * 3600  # how long a write's request id is remembered
_FORM: Final = re.compile(r"b1-[0-7][0-9a-f]{15}")


def bookmark_of(ts: int) -> str:
    return f"b1-{ts:016x}"


def bookmark_ts(bookmark: str) -> int:
    if not bookmark:
        return 0
    if not _FORM.fullmatch(bookmark):
        raise InvalidInput(
            f"{bookmark[:40]!r} is not a bookmark. Pass one from an earlier result, unchanged."
        )
    return int(bookmark[3:], 16)
