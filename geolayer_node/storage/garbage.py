"""Forgets the versions that no reader can ask for any more."""

from __future__ import annotations

from itertools import islice
from typing import Final

from geolayer.cluster.items import RECORD
from geolayer.plumbing.packing import pack
from geolayer_node.storage import keys, lists, records
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.store import Store

VERTEX_DELETED: Final = b"d"  # the value of a reminder at a DC that does not hold the record
_ITEMS_PER_LOCK: Final = 128


def collect(store: Store, horizon_ts: int) -> None:
    """Afterwards, reads before `horizon_ts` may be refused."""
    start, end = keys.GARBAGE, keys.GARBAGE + keys.number(horizon_ts)
    while due := list(islice(store.disk.scan(start, end), _ITEMS_PER_LOCK)):
        with store.lock:
            store.horizon_ts = max(store.horizon_ts, horizon_ts)
            batch = store.batch()
            batch.put(keys.meta("horizon_ts"), pack(store.horizon_ts))
            for key, reminder in due:
                batch.delete(key)
                vertex, facet = keys.item_of_garbage(key)
                if reminder == VERTEX_DELETED:
                    delete_vertex(batch, vertex)
                elif facet == RECORD:
                    _forget_versions(batch, vertex, keys.number_in(key), int.from_bytes(reminder))
                else:
                    lists.forget(batch, vertex, facet, keys.number_in(key), horizon_ts)
            store.write(batch)
        start = due[-1][0]


def delete_vertex(batch: Batch, vertex: int) -> None:
    """Remove every trace of a vertex's items."""
    for space in keys.ITEM_SPACES:
        batch.delete_each(*keys.vertex_range(space, vertex, vertex + 1))


def _forget_versions(batch: Batch, vertex: int, replaced_ts: int, older_ts: int) -> None:
    """`older_ts` is the one version that was replaced, or 0 for all that came with a new copy."""
    latest = batch.get(keys.head(vertex, RECORD))
    if latest == records.encode_version(replaced_ts, b""):
        delete_vertex(batch, vertex)
    elif older_ts:
        batch.delete(keys.history(vertex, older_ts))
    else:
        batch.delete_each(keys.history(vertex, replaced_ts - 1), keys.history(vertex, 0))
