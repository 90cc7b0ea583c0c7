"""Stores a result in vertex properties. It is one transaction, so a failure leaves the store as it was."""

from __future__ import annotations

from itertools import count
from typing import TYPE_CHECKING, Final

from geolayer.analysis import UNREACHED_DEPTH, Cell
from geolayer.budget import Budget
from geolayer.errors import Conflict
from geolayer.items import Ids
from geolayer_node.analytics.results import Table
from geolayer_node.graph import WritableGraph

if TYPE_CHECKING:
    from geolayer_node.node import Node

ATTEMPTS_MAX: Final = 4
_VERTICES_PER_READ: Final = 1 << 16
_UNREACHED: Final = {"distance": float("inf"), "depth": UNREACHED_DEPTH}


def write_back(node: Node, name: str, vertices: Ids, values: Table, budget: Budget) -> int:
    """Returns the commit's timestamp. Several columns go into `name_column` each.

    A vertex that was not reached loses the property. One deleted since the snapshot is skipped.
    """
    attempts = count(1)

    def work(graph: WritableGraph) -> None:
        if next(attempts) > ATTEMPTS_MAX:
            raise Conflict(
                f"other writes kept changing the vertices, so `{name}` was not stored. "
                "Send the result to a file, or run the analysis when the store is quieter."
            )
        for start in range(0, len(vertices), _VERTICES_PER_READ):
            budget.check()
            some = slice(start, start + _VERTICES_PER_READ)
            cells = {
                name if len(values) == 1 else f"{name}_{column}": _reached(column, each[some].tolist())
                for column, each in values.items()
            }
            _update(graph, vertices[some], cells)

    budget.memory_bytes_max = node.settings.query_memory_bytes
    return node.transact(work, budget).ts


def _reached(column: str, cells: list[Cell]) -> list[Cell]:
    return [None if cell == _UNREACHED.get(column) else cell for cell in cells]


def _update(graph: WritableGraph, vertices: Ids, cells_by_property: dict[str, list[Cell]]) -> None:
    rows = zip(*cells_by_property.values(), strict=True)
    for vertex, record, row in zip(vertices.tolist(), graph.records(vertices), rows, strict=True):
        if record is not None:
            changed = record.properties | dict(zip(cells_by_property, row, strict=True))
            graph.update_vertex(vertex, record.labels, {k: v for k, v in changed.items() if v is not None})
