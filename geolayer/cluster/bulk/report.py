"""What a load tells of itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

# Told the stage, how many of its things are done, and how many there are if that is known.
OnProgress: TypeAlias = Callable[[str, int, int | None], None]


@dataclass(frozen=True)
class LoadReport:
    """What was stored. An undirected edge counts once in each direction."""

    format: str
    vertices: int
    edges: int
    vertices_by_label: dict[str, int]
    edges_by_type: dict[str, int]
    vertices_by_dc: dict[str, int]
    skipped_by_cause: dict[str, int]
    skipped_examples: list[str]
    notes: list[str]
    seconds: float
