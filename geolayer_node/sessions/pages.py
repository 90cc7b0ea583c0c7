"""A result's rows on their way to a front door."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from geolayer.plumbing.budget import Budget
from geolayer.values import Edge, Path, Value, Vertex


class Page(NamedTuple):
    """Some rows of one statement. Each statement has at least one page."""

    statement: int
    rows: list[list[Value]]


def held_pages(pages: Iterator[Page], budget: Budget) -> list[Page]:
    """All of them, counted against the query's memory."""
    held = []
    for page in pages:
        budget.charge(weight_bytes(page.rows))
        held.append(page)
    return held


def weight_bytes(value: object) -> int:
    """An estimate of the memory that a value of a result takes."""
    if isinstance(value, str | bytes):
        return 50 + len(value)
    if isinstance(value, list | tuple):
        return 60 + sum(map(weight_bytes, value))
    if isinstance(value, dict):
        return 200 + sum(map(weight_bytes, value.values()))
    if isinstance(value, Vertex | Edge):
        return 100 + weight_bytes(value.properties)
    return weight_bytes([value.vertices, value.edges]) if isinstance(value, Path) else 40
