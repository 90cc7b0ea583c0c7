"""A few rows, held as one list for each slot."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Final

from geolayer_node.cypher.running.columns import Batch, Column, Same, column_of
from geolayer_node.cypher.semantics.model import VertexRef

ROWS_MAX: Final = 64


class Declined(Exception):
    """The step, or a value that it met, is left to the batch operators."""


class Table:
    """Steps add columns in place. Besides slots, the columns hold what a step has read for later ones."""

    __slots__ = ("columns", "size")

    def __init__(self, size: int, columns: dict[str, list[Any]]) -> None:
        self.size = size
        self.columns = columns

    def take(self, rows: Sequence[int]) -> Table:
        return Table(
            len(rows), {slot: [values[row] for row in rows] for slot, values in self.columns.items()}
        )

    def as_batch(self, slots: Iterable[str]) -> Batch:
        columns = self.columns
        return Batch(self.size, {slot: _column(columns[slot]) for slot in slots if slot in columns})


def _column(values: list[Any]) -> Column:
    first = values[0]
    is_same = type(first) is not VertexRef and all(value is first for value in values)
    return Same(first) if is_same else column_of(values)
