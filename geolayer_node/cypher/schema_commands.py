"""Creates, drops and lists indexes and uniqueness constraints."""

from __future__ import annotations

from typing import Final, NamedTuple

from geolayer.values import Value
from geolayer_node.cypher.faults import Fault
from geolayer_node.cypher.syntax.tree import SchemaCommand
from geolayer_node.model.graph import Schema

SHOWN_COLUMNS: Final = {
    "index": ["name", "entityType", "labelsOrTypes", "properties", "owningConstraint"],
    "constraint": ["name", "type", "entityType", "labelsOrTypes", "properties"],
}


class _Entry(NamedTuple):
    name: str
    kind: str
    label: str
    key: str


def _entries(schema: Schema) -> list[_Entry]:
    names = {(kind, label, key): name for name, kind, label, key in schema.names}
    return [
        _Entry(names.get((kind, label, key)) or _default_name(kind, label, key), kind, label, key)
        for kind, pairs in (("index", schema.indexes), ("constraint", schema.unique_keys))
        for label, key in pairs
    ]


def _default_name(kind: str, label: str, key: str) -> str:
    return f"{kind}_{label}_{key}"


def shown(command: SchemaCommand, schema: Schema) -> list[list[Value]]:
    entries = sorted(_entries(schema))
    if command.kind == "constraint":
        return [[e.name, "UNIQUENESS", "NODE", [e.label], [e.key]] for e in entries if e.kind == "constraint"]
    return [[e.name, "NODE", [e.label], [e.key], e.name if e.kind == "constraint" else None] for e in entries]


def altered(command: SchemaCommand, schema: Schema) -> Schema | None:
    """None if IF EXISTS or IF NOT EXISTS leaves nothing to do."""
    entries = _entries(schema)
    changed = _with_new(command, entries) if command.action == "create" else _without(command, entries)
    if changed is None:
        return None
    indexes = tuple((entry.label, entry.key) for entry in changed if entry.kind == "index")
    unique_keys = tuple((entry.label, entry.key) for entry in changed if entry.kind == "constraint")
    return Schema(indexes, unique_keys, tuple((e.name, e.kind, e.label, e.key) for e in changed))


def _with_new(command: SchemaCommand, entries: list[_Entry]) -> list[_Entry] | None:
    assert command.target is not None
    new = _Entry(command.name or _default_name(command.kind, *command.target), command.kind, *command.target)
    for entry in entries:
        covers = (entry.label, entry.key) == command.target and entry.kind in (new.kind, "constraint")
        if covers or entry.name == command.name:
            if command.lenient:
                return None
            existing = f"the {entry.kind} `{entry.name}` on :{entry.label}({entry.key})"
            message = f"{existing} exists already. Add IF NOT EXISTS."
            raise Fault("SchemaError", "AlreadyExists", message, command.at)
    while any(entry.name == new.name for entry in entries):
        new = new._replace(name=new.name + "_")
    return [*entries, new]


def _without(command: SchemaCommand, entries: list[_Entry]) -> list[_Entry] | None:
    kept = [
        entry
        for entry in entries
        if entry.kind != command.kind
        or (entry.name != command.name and (entry.label, entry.key) != command.target)
    ]
    if len(kept) < len(entries):
        return kept
    if command.lenient:
        return None
    listing = "SHOW INDEXES" if command.kind == "index" else "SHOW CONSTRAINTS"
    raise Fault(
        "SchemaError", "NotFound", f"there is no such {command.kind}. {listing} lists them.", command.at
    )
