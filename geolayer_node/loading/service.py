"""Takes a home through the steps of a load, and cleans up after the loads that do not complete."""

from __future__ import annotations

import logging
import shutil
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Final

from geolayer.budget import Budget
from geolayer.bulk.messages import (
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
from geolayer.errors import Conflict, DeadlineExceeded, InvalidInput, Overloaded, StorageError, Unavailable
from geolayer.items import KIND_MASK
from geolayer.rpc import Empty
from geolayer.server import Call
from geolayer_node.loading.ledger import Ledger, ledger_from_record, ledger_vertex, read_ledgers, write_ledger
from geolayer_node.loading.publishing import LISTING, publish, with_load
from geolayer_node.loading.staging import Listing, Staging
from geolayer_node.schema import schema_from_record, schema_vertex
from geolayer_node.storage import keys
from geolayer_node.storage.ids import reserve_edge_ids, reserve_vertex_ids
from geolayer_node.storage.records import LATEST_TS

if TYPE_CHECKING:
    from geolayer_node.node import Node
    from geolayer_node.transactions.transaction import Transaction

_log = logging.getLogger(__name__)

LOADS_AT_ONCE_MAX: Final = 4
_SWEEP_PERIOD_S: Final = 1.0
_SWEEP_BUDGET_S: Final = 3.0
_POLL_S: Final = 0.05


class Loads:
    def __init__(self, node: Node) -> None:
        self._node, self._folder = node, node.folder / "loading"
        self._active: dict[str, Staging] = {}
        self._admitting = threading.Lock()
        self._ingesting = threading.Lock()  # so that nothing is ingested into ranges that were just deleted
        shutil.rmtree(self._folder, ignore_errors=True)

    def serve(self) -> None:
        node, server = self._node, self._node.client_server
        server.serve(LOAD_TARGET, lambda _, call: LoadTarget(node.topology.names, node.shard, node.policy))
        server.serve_stream(BEGIN, self._begin)
        server.serve(STAGE, self._stage)
        server.serve(SEAL, self._seal)
        server.serve(PUBLISH, self._publish)
        server.serve(FINISH, lambda load, call: self._finish(load.id, call.budget))
        node.peer_server.serve(LISTING, lambda load, _: self._listing(load))
        node.every(_SWEEP_PERIOD_S, self._sweep)

    def _begin(self, request: Begin, call: Call) -> Iterator[Reserved]:
        reserved = self._admit(request)
        try:
            yield reserved
            while not call.budget.cancelled and not self._node.stopping.wait(_POLL_S):
                pass
        finally:
            self._deactivate(request.load.id)

    def _admit(self, request: Begin) -> Reserved:
        store, counts = self._node.store, request.vertices_by_kind
        if request.edges < 0 or not all(
            0 < kind <= KIND_MASK and count > 0 for kind, count in counts.items()
        ):
            raise InvalidInput("the load's counts are malformed. Use the nodes' release of GeoLayer to load.")
        with self._admitting:
            if len(self._active) >= LOADS_AT_ONCE_MAX or request.load.id in self._active:
                raise Overloaded(f"{self._node.dc} is taking {len(self._active)} loads. Wait for one to end.")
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
        node = self._node
        if (free_bytes := node.disk.free_bytes()) < 2 * node.settings.free_bytes_min:
            raise StorageError(
                f"the disk of {node.dc} is too full to load ({free_bytes >> 20} MiB free). Free some."
            )
        self._staging(part.load_id).add(part)
        return Empty()

    def _seal(self, load: Load, call: Call) -> Empty:
        with self._ingesting:
            staging = self._staging(load.id)
            files = staging.seal()
            ranges = [(ids.start, ids.stop) for ids in staging.ranges]
            self._change_ledger(lambda ledger: ledger.staged.update({load.id: ranges}), call.budget)
            if files:
                self._node.disk.ingest(files)
                self._node.store.forget_cached()
            staging.ingested = True
        return Empty()

    def _listing(self, load: Load) -> Listing:
        if not (staging := self._staging(load.id)).ingested:
            raise InvalidInput(f"the load cannot be published before {self._node.dc} has ingested it.")
        return staging.listing()

    def _publish(self, load: Load, call: Call) -> Outcome:
        ts = publish(self._node, load, self._listing(load), call.budget)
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
        return Outcome(self._node.snapshot_ts() if load_id in ledger.published else 0)

    def _sweep(self) -> None:
        ledger = self._ledger()
        for load_id in (ledger.staged | ledger.abandoned).keys() - set(self._active):
            with suppress(Conflict, DeadlineExceeded, Unavailable):  # its publication is still in doubt
                self._finish(load_id, Budget.of_seconds(_SWEEP_BUDGET_S))

    def _delete(self, ranges: list[tuple[int, int]]) -> None:
        store = self._node.store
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
                f"{self._node.dc} gave the load up, after a restart or a lost connection. Run it again."
            )
        return staging

    def _deactivate(self, load_id: str) -> None:
        if staging := self._active.pop(load_id, None):
            staging.remove_files()

    def _ledger(self) -> Ledger:
        return ledger_from_record(self._node.store.record(ledger_vertex(self._node.shard), LATEST_TS))

    def _change_ledger(self, change: Callable[[Ledger], object], budget: Budget) -> Ledger:
        def work(transaction: Transaction) -> Ledger:
            [ledger] = read_ledgers(transaction, [self._node.shard])
            change(ledger)
            write_ledger(transaction, self._node.shard, ledger)
            return ledger

        return self._node.transact(work, budget).result
