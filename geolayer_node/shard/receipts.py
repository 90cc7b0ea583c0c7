"""What became of each request id, kept for a time so that a repeated write is not applied again."""

from __future__ import annotations

from itertools import islice
from typing import Final

from geolayer.plumbing.packing import pack, unpack
from geolayer_node.shard.messages import Receipt
from geolayer_node.storage import keys
from geolayer_node.storage.disk import Batch, Pair
from geolayer_node.storage.store import Store

_EXPIRED_PER_LOCK: Final = 1000


class Receipts:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._due_from = keys.RECEIPT_EXPIRY  # before it lie only tombstones, which a scan would walk

    def get(self, request_id: str) -> Receipt | None:
        value = self._store.disk.get(keys.RECEIPT + request_id.encode())
        return unpack(value, Receipt) if value else None

    def put(self, batch: Batch, receipt: Receipt) -> None:
        """The caller holds the store's lock until it has written `batch`."""
        pairs = receipt_pairs(receipt)
        batch.values.update(pairs)
        self._due_from = min(self._due_from, pairs[1][0])

    def expire(self, before_ts: int) -> None:
        end = keys.RECEIPT_EXPIRY + keys.number(before_ts)
        while self._due_from < end:
            with self._store.lock:
                due = list(islice(self._store.disk.scan_keys(self._due_from, end), _EXPIRED_PER_LOCK))
                batch = self._store.batch()
                for key in due:
                    batch.delete(key)
                    batch.delete(keys.RECEIPT + key[9:])
                if due:
                    self._store.write(batch)
                self._due_from = due[-1] if len(due) == _EXPIRED_PER_LOCK else end


def receipt_pairs(receipt: Receipt) -> list[Pair]:
    request_id = receipt.request_id.encode()
    expiry = keys.RECEIPT_EXPIRY + keys.number(receipt.ts) + request_id
    return [(keys.RECEIPT + request_id, pack(receipt)), (expiry, b"")]
