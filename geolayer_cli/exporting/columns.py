"""Chooses a type for each exported column that gives every one of its values back exactly."""

from __future__ import annotations

import base64
import datetime as dt
import json
import unicodedata
from typing import Final

from geolayer.values import Duration, Value, datetime_to_text

JSON: Final = "json"
LIST_DELIMITER: Final = ";"
_TYPE_NAMES: Final = {bool: "boolean", int: "long", float: "double", dt.date: "date", Duration: "duration"}


def is_tidy(text: str) -> bool:
    """Whether a cell would keep it: loading trims cells, composes accents and unifies line ends."""
    return text == text.strip() != "" and "\r" not in text and unicodedata.is_normalized("NFC", text)


def type_name(value: Value) -> str:
    """Neo4j's name for its type, or "json" if no plain cell can hold it."""
    if name := _TYPE_NAMES.get(type(value)):
        return name
    match value:
        case str():
            return "string" if is_tidy(value) else JSON
        case bytes():
            return "bytes" if value else JSON
        case dt.datetime():
            return "datetime" if value.tzinfo else "localdatetime"
        case dt.time():
            return "time" if value.tzinfo else "localtime"
    names = set(map(type_name, value))
    if len(names) != 1 or JSON in names or any(LIST_DELIMITER in cell_text(inner) for inner in value):
        return JSON
    return names.pop() + "[]"


def cell_text(value: Value) -> str:
    match value:
        case bool():
            return "true" if value else "false"
        case bytes():
            return base64.b64encode(value).decode()
        case list():
            return LIST_DELIMITER.join(map(cell_text, value))
        case dt.datetime():
            return datetime_to_text(value)
    return str(value)


def json_text(value: Value) -> str:
    return json.dumps(value, default=_tagged)


def _tagged(value: Value) -> dict[str, str]:
    return {"bytes" if isinstance(value, bytes) else type_name(value): cell_text(value)}
