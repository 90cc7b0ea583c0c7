"""Stores a result in vertex properties. It is one transaction, so a failure leaves the store as it was."""

from __future__ import annotations

from typing import TYPE_CHECKING, Final

from geolayer.analysis import UNREACHED_DEPTH
from geolayer.budget import Budget
from geolayer.items import Ids
from geolayer_node.analytics.results import Table
from geolayer_node.transactions.transaction import Transaction

if TYPE_CHECKING:
    from geolayer_node.node import Node

_UNREACHED: Final = {"distance": float("inf"), "depth": UNREACHED_DEPTH}


def write_back(node: Node, name: str, vertices: Ids, values: Table, budget: Budget) -> int:
    """Returns the commit's timestamp. Several columns go into `name_column` each.

    A vertex that was not reached loses the property. One deleted since the snapshot is skipped.
    """

    def work(transaction: Transaction) -> None:
        for column, cells in values.items():
            unreached = _UNREACHED.get(column)
            reached = [None if cell == unreached else cell for cell in cells.tolist()]
            transaction.assign(name if len(values) == 1 else f"{name}_{column}", vertices, reached)

    return node.transact(work, budget).ts
