"""What all of a node's sessions share."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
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


class Context:
    def __init__(self, gateway: Gateway, builds: Builds, allowances: Allowances, metrics: Metrics) -> None:
        self.gateway, self.builds, self.allowances, self.metrics = gateway, builds, allowances, metrics
        self.facilities = cypher.Facilities(
            import_folder=allowances.import_folder, await_builds=self._await_builds
        )
        self.open_transactions = OpenTransactions(allowances.query_memory_bytes)

    def request(self, options: Options, call: Call) -> Request:
        return Request(self.gateway, self.allowances, options, call)

    @contextmanager
    def measured(self, request: Request, text: str, *, writes: bool) -> Iterator[None]:
        """Counts a request in the metrics, and logs it under `text` if it is slow."""
        try:
            yield
        except Exception as error:
            self.metrics.count_error(error)
            raise
        finally:
            elapsed_ms, rounds = request.elapsed_ms, len(request.usage.rounds)
            self.metrics.observe("write" if writes else "read", elapsed_ms, rounds)
            if elapsed_ms >= self.allowances.slow_query_ms:
                # Parameters are left out: they are users' data.
                fields = {
                    "statement": text[:_LOGGED_CHARACTERS_MAX],
                    "elapsed_ms": round(elapsed_ms),
                    "wan_rounds": rounds,
                }
                _slow_log.warning("slow query", extra=fields)

    def _await_builds(self, timeout_s: float) -> bool:
        pending = self.builds.pending()
        return not pending or self.builds.await_ended(pending, Budget.of_seconds(timeout_s)) is not None
