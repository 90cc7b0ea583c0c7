"""How a node is set up. The `node` command has a flag for most of these."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from geolayer.plumbing.budget import QUERY_MEMORY_BYTES_MAX
from geolayer.plumbing.security import Security
from geolayer_node.shard.log import LOG_BYTES


@dataclass(frozen=True)
class Settings:
    listen: str = ""  # default: the topology's address
    peer_listen: str = ""
    bolt_listen: str = ""
    security: Security = field(default_factory=Security)
    allow_insecure: bool = False
    wan: str = "off"
    relay: str = ""
    wan_control: str = ""
    cache_bytes: int = 512 << 20  # half for decoded items, half for columns
    query_memory_bytes: int = QUERY_MEMORY_BYTES_MAX
    client_calls_max: int = 128
    history_s: float = 900.0  # how long old versions stay readable
    log_bytes: int = LOG_BYTES
    free_bytes_min: int = 64 << 20  # below this, writes are refused while there is room to finish others
    clock_skew_ms: float = 0.0  # the most that two nodes' clocks differ
    slow_query_ms: float = 2000.0
    import_folder: Path | None = None  # the only one that LOAD CSV may read
