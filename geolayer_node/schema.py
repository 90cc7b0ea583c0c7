"""The schema, as a record that every shard has and one transaction changes in all."""

from __future__ import annotations

from functools import lru_cache

import msgspec

from geolayer.items import root_of
from geolayer_node.graph import Record, Schema

_NO_SCHEMA = Schema()


def schema_vertex(shard: int) -> int:
    return root_of(shard) + 1


def schema_from_record(record: Record | None) -> Schema:
    """The same object while the schema stays the same, so that plans can be cached by it."""
    return _NO_SCHEMA if record is None else _parse(record.properties["schema"])


def schema_to_record(schema: Schema) -> Record:
    return Record((), {"schema": msgspec.json.encode(schema).decode()})


@lru_cache(8)
def _parse(text: str) -> Schema:
    return msgspec.json.decode(text, type=Schema)
