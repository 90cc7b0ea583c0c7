"""Queries derived from LDBC SNB, and the published parameters and answers for scale factor 0.1."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Final

COMPLEX_READS: Final = "gstest/validation_params_sf01.csv"
SHORT_READS_AND_UPDATES: Final = "gstest/validation_params_is_sf01.csv"
_DAY_MS: Final = 86_400_000
# The files do not name an operation. Its first parameter does, as in personIdQ9, or else these do.
_BY_FIRST_KEYS: Final = {
    ("messageIdContent",): "is4",
    ("messageIdCreator",): "is5",
    ("messageForumId",): "is6",
    ("messageRepliesId",): "is7",
    ("personId", "postId"): "add_post_like",
    ("personId", "commentId"): "add_comment_like",
    ("forumId", "forumTitle"): "add_forum",
    ("forumId", "personId"): "add_member",
    ("postId", "imageFile"): "add_post",
    ("commentId", "creationDate"): "add_comment",
    ("person1Id", "person2Id"): "add_friendship",
}
TEXT_COLUMNS: Final = ("messageContent", "commentContent")  # the public copy of the data has no message text


@cache
def query_text(name: str) -> str:
    """`name` is is1 to is7, ic1 to ic14, or that of an update."""
    return (Path(__file__).parent / "queries" / f"{name}.cypher").read_text()


@dataclass(frozen=True)
class Operation:
    name: str
    parameters: dict[str, Any]
    expected: list[dict[str, Any]] | None  # None for an update


def read_operations(path: Path) -> list[Operation]:
    """Each line has the parameters, a bar, and the answer: a row, a list, or "-1" for an update."""
    operations = []
    for line in path.read_text("utf-8").splitlines():
        given, end = json.JSONDecoder().raw_decode(line)
        answer = json.loads(line[end + 1 :])
        expected = None if answer == "-1" else answer if isinstance(answer, list) else [answer]
        operations.append(Operation(_name(list(given)), _parameters(given), expected))
    return operations


def _name(keys: list[str]) -> str:
    if numbered := re.search(r"Id(S?)Q(\d+)", keys[0]):
        return f"{'is' if numbered[1] else 'ic'}{numbered[2]}"
    return _BY_FIRST_KEYS[tuple(keys[:2])]


def _parameters(given: dict[str, Any]) -> dict[str, Any]:
    parameters = {
        "messageId" if key.startswith("message") else re.sub(r"S?Q\d+\w*$", "", key): value
        for key, value in given.items()
        if key != "limit"
    }
    if "durationDays" in parameters:
        parameters["endDate"] = parameters["startDate"] + parameters.pop("durationDays") * _DAY_MS
    return parameters


def comparable(name: str, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Without message text, and with a fixed order wherever a query's definition leaves it open."""
    rows = [
        {key: _sorted(key, value) for key, value in row.items() if key not in TEXT_COLUMNS} for row in rows
    ]
    if name != "ic14":
        return rows
    # Paths of equal weight may come in any order, but the weights themselves must come in the same.
    paths = sorted(rows, key=lambda row: (-row["pathWeight"], row["personIdsInPath"]))
    return [{**path, "weightAtThisPlace": row["pathWeight"]} for path, row in zip(paths, rows, strict=True)]


def _sorted(key: str, value: Any) -> Any:
    if not isinstance(value, list) or key == "personIdsInPath":
        return value
    return sorted(value, key=lambda item: json.dumps(item, sort_keys=True))


def as_dicts(columns: list[str], rows: list[list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in rows]
