"""What a server knows of a call in progress, whichever protocol brought it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

from geolayer.plumbing.budget import Budget
from geolayer.plumbing.security import Role

NO_DEADLINE_S: Final = 1e9


@dataclass
class Call:
    """Its budget ends at the caller's deadline, or when the caller goes away."""

    budget: Budget
    authorize: Callable[[Role], None]  # raises AccessDenied

    @property
    def has_no_deadline(self) -> bool:
        return self.budget.remaining_s() > NO_DEADLINE_S / 2
