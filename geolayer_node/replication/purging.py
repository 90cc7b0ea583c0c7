"""Removes from a DC's files what new residency rules bar from it. Deleting a copy only hides it."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from itertools import islice
from typing import Final

import msgspec

from geolayer.cluster.items import root_of
from geolayer.plumbing.packing import pack, unpack
from geolayer_node.replication.copies import Copies
from geolayer_node.replication.pacing import Pacer
from geolayer_node.replication.tables import Tables
from geolayer_node.shard.messages import Receipt
from geolayer_node.storage import keys
from geolayer_node.storage.store import Store

_RECEIPTS_PER_LOCK: Final = 1024


class Purging:
    def __init__(self, store: Store, tables: Tables, copies: Copies, pacer: Pacer) -> None:
        self._store, self._tables, self._copies, self._pacer = store, tables, copies, pacer
        self._epoch_by_home = store.meta("purged_epochs", dict[int, int], {})
        self._running = threading.Lock()  # only purges wait for it

    def due_homes(self) -> list[int]:
        """Those that have said which of their items must go. One that is down becomes due on its return."""
        tables, dcs = self._tables, self._store.identity.dcs
        return [
            home
            for home, progress in self._copies.progress.items()
            if self._epoch_by_home.get(home, 0) < tables.residency_epoch <= progress.copied_epoch
            and tables.policy.bars(dcs[home], dcs[self._store.shard])
        ]

    def purge(self) -> None:
        with self._running:
            epoch, homes = self._tables.residency_epoch, self.due_homes()
            if not homes:
                return
            for _ in self._pacer.paced(self._forget_kept_rows()):
                pass
            ranges = [
                keys.vertex_range(space, root_of(home), root_of(home + 1))
                for space in keys.ITEM_SPACES
                for home in homes
            ]
            # A prepared transaction carried its receipt.
            self._store.disk.purge([*ranges, keys.with_prefix(keys.RECEIPT), keys.with_prefix(keys.PREPARED)])
            purged = self._epoch_by_home | dict.fromkeys(homes, epoch)
            self._store.save_meta(purged_epochs=purged)
            self._epoch_by_home = purged

    def _forget_kept_rows(self) -> Iterator[None]:
        """A receipt keeps what its write returned, and does not say which vertices that came from."""
        store = self._store
        receipt_keys = store.disk.scan_keys(*keys.with_prefix(keys.RECEIPT))
        while some := list(islice(receipt_keys, _RECEIPTS_PER_LOCK)):
            with store.lock:
                batch = store.batch()
                for key, value in zip(some, store.disk.get_many(some), strict=True):
                    if value and (receipt := unpack(value, Receipt)).result:
                        batch.put(key, pack(msgspec.structs.replace(receipt, result=None)))
                store.write(batch)
            yield
