"""What all of a node's sessions share."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Final

from geolayer.plumbing.budget import Budget
from geolayer.plumbing.call import Call
from geolayer_node import cypher
from geolayer_node.sessions.metrics import Metrics
from geolayer_node.sessions.open_transactions import OpenTransactions
from geolayer_node.sessions.options import Allowances, Options
from geolayer_node.sessions.request import Request
from geolayer_node.transactions.builds import Builds
from geolayer_node.transactions.gateway import Gateway

_slow_log = logging.getLogger("geolayer.slow_query")
_LOGGED_CHARACTERS_MAX: Final = 2000


@dataclass(slots=True)
class Measured:
    """A `with` block that counts a request in the metrics, and logs it under `text` if it is slow."""

    metrics: Metrics
    slow_query_ms: float
    request: Request
    text: str
    writes: bool

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception):
            self.metrics.count_error(error)
        elapsed_ms, rounds = self.request.elapsed_ms, len(self.request.usage.rounds)
        self.metrics.observe("write" if self.writes else "read", elapsed_ms, rounds)
        if elapsed_ms >= self.slow_query_ms:
            # Parameters are left out: they are users' data.
            statement = self.text[:_LOGGED_CHARACTERS_MAX]
            fields = {"statement": statement, "elapsed_ms": round(elapsed_ms), "wan_rounds": rounds}
            _slow_log.warning("slow query", extra=fields)


class Context:
    def __init__(self, gateway: Gateway, builds: Builds, allowances: Allowances, metrics: Metrics) -> None:
        self.gateway, self.builds, self.allowances, self.metrics = gateway, builds, allowances, metrics
        self.facilities = cypher.Facilities(
            import_folder=allowances.import_folder, await_builds=self._await_builds
        )
        self.open_transactions = OpenTransactions(allowances.query_memory_bytes)

    def request(self, options: Options, call: Call) -> Request:
        return Request(self.gateway, self.allowances, options, call)

    def measured(self, request: Request, text: str, *, writes: bool) -> Measured:
        return Measured(self.metrics, self.allowances.slow_query_ms, request, text, writes)

    def _await_builds(self, timeout_s: float) -> bool:
        pending = self.builds.pending()
        return not pending or self.builds.await_ended(pending, Budget.of_seconds(timeout_s)) is not None
