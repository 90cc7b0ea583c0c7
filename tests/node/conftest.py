import pytest

from tests.node.accounts import account_nodes


@pytest.fixture
def nodes(tmp_path):
    with account_nodes(tmp_path) as running:
        yield running
