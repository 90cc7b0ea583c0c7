"""The schema for a read. Every statement asks for it, and it seldom changes."""

from __future__ import annotations

from geolayer.cluster.items import RECORD
from geolayer_node.model.graph import Schema
from geolayer_node.model.schema import schema_from_record, schema_vertex
from geolayer_node.reading.local_view import LocalView
from geolayer_node.storage import keys
from geolayer_node.storage.records import Version
from geolayer_node.storage.store import Store


class Schemas:
    def __init__(self, store: Store) -> None:
        self._cache, self._vertex = store.cache, schema_vertex(store.shard)
        self._key = keys.head(self._vertex, RECORD)
        self._last: tuple[Version | None, Schema] = None, Schema()

    def as_seen_by(self, view: LocalView) -> Schema:
        version, schema = self._last
        latest = self._cache.get(self._key)
        is_latest = latest is not None and latest.item is version
        if version is None or not is_latest or version.ts > view.ts or view.undecided:
            version = view.records((self._vertex,))[self._vertex]
            self._last = version, (schema := schema_from_record(version.record))
        return schema
