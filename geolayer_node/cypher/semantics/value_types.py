"""Types by the names that Cypher gives them."""

from __future__ import annotations

from typing import Any, Final

from geolayer.values import Value
from geolayer_node.cypher.semantics.model import TYPE_NAMES, is_storable

_RENAMED: Final = {"vertex": "NODE", "edge": "RELATIONSHIP"}
_IN_APOC: Final = {
    "ZONED TIME": "TIME",
    "LOCAL TIME": "LOCAL_TIME",
    "ZONED DATETIME": "DATE_TIME",
    "LOCAL DATETIME": "LOCAL_DATE_TIME",
}


def public_name(static_type: str) -> str:
    name, _, items = static_type.partition(" of ")
    return f"LIST<{public_name(items or 'any')}>" if name == "list" else _RENAMED.get(name, name.upper())


def type_of(value: Value) -> str:
    name = TYPE_NAMES[type(value)]
    if name in ("time", "datetime"):
        return f"{'ZONED' if value.tzinfo else 'LOCAL'} {name.upper()}"
    return _RENAMED.get(name, name.upper())


def apoc_type_of(value: Value) -> str:
    return _IN_APOC.get(name := type_of(value), name)


def has_type(value: Value, choices: list[Any]) -> bool:
    """`choices` come from `syntax.value_types.value_type`."""
    return any(_fits(value, *choice) for choice in choices)


def _fits(value: Value, name: str, allows_null: bool, inner: list[Any] | None) -> bool:
    if value is None and not allows_null:
        return False
    if name == "ANY":
        return inner is None or has_type(value, inner)
    if value is None:
        return True
    if name == "PROPERTY VALUE":
        return is_storable(value)
    return type_of(value) == name and (inner is None or all(has_type(item, inner) for item in value))
