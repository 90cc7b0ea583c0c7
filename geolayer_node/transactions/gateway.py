"""What all the transactions that start at one node share."""

from __future__ import annotations

from dataclasses import dataclass, field

from geolayer_node.reading.access_log import AccessLog
from geolayer_node.reading.sources import Sources
from geolayer_node.transactions.freshness import RecentWrites
from geolayer_node.transactions.id_pool import IdPool


@dataclass(frozen=True)
class Gateway:
    sources: Sources
    ids: IdPool
    access_log: AccessLog
    recent_writes: RecentWrites = field(default_factory=RecentWrites)
