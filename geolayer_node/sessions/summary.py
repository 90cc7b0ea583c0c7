"""What a client is told when its call has ended."""

from __future__ import annotations

from dataclasses import dataclass, field

from geolayer_node.model.counters import Counters
from geolayer_node.peers.peers import WanUsage


@dataclass(slots=True)
class Summary:
    bookmark: str
    elapsed_ms: float
    usage: WanUsage
    dcs: list[str]  # this one, then those that it asked
    counters: Counters | None = None  # of a call that may write
    plan: list[str] = field(default_factory=list)  # after EXPLAIN or PROFILE
    is_profiled: bool = False
