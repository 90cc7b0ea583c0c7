"""The time and memory that one call may use."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Final

from geolayer.errors import Cancelled, DeadlineExceeded, LimitExceeded

QUERY_MEMORY_BYTES_MAX: Final = 512 << 20


@dataclass
class Budget:
    deadline_s: float  # on the monotonic clock
    memory_bytes_max: int = QUERY_MEMORY_BYTES_MAX
    memory_bytes: int = 0
    cancelled: bool = False

    @classmethod
    def of_seconds(cls, seconds: float, memory_bytes_max: int = QUERY_MEMORY_BYTES_MAX) -> Budget:
        return cls(time.monotonic() + seconds, memory_bytes_max)

    def remaining_s(self) -> float:
        return self.deadline_s - time.monotonic()

    def check(self) -> None:
        """Long loops call this often, so that a runaway query ends."""
        if self.cancelled:
            raise Cancelled("the caller cancelled the query.")
        if time.monotonic() > self.deadline_s:
            raise DeadlineExceeded("the query ran past its deadline. Narrow it, or raise the timeout.")

    def check_room(self, size_bytes: int) -> None:
        """Call before building something short-lived of this size."""
        if self.memory_bytes + size_bytes > self.memory_bytes_max:
            raise LimitExceeded(
                f"the query needs more than its {self.memory_bytes_max >> 20} MiB of memory. "
                "Narrow it, add a LIMIT, or start the node with a larger --query-memory-mib."
            )

    def charge(self, size_bytes: int) -> None:
        """Count memory that the query keeps; a negative size gives it back."""
        self.check_room(size_bytes)
        self.memory_bytes += size_bytes
