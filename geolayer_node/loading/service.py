"""Takes a home through the steps of a load, and cleans up after the loads that do not complete."""

from __future__ import annotations

import logging
import shutil
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Final

from geolayer.cluster.bulk.messages import (
    BEGIN,
    FINISH,
    LOAD_TARGET,
    PUBLISH,
    SEAL,
    STAGE,
    Begin,
    Load,
    LoadTarget,
    Outcome,
    Part,
    Reserved,
)
from geolayer.cluster.items import KIND_MASK
from geolayer.errors import Conflict, DeadlineExceeded, InvalidInput, Overloaded, StorageError, Unavailable
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer.plumbing.rpc import Empty
from geolayer.plumbing.server import Server
from geolayer_node.loading.ledgers import read_ledgers, write_ledger
from geolayer_node.loading.publishing import LISTING, publish, with_load
from geolayer_node.loading.staging import Listing, Staging
from geolayer_node.model.ledger import Ledger, ledger_from_record, ledger_vertex
from geolayer_node.model.schema import schema_from_record, schema_vertex
from geolayer_node.storage import keys
from geolayer_node.storage.ids import reserve_edge_ids, reserve_vertex_ids
from geolayer_node.storage.record_pages import pages_of
from geolayer_node.storage.records import LATEST_TS
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.runner import transact
from geolayer_node.transactions.transaction import Transaction

_log = logging.getLogger(__name__)

LOADS_AT_ONCE_MAX: Final = 4
SWEEP_PERIOD_S: Final = 1.0
_SWEEP_BUDGET_S: Final = 3.0
_POLL_S: Final = 0.05


class Loads:
    """`folder` is scratch space. `free_bytes` tells how much more the disk may take."""

    def __init__(
        self, gateway: Gateway, folder: Path, free_bytes: Callable[[], int], free_bytes_min: int
    ) -> None:
        self._gateway, self._shard, self._tables = gateway, gateway.sources.shard, gateway.sources.tables
        self._pacer = gateway.sources.streams.pacer
        self._folder, self._free_bytes, self._free_bytes_min = folder, free_bytes, free_bytes_min
        self._active: dict[str, Staging] = {}
        self._admitting = threading.Lock()
        self._ingesting = threading.Lock()  # so that nothing is ingested into ranges that were just deleted
        # Held for one part. More threads would be no faster, and each would take the GIL from queries.
        self._encoding = threading.Lock()
        shutil.rmtree(self._folder, ignore_errors=True)

    def serve(self, server: Server, peer_server: Server) -> None:
        tables, own = self._tables, self._shard.number
        server.serve(LOAD_TARGET, lambda _, call: LoadTarget(tables.topology.names, own, tables.policy))
        server.serve_stream(BEGIN, self._begin)
        server.serve(STAGE, self._stage)
        server.serve(SEAL, self._seal)
        server.serve(PUBLISH, self._publish)
        server.serve(FINISH, lambda load, call: self._finish(load.id, call.budget))
        peer_server.serve(LISTING, lambda load, _: self._listing(load))

    def _begin(self, request: Begin, call: Call) -> Iterator[Reserved]:
        reserved = self._admit(request)
        try:
            yield reserved
            while not call.budget.cancelled:
                time.sleep(_POLL_S)
        finally:
            self._deactivate(request.load.id)

    def _admit(self, request: Begin) -> Reserved:
        store, counts = self._shard.store, request.vertices_by_kind
        if request.edges < 0 or not all(
            0 < kind <= KIND_MASK and count > 0 for kind, count in counts.items()
        ):
            raise InvalidInput("the load's counts are malformed. Use the nodes' release of GeoLayer to load.")
        with self._admitting:
            if len(self._active) >= LOADS_AT_ONCE_MAX or request.load.id in self._active:
                raise Overloaded(
                    f"{self._shard.dc} is taking {len(self._active)} loads. Wait for one to end."
                )
            ranges = {kind: reserve_vertex_ids(store, kind, count) for kind, count in counts.items()}
            edges = reserve_edge_ids(store, request.edges)
            schema = with_load(
                schema_from_record(store.record(schema_vertex(store.shard), LATEST_TS)), request.load
            )
            folder, indexed = self._folder / uuid.uuid4().hex, schema.indexes + schema.unique_keys
            self._active[request.load.id] = Staging(
                folder, list(ranges.values()), tuple(dict.fromkeys(indexed))
            )
        return Reserved({kind: ids.start for kind, ids in ranges.items()}, edges.start)

    def _stage(self, part: Part, call: Call) -> Empty:
        if (free_bytes := self._free_bytes()) < 2 * self._free_bytes_min:
            raise StorageError(
                f"the disk of {self._shard.dc} is too full to load ({free_bytes >> 20} MiB free). Free some."
            )
        with self._encoding:
            self._staging(part.load_id).add(part, self._pacer.rests())
        return Empty()

    def _seal(self, load: Load, call: Call) -> Empty:
        with self._ingesting:
            staging = self._staging(load.id)
            files = staging.seal()
            ranges = [(ids.start, ids.stop) for ids in staging.ranges]
            self._change_ledger(lambda ledger: ledger.staged.update({load.id: ranges}), call.budget)
            for file in files:  # one by one, as RocksDB holds the GIL and stops writes for each call
                self._shard.store.ingest([file], staging.ranges)
            self._pack_pages(staging.ranges, call.budget)
            staging.ingested = True
        return Empty()

    def _pack_pages(self, ranges: list[range], budget: Budget) -> None:
        rest = self._pacer.rests()

        def may_go_on() -> bool:
            rest()
            return not budget.cancelled

        self._gateway.sources.bulk.pack_pages(pages_of(ranges), may_go_on)

    def _listing(self, load: Load) -> Listing:
        if not (staging := self._staging(load.id)).ingested:
            raise InvalidInput(f"the load cannot be published before {self._shard.dc} has ingested it.")
        return staging.listing()

    def _publish(self, load: Load, call: Call) -> Outcome:
        ts = publish(self._gateway, load, self._listing(load), call.budget)
        _log.info("published a load", extra={"load": load.id})
        return Outcome(ts)

    def _finish(self, load_id: str, budget: Budget) -> Outcome:
        self._deactivate(load_id)
        with self._ingesting:
            if load_id in (ledger := self._ledger()).staged:
                ledger = self._change_ledger(lambda ledger: ledger.abandon(load_id), budget)
            if load_id in ledger.abandoned:
                self._delete(ledger.abandoned[load_id])
                self._change_ledger(lambda ledger: ledger.abandoned.pop(load_id, None), budget)
                _log.info("deleted an abandoned load", extra={"load": load_id})
        return Outcome(self._shard.snapshot_ts() if load_id in ledger.published else 0)

    def sweep(self) -> None:
        """Call every so often: deletes the loads that nobody will publish."""
        ledger = self._ledger()
        for load_id in (ledger.staged | ledger.abandoned).keys() - set(self._active):
            with suppress(Conflict, DeadlineExceeded, Unavailable):  # its publication is still in doubt
                self._finish(load_id, Budget.of_seconds(_SWEEP_BUDGET_S))

    def _delete(self, ranges: list[tuple[int, int]]) -> None:
        store = self._shard.store
        with store.lock:
            batch = store.batch()
            for first, end in ranges:
                for space in keys.ITEM_SPACES:
                    batch.delete_range(*keys.vertex_range(space, first, end))
            store.write(batch)
        store.disk.sync()

    def _staging(self, load_id: str) -> Staging:
        if (staging := self._active.get(load_id)) is None:
            raise Conflict(
                f"{self._shard.dc} gave the load up, after a restart or a lost connection. Run it again."
            )
        return staging

    def _deactivate(self, load_id: str) -> None:
        if staging := self._active.pop(load_id, None):
            staging.remove_files()

    def _ledger(self) -> Ledger:
        return ledger_from_record(self._shard.store.record(ledger_vertex(self._shard.number), LATEST_TS))

    def _change_ledger(self, change: Callable[[Ledger], object], budget: Budget) -> Ledger:
        def work(transaction: Transaction) -> Ledger:
            [ledger] = read_ledgers(transaction, [self._shard.number])
            change(ledger)
            write_ledger(transaction, self._shard.number, ledger)
            return ledger

        return transact(self._gateway, work, budget).result
