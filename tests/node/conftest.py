import pytest

from geolayer_node.graph import Schema
from tests.support.inprocess import Nodes


@pytest.fixture
def nodes(tmp_path):
    """Three DCs, a, b and c, where `id` is a unique key of Account."""
    with Nodes(tmp_path, 3) as running:
        running.transact(0, lambda tx: tx.alter_schema(Schema(unique_keys=(("Account", "id"),))))
        running.settle()
        yield running
