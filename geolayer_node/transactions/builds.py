"""Sees online builds of indexes and unique keys through, whoever crashes.

A transaction puts a `Build` in the schema. Its driver then has every home do its share, and a last
transaction takes the build out again: from then on, plans use the index.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Collection
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import Final

import msgspec

from geolayer.errors import ConstraintViolation, Error
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import NO_DEADLINE_S
from geolayer.plumbing.rota import step_aside
from geolayer.plumbing.rpc import Empty, Method
from geolayer.plumbing.server import Server
from geolayer_node.model.graph import Build, Schema
from geolayer_node.model.schema import (
    facet_of,
    schema_from_record,
    schema_vertex,
    unsettled_facets,
    with_builds,
)
from geolayer_node.storage.records import LATEST_TS, NEVER_EXISTED
from geolayer_node.transactions.backfill import Backfill
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.runner import transact
from geolayer_node.transactions.transaction import Transaction

_log = logging.getLogger(__name__)

DRIVE_PERIOD_S: Final = 0.25
_POLL_S: Final = 0.05


class _Share(msgspec.Struct, frozen=True):
    build: Build
    ts: int  # by when the build was in the schema


_DO_SHARE: Final = Method("BuildIndex", _Share, Empty)


class Builds:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._shard, self._peers = gateway, gateway.sources.shard, gateway.sources.peers
        self._working = threading.Lock()  # held for a home's whole share; only other builds wait for it
        self._budget = Budget.of_seconds(NO_DEADLINE_S)
        self._finished_homes: dict[Build, set[int]] = {}
        self._violations: dict[str, ConstraintViolation] = {}  # by facet, of its last build

    def serve(self, peer_server: Server) -> None:
        peer_server.serve(_DO_SHARE, lambda share, call: self._do_share(share, call.budget))

    def stop(self) -> None:
        self._budget.cancelled = True

    def drive(self) -> None:
        """Call every so often. It returns when this node's builds have ended, or must wait for a DC."""
        ts, schema = self._latest()
        for build in schema.builds:
            if build.driver == self._shard.number:
                try:
                    self._see_through(_Share(build, ts))
                except Error as error:
                    _log.debug("a build must wait", extra={"label": build.label, "cause": str(error)})

    def pending(self) -> tuple[Build, ...]:
        return self._latest()[1].builds

    def await_ended(self, builds: Collection[Build], budget: Budget) -> int | None:
        """The time by which they had ended, or None if `budget` ran out first."""
        facets = set(map(facet_of, builds))
        while True:
            ts, schema = self._latest()
            if facets.isdisjoint(unsettled_facets(schema)):
                return ts
            if budget.cancelled or budget.remaining_s() <= _POLL_S:
                return None
            step_aside()
            time.sleep(_POLL_S)

    def check_succeeded(self, builds: Collection[Build]) -> None:
        """Of builds that have ended."""
        unique_keys = self._latest()[1].unique_keys
        for build in builds:
            if (
                build.kind == "constraint"
                and not build.is_drop
                and (build.label, build.key) not in unique_keys
            ):
                cause = self._violations.get(facet_of(build)) if build.driver == self._shard.number else None
                raise ConstraintViolation(
                    str(cause)
                    if cause
                    else f"{build.key} did not become a unique key of {build.label}: a value is repeated, "
                    "or the constraint was dropped meanwhile."
                )

    def _latest(self) -> tuple[int, Schema]:
        vertex = schema_vertex(self._shard.number)
        ts, record = self._shard.store.records([vertex], LATEST_TS).get(vertex, NEVER_EXISTED)
        return ts, schema_from_record(record)

    def _see_through(self, share: _Share) -> None:
        build, failed = share.build, False
        if not build.is_drop:
            self._violations.pop(facet_of(build), None)
        try:
            self._budget.memory_bytes = 0
            self._have_homes_work(share, self._finished_homes.setdefault(build, set()))
        except ConstraintViolation as violation:
            self._violations[facet_of(build)], failed = violation, True
        transact(self._gateway, lambda each: _settle(each, build, failed), self._budget)
        del self._finished_homes[build]

    def _have_homes_work(self, share: _Share, finished: set[int]) -> None:
        others = [home for home in self._peers if home not in finished]
        self._peers.await_reachable(others, self._budget)
        calls: dict[Future[Empty], int] = {
            self._peers[home].start(_DO_SHARE, share, None): home for home in others
        }
        try:
            if self._shard.number not in finished:
                self._do_share(share, self._budget)
                finished.add(self._shard.number)
            since_s = time.monotonic()
            while calls:
                self._peers.check_still_hopeful(calls.values(), since_s, self._budget)
                for call in wait(calls, _POLL_S, FIRST_EXCEPTION).done:
                    call.result()
                    finished.add(calls.pop(call))
        finally:
            for unanswered in calls:
                unanswered.cancel()

    def _do_share(self, share: _Share, budget: Budget) -> Empty:
        while not self._working.acquire(timeout=_POLL_S):
            budget.check()
        try:
            Backfill(self._gateway, share.build, share.ts, budget).run()
        finally:
            self._working.release()
        return Empty()


def _settle(transaction: Transaction, build: Build, failed: bool) -> None:
    schema = transaction.schema()
    if build not in schema.builds:
        return
    declared, builds = schema.declared(), [each for each in schema.builds if each != build]
    if failed:
        names = tuple(each for each in declared.names if each[1:] != (build.kind, build.label, build.key))
        declared = msgspec.structs.replace(declared, names=names)
        builds.append(msgspec.structs.replace(build, is_drop=True))
    transaction.store_schema(with_builds(declared, builds))
