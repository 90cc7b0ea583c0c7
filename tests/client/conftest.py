import pytest

from tests.support.inprocess import Nodes


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """Two DCs. Ines is homed in a, and pays Kofi, who is homed in b."""
    with Nodes(tmp_path_factory.mktemp("nodes"), 2, client_calls_max=8, slow_query_ms=500) as running:
        running.connect(0).query("CREATE (:User {name: 'Ines', id: 9007199254740993})")
        running.settle()
        running.connect(1).query("MATCH (i:User) CREATE (i)-[:PAYS {amount: 0}]->(:User {name: 'Kofi'})")
        running.settle()
        (running.folder / "topology.toml").write_text(running.topology.to_toml())
        yield running
