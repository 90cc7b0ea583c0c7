"""Stores a result in vertex properties. It is one transaction, so a failure leaves the store as it was."""

from __future__ import annotations

from typing import TYPE_CHECKING, Final

from geolayer.cluster.analysis import UNREACHED_DEPTH, Job
from geolayer.cluster.items import Ids
from geolayer.plumbing.budget import Budget
from geolayer_node.storage.chunks import NO_IDS
from geolayer_node.transactions.gateway import Gateway
from geolayer_node.transactions.runner import transact
from geolayer_node.transactions.transaction import Transaction

if TYPE_CHECKING:
    from geolayer_node.analytics.results import Table

_UNREACHED: Final = {"distance": float("inf"), "depth": UNREACHED_DEPTH}


def check_writable(gateway: Gateway, job: Job, budget: Budget) -> None:
    """Assigns to no vertex, so that a property which `write_back` would refuse is refused before the work."""

    def work(transaction: Transaction) -> None:
        for name in job.written_properties:
            transaction.assign(name, NO_IDS, [])

    transact(gateway, work, budget)


def write_back(gateway: Gateway, job: Job, vertices: Ids, values: Table, budget: Budget) -> int:
    """Returns the commit's timestamp.

    A vertex that was not reached loses the property. One deleted since the snapshot is skipped.
    """

    def work(transaction: Transaction) -> None:
        for name, (column, cells) in zip(job.written_properties, values.items(), strict=True):
            unreached = _UNREACHED.get(column)
            reached = [None if cell == unreached else cell for cell in cells.tolist()]
            transaction.assign(name, vertices, reached)

    return transact(gateway, work, budget).ts
