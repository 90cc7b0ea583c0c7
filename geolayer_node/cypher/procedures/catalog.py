"""The rows of SHOW. Programs may read columns by position, so new ones go at the end."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Final

from geolayer_node.cypher.procedures.db_schema import quoted
from geolayer_node.cypher.procedures.declaring import Rows, procedure
from geolayer_node.cypher.running.context import Run
from geolayer_node.cypher.schema_commands import Rule, rules_of
from geolayer_node.cypher.semantics.functions import AGGREGATES, FUNCTIONS
from geolayer_node.cypher.semantics.model import TYPE_NAMES
from geolayer_node.cypher.semantics.signatures import ARGUMENTS_MAX, Argument, Function, Procedure, declare
from geolayer_node.cypher.semantics.temporal import TEMPORAL_FUNCTIONS
from geolayer_node.cypher.semantics.value_types import public_name
from geolayer_node.cypher.syntax.clauses import DATABASES
from geolayer_node.model.graph import Schema

# The binder turns these into other expressions.
_REWRITTEN: Final = {
    "exists": declare("any -> boolean"),
    "nullif": declare("any, any -> any"),
    "linenumber": declare("-> integer"),
    "file": declare("-> string"),
    "apoc.any.property": declare("vertex|edge|map, string -> any"),
}
_CONVERSIONS: Final = [
    f"to{kind}{form}" for kind in ("String", "Integer", "Float", "Boolean") for form in ("", "OrNull", "List")
]
_SPELLINGS: Final = {
    name.lower(): name
    for name in (
        *_CONVERSIONS,
        *("elementId", "startNode", "endNode", "isEmpty", "isNaN", "toLower", "toUpper", "randomUUID"),
        *("nullIf", "stDev", "stDevP", "percentileCont", "percentileDisc"),
        *("duration.inMonths", "duration.inDays", "duration.inSeconds"),
    )
}
_CATEGORIES: Final = {"string": "String", "float": "Numeric", "list": "List", "boolean": "Predicate"}


def is_building(rule: Rule, schema: Schema) -> bool:
    return any((each.kind, each.label, each.key) == rule[1:] and not each.is_drop for each in schema.builds)


def _id(rule: Rule) -> int:
    return zlib.crc32(rule.name.encode())  # it stays the same while other rules come and go


def _statement(rule: Rule) -> str:
    name, label, key = map(quoted, (rule.name, rule.label, rule.key))
    if rule.kind == "index":
        return f"CREATE INDEX {name} FOR (n:{label}) ON (n.{key})"
    return f"CREATE CONSTRAINT {name} FOR (n:{label}) REQUIRE (n.{key}) IS UNIQUE"


@procedure(
    "#indexes",
    "name: string, entityType: string, labelsOrTypes: list of string, properties: list of string, "
    "owningConstraint: string, id: integer, state: string, populationPercent: float, type: string, "
    "indexProvider: string, lastRead: any, readCount: integer, options: map, failureMessage: string, "
    "createStatement: string",
)
def _indexes(run: Run) -> Rows:
    schema = run.graph.schema()
    for rule in sorted(rules_of(schema.declared())):
        owner = rule.name if rule.kind == "constraint" else None
        progress = ("POPULATING", 0.0) if is_building(rule, schema) else ("ONLINE", 100.0)
        details = "RANGE", "hash-1.0", None, None, dict[str, str](), "", _statement(rule)
        yield rule.name, "NODE", [rule.label], [rule.key], owner, _id(rule), *progress, *details


@procedure(
    "#constraints",
    "name: string, type: string, entityType: string, labelsOrTypes: list of string, "
    "properties: list of string, id: integer, ownedIndex: string, propertyType: string, options: map, "
    "createStatement: string",
)
def _constraints(run: Run) -> Rows:
    for rule in sorted(rules_of(run.graph.schema().declared())):
        if rule.kind == "constraint":
            details = _id(rule), rule.name, None, dict[str, str](), _statement(rule)
            yield rule.name, "UNIQUENESS", "NODE", [rule.label], [rule.key], *details


@procedure(
    "#databases",
    "name: string, type: string, aliases: list, access: string, address: string, role: string, "
    "writer: boolean, requestedStatus: string, currentStatus: string, statusMessage: string, "
    "default: boolean, home: boolean, constituents: list",
    Argument("name", "string"),
)
def _databases(run: Run, wanted: str | None) -> Rows:
    for name in DATABASES:
        if wanted is None or wanted.lower() == name:
            kind, is_default = "system" if name == "system" else "standard", name != "system"
            state = "read-write", None, "primary", True, "online", "online", ""
            yield name, kind, [], *state, is_default, is_default, []


def _function_signature(name: str, function: Function) -> str:
    inputs = [
        "ANY" if accepted >= set(TYPE_NAMES.values()) else " | ".join(sorted(map(public_name, accepted)))
        for accepted in function.accepts
    ]
    written = [kind if position < function.fewest else f"[{kind}]" for position, kind in enumerate(inputs)]
    written += ["..."] * (function.most == ARGUMENTS_MAX)
    returns = "any" if function.returns in ("same", "element") else function.returns
    return f"{name}({', '.join(written)}) :: {public_name(returns)}"


@procedure(
    "#functions",
    "name: string, category: string, description: string, signature: string, isBuiltIn: boolean, "
    "aggregating: boolean",
)
def _functions(run: Run) -> Rows:
    for key, function in sorted((FUNCTIONS | AGGREGATES | _REWRITTEN).items()):
        if not key.startswith("#"):
            name, category = _SPELLINGS.get(key, key), _CATEGORIES.get(function.returns.split()[0], "Scalar")
            category = (
                "Aggregating" if key in AGGREGATES else "Temporal" if key in TEMPORAL_FUNCTIONS else category
            )
            signature = _function_signature(name, function)
            yield name, category, signature, signature, True, key in AGGREGATES


def _procedure_signature(each: Procedure) -> str:
    inputs = ", ".join(
        f"{name}{'' if default is ... else f' = {default}'} :: {public_name(kind)}"
        for name, kind, default in each.arguments
    )
    outputs = ", ".join(f"{name} :: {public_name(kind)}" for name, kind in each.columns.items())
    return f"{each.name}({inputs})" + (f" :: ({outputs})" if outputs else "")


def listings(public: Sequence[Procedure]) -> tuple[Procedure, ...]:
    @procedure(
        "#procedures",
        "name: string, description: string, mode: string, worksOnSystem: boolean, signature: string",
    )
    def procedures(run: Run) -> Rows:
        return sorted(
            (
                each.name,
                each.description,
                "WRITE" if each.writes else "READ",
                True,
                _procedure_signature(each),
            )
            for each in public
        )

    return _indexes, _constraints, _databases, _functions, procedures
