"""Where every front door brings its clients' work."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

from geolayer.plumbing.call import Call
from geolayer_node.sessions.metrics import Metrics
from geolayer_node.sessions.options import Allowances, Options
from geolayer_node.sessions.query import Query, Statements
from geolayer_node.sessions.request import Request
from geolayer_node.transactions.gateway import Gateway

_slow_log = logging.getLogger("geolayer.slow_query")
_LOGGED_CHARACTERS_MAX: Final = 2000


class Sessions:
    def __init__(self, gateway: Gateway, allowances: Allowances, metrics: Metrics) -> None:
        self._gateway, self._allowances, self._metrics = gateway, allowances, metrics

    def request(self, options: Options, call: Call) -> Request:
        return Request(self._gateway, self._allowances, options, call)

    def query(self, statements: Statements, options: Options, call: Call) -> Query:
        """Prepares the statements. Run them inside `measured`."""
        with self._metrics.counting_errors():
            return Query(self.request(options, call), statements)

    @contextmanager
    def measured(self, request: Request, text: str, *, writes: bool) -> Iterator[None]:
        """Counts a request in the metrics, and logs it under `text` if it is slow."""
        try:
            with self._metrics.counting_errors():
                yield
        finally:
            elapsed_ms, rounds = request.elapsed_ms, len(request.usage.rounds)
            self._metrics.observe("write" if writes else "read", elapsed_ms, rounds)
            if elapsed_ms >= self._allowances.slow_query_ms:
                # Parameters are left out: they are users' data.
                fields = {
                    "statement": text[:_LOGGED_CHARACTERS_MAX],
                    "elapsed_ms": round(elapsed_ms),
                    "wan_rounds": rounds,
                }
                _slow_log.warning("slow query", extra=fields)
