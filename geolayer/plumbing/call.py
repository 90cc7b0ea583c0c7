"""What a server knows of a call in progress, whichever protocol brought it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

from geolayer.plumbing.budget import Budget
from geolayer.plumbing.security import Role

NO_DEADLINE_S: Final = 1e9
# The server gives up a little before the caller does, so that the caller hears the cause.
_REPLY_MARGIN_SHARE: Final = 0.1
_REPLY_MARGIN_S_MAX: Final = 0.5


@dataclass
class Call:
    """Its budget ends at the caller's deadline, or when the caller goes away."""

    budget: Budget
    authorize: Callable[[Role], None]  # raises AccessDenied

    @classmethod
    def within(cls, remaining_s: float, authorize: Callable[[Role], None]) -> Call:
        """For a caller that will wait this long."""
        remaining_s = min(remaining_s, NO_DEADLINE_S)
        margin_s = min(remaining_s * _REPLY_MARGIN_SHARE, _REPLY_MARGIN_S_MAX)
        return cls(Budget.of_seconds(remaining_s - margin_s), authorize)

    @property
    def has_no_deadline(self) -> bool:
        return self.budget.remaining_s() > NO_DEADLINE_S / 2
