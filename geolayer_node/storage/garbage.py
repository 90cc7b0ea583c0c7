"""Forgets the versions that no reader can ask for any more."""

from __future__ import annotations

from itertools import islice
from typing import Final

from geolayer.cluster.items import RECORD, Item
from geolayer.plumbing.packing import pack
from geolayer_node.storage import keys, list_edits, records
from geolayer_node.storage.disk import Batch
from geolayer_node.storage.store import Store

VERTEX_DELETED: Final = b"d"  # the value of a reminder at a DC that does not hold the record
WORK_PER_LOCK: Final = 128  # records and chunks


def collect(store: Store, horizon_ts: int) -> None:
    """Afterwards, reads before `horizon_ts` may be refused."""
    end, reached = keys.GARBAGE + keys.number(horizon_ts), b""
    # A list's first reminder does the work of all that follow. By list, where that work has got to.
    swept: dict[Item, list_edits.Place | None] = {}
    while store.garbage_from < end:
        with store.lock:
            if store.garbage_from < reached:  # a late commit has left an earlier reminder
                swept.clear()
            reached = store.garbage_from = _collect_some(store, horizon_ts, end, swept)


def delete_vertex(batch: Batch, vertex: int) -> None:
    """Remove every trace of a vertex's items."""
    for space in keys.ITEM_SPACES:
        batch.delete_each(*keys.vertex_range(space, vertex, vertex + 1))


def _collect_some(
    store: Store, horizon_ts: int, end: bytes, swept: dict[Item, list_edits.Place | None]
) -> bytes:
    """Returns the key from which reminders remain."""
    due = list(islice(store.disk.scan(store.garbage_from, end), WORK_PER_LOCK))
    if not due:
        return end
    store.horizon_ts = max(store.horizon_ts, horizon_ts)
    batch, work_left = store.batch(), WORK_PER_LOCK
    batch.put(keys.meta("horizon_ts"), pack(store.horizon_ts))
    for key, reminder in due:
        vertex, facet = item = keys.item_of_garbage(key)
        if reminder == VERTEX_DELETED:
            delete_vertex(batch, vertex)
        elif facet == RECORD:
            _forget_versions(batch, vertex, keys.number_in(key), int.from_bytes(reminder))
        elif place := swept.get(item, list_edits.FIRST_PLACE):
            swept[item], chunks = list_edits.forget(
                batch, item, keys.number_in(key), horizon_ts, place, work_left
            )
            work_left -= chunks
            if swept[item]:
                break
        batch.delete(key)
        if (work_left := work_left - 1) <= 0:
            break
    store.write(batch)
    return key


def _forget_versions(batch: Batch, vertex: int, replaced_ts: int, older_ts: int) -> None:
    """`older_ts` is the one version that was replaced, or 0 for all that came with a new copy."""
    latest = batch.get(keys.head(vertex, RECORD))
    if latest == records.encode_version(replaced_ts, b""):
        delete_vertex(batch, vertex)
    elif older_ts:
        batch.freed_bytes += len(batch.get(keys.history(vertex, older_ts)) or b"")
        batch.delete(keys.history(vertex, older_ts))
    else:
        batch.delete_each(keys.history(vertex, replaced_ts - 1), keys.history(vertex, 0))
