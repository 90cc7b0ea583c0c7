"""The interactive transactions that are open at a node, and the limits on them."""

from __future__ import annotations

import threading
from typing import Final, Protocol

from geolayer.errors import Overloaded

OPEN_MAX: Final = 1000
IDLE_S_MAX: Final = 60.0
AGE_S_MAX: Final = 600.0  # and at most the history that nodes keep
HOLD_S_MAX: Final = 0.25  # how long a first write's locks wait for the commit
EXPIRE_PERIOD_S: Final = 0.1
_QUERIES_WORTH_OF_MEMORY: Final = 4  # for all of them together


class Expiring(Protocol):
    def expire(self) -> None: ...


class OpenTransactions:
    def __init__(self, query_memory_bytes: int) -> None:
        self._bytes_max = _QUERIES_WORTH_OF_MEMORY * query_memory_bytes
        self._lock = threading.Lock()  # held for a few dictionary operations
        self._kept_bytes: dict[Expiring, int] = {}
        self._total_bytes = 0

    def __len__(self) -> int:
        return len(self._kept_bytes)

    def add(self, transaction: Expiring) -> None:
        with self._lock:
            if len(self._kept_bytes) >= OPEN_MAX:
                raise Overloaded(
                    f"{OPEN_MAX:,} transactions are open at this node. End some, then try again."
                )
            self._kept_bytes[transaction] = 0

    def weigh(self, transaction: Expiring, kept_bytes: int) -> None:
        with self._lock:
            if transaction not in self._kept_bytes:
                return
            growth_bytes = kept_bytes - self._kept_bytes[transaction]
            if growth_bytes > 0 and self._total_bytes + growth_bytes > self._bytes_max:
                raise Overloaded(
                    f"the transactions open at this node hold their {self._bytes_max >> 20} MiB of memory. "
                    "Try again when some have ended, or make them smaller."
                )
            self._kept_bytes[transaction] = kept_bytes
            self._total_bytes += growth_bytes

    def remove(self, transaction: Expiring) -> None:
        with self._lock:
            self._total_bytes -= self._kept_bytes.pop(transaction, 0)

    def expire(self) -> None:
        """Call every `EXPIRE_PERIOD_S`."""
        with self._lock:
            transactions = list(self._kept_bytes)
        for transaction in transactions:
            transaction.expire()
