"""Keeps a job from exhausting the memory of a node that also serves queries."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Final

import psutil

RESERVE_BYTES: Final = 256 << 20
_CONTAINER_LIMIT: Final = Path("/sys/fs/cgroup/memory.max")


def spare_bytes() -> int:
    """What this process may still take: negative once it eats into the reserve."""
    free_bytes: int = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # no container, or the limit is "max"
        free_bytes = min(free_bytes, int(_CONTAINER_LIMIT.read_text()) - psutil.Process().memory_info().rss)
    return free_bytes - RESERVE_BYTES
