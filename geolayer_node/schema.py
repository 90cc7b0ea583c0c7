"""The schema, as a record that every shard has and one transaction changes in all."""

from __future__ import annotations

from geolayer.items import root_of
from geolayer_node.graph import Record, Schema


def schema_vertex(shard: int) -> int:
    return root_of(shard) + 1


def schema_from_record(record: Record | None) -> Schema:
    if record is None:
        return Schema()
    indexes, unique_keys = (tuple(map(tuple, record.properties[name])) for name in ("indexes", "unique_keys"))
    return Schema(indexes, unique_keys)


def schema_to_record(schema: Schema) -> Record:
    return Record((), {"indexes": schema.indexes, "unique_keys": schema.unique_keys})
