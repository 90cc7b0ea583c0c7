"""The schema, which every shard has a record of, and the index entries that it calls for."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import msgspec

from geolayer.cluster.items import CLAIMS, MEMBERS, claims_facet, index_facet, root_of, shard_of
from geolayer.values import Value
from geolayer_node.model.graph import Build, Record, Schema
from geolayer_node.model.key_hash import key_hash, owner_of

Entry = tuple[int, str, int, int]  # root, facet, key, id

_NO_SCHEMA = Schema()


def schema_vertex(shard: int) -> int:
    return root_of(shard) + 1


def schema_from_record(record: Record | None) -> Schema:
    """The same object while the schema stays the same, so that plans can be cached by it."""
    return _NO_SCHEMA if record is None else _parse(record.properties["schema"])


def schema_to_record(schema: Schema) -> Record:
    return Record((), {"schema": msgspec.json.encode(schema).decode()})


@lru_cache(8)
def index_facets(schema: Schema) -> dict[str, tuple[str, str]]:
    """The label and key behind each facet that writes must keep in step, those being filled too."""
    declared = schema.declared()
    facets = {index_facet(*pair): pair for pair in declared.indexes}
    return facets | {claims_facet(*pair): pair for pair in declared.unique_keys}


def facet_of(build: Build) -> str:
    return (index_facet if build.kind == "index" else claims_facet)(build.label, build.key)


def unsettled_facets(schema: Schema) -> set[str]:
    """Those that are being filled or emptied, and so need not match the records."""
    return set(map(facet_of, schema.builds))


def with_builds(declared: Schema, builds: Sequence[Build]) -> Schema:
    """The schema to store: plans must not see what is still being filled."""
    unsettled = set(map(facet_of, builds))
    indexes = tuple(pair for pair in declared.indexes if index_facet(*pair) not in unsettled)
    unique_keys = tuple(pair for pair in declared.unique_keys if claims_facet(*pair) not in unsettled)
    return Schema(indexes, unique_keys, declared.names, tuple(builds))


def index_entry(facet: str, dc_count: int, vertex: int, value: Value) -> Entry:
    hashed = key_hash(value)
    shard = owner_of(hashed, dc_count) if facet[0] == CLAIMS else shard_of(vertex)
    return root_of(shard), facet, hashed, vertex


def root_entries(schema: Schema, dc_count: int, vertex: int, record: Record | None) -> dict[Entry, Value]:
    """The entries of roots' lists that must point to a vertex with this record, and the values indexed."""
    if record is None:
        return {}
    entries = {
        (root_of(shard_of(vertex)), MEMBERS + label, vertex, 0): None for label in ("", *record.labels)
    }
    for facet, (label, key) in index_facets(schema).items():
        if label in record.labels and (value := record.properties.get(key)) is not None:
            entries[index_entry(facet, dc_count, vertex, value)] = value
    return entries


@lru_cache(8)
def _parse(text: str) -> Schema:
    return msgspec.json.decode(text, type=Schema)
