"""What a client is told when its call has ended."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from geolayer_node.model.counters import Counters
from geolayer_node.peers.peers import WanUsage


@dataclass(slots=True)
class Summary:
    bookmark: str
    elapsed_ms: float
    usage: WanUsage
    dcs: list[str]  # this one, then those that it asked
    counters: Counters | None = None  # of a call that may write
    plan: Sequence[str] = ()  # after EXPLAIN or PROFILE
    is_profiled: bool = False
