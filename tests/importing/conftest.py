import pytest

from tests.support.inprocess import Nodes


@pytest.fixture
def nodes(tmp_path):
    with Nodes(tmp_path / "cluster", 3) as running:
        yield running
