import neo4j
import pytest

from tests.support.inprocess import Nodes


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("nodes"), 3) as running:
        yield running


@pytest.fixture(scope="module")
def drivers(nodes):
    """One for each DC. None tries again, so that a needless conflict fails its test."""
    made = [
        neo4j.GraphDatabase.driver(f"neo4j://{dc.bolt_address}", max_transaction_retry_time=0)
        for dc in nodes.topology.dcs
    ]
    yield made
    for driver in made:
        driver.close()
