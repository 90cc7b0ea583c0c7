"""The cluster that most tests of a node use, and the keys of its accounts."""

from contextlib import contextmanager

from geolayer import Key
from geolayer_node.model.graph import Schema
from tests.support.inprocess import Nodes


@contextmanager
def account_nodes(folder):
    """Three DCs, a, b and c, where `id` is a unique key of Account."""
    with Nodes(folder, 3) as nodes:
        nodes.transact(0, lambda tx: tx.alter_schema(Schema(unique_keys=(("Account", "id"),))))
        nodes.settle()
        yield nodes


def account(number):
    return Key("Account", "id", number)
