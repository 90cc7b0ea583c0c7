"""Creates and drops indexes and uniqueness constraints."""

from __future__ import annotations

from typing import NamedTuple

from geolayer.errors import QueryError
from geolayer_node.cypher.faults import Fault, SchemaRuleExists
from geolayer_node.cypher.syntax.tree import SchemaCommand
from geolayer_node.model.graph import Schema


class _Clash(Fault):
    def __init__(self, clash: str, message: str, at: int) -> None:
        super().__init__("SchemaError", "AlreadyExists", message, at)
        self.clash = clash

    def in_statement(self, text: str) -> QueryError:
        placed = super().in_statement(text)
        error = SchemaRuleExists(str(placed), **vars(placed))
        error.clash = self.clash
        return error


class Rule(NamedTuple):
    name: str
    kind: str
    label: str
    key: str


def rules_of(schema: Schema) -> list[Rule]:
    names = {(kind, label, key): name for name, kind, label, key in schema.names}
    return [
        Rule(names.get((kind, label, key)) or _default_name(kind, label, key), kind, label, key)
        for kind, pairs in (("index", schema.indexes), ("constraint", schema.unique_keys))
        for label, key in pairs
    ]


def _default_name(kind: str, label: str, key: str) -> str:
    return f"{kind}_{label}_{key}"


def altered(command: SchemaCommand, schema: Schema) -> Schema | None:
    """None if IF EXISTS or IF NOT EXISTS leaves nothing to do."""
    entries = rules_of(schema)
    changed = _with_new(command, entries) if command.action == "create" else _without(command, entries)
    if changed is None:
        return None
    indexes = tuple((entry.label, entry.key) for entry in changed if entry.kind == "index")
    unique_keys = tuple((entry.label, entry.key) for entry in changed if entry.kind == "constraint")
    return Schema(indexes, unique_keys, tuple((e.name, e.kind, e.label, e.key) for e in changed))


def _with_new(command: SchemaCommand, entries: list[Rule]) -> list[Rule] | None:
    assert command.target is not None
    new = Rule(command.name or _default_name(command.kind, *command.target), command.kind, *command.target)
    alike = [e for e in entries if (e.label, e.key) == command.target and e.kind in (new.kind, "constraint")]
    if rivals := alike or [entry for entry in entries if entry.name == command.name]:
        if command.lenient:
            return None
        rival = new if new in rivals else rivals[0]
        clash = "EquivalentSchemaRule" if rival == new else rival.kind.title() + ("" if alike else "WithName")
        remedy = "Add IF NOT EXISTS." if alike else "Choose another name."
        message = f"the {rival.kind} `{rival.name}` on :{rival.label}({rival.key}) exists already. {remedy}"
        raise _Clash(f"{clash}AlreadyExists", message, command.at)
    while any(entry.name == new.name for entry in entries):
        new = new._replace(name=new.name + "_")
    return [*entries, new]


def _without(command: SchemaCommand, entries: list[Rule]) -> list[Rule] | None:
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
