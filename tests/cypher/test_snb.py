"""Queries derived from LDBC SNB at scale factor 0.1, against the published answers.

The tests that share the cluster run in order, because the last one changes the data.
"""

from collections import Counter
from itertools import cycle

import pytest

from benchmarks.snb.validation import (
    COMPLEX_READS,
    SHORT_READS_AND_UPDATES,
    as_dicts,
    comparable,
    query_text,
    read_operations,
)
from geolayer_cli.importing.load import load_files
from geolayer_cli.steering import rebalance
from tests.support.cluster import running_cluster
from tests.support.inprocess import Nodes

PAPERS_COMPLEX_READS = ("ic1", "ic2", "ic3")
PARAMETER_SETS = 4  # over the WAN; one node is asked all sixteen


class Session:
    """Sends each operation to the next DC, with the bookmark of the last."""

    def __init__(self, target, clients):
        self.target, self.clients, self.bookmark = target, cycle(clients), None

    def check(self, operation):
        """Runs it, asserts that a read gives the published answer, and returns the WAN rounds taken."""
        text = query_text(operation.name)
        result = next(self.clients).query(text, operation.parameters, bookmark=self.bookmark, timeout=200)
        self.bookmark = result.bookmark
        if operation.expected is not None:
            rows = comparable(operation.name, as_dicts(result.columns, result.rows))
            assert rows == comparable(operation.name, operation.expected), operation.parameters
        return result.stats.wan_rounds


@pytest.fixture(scope="module")
def dcs(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("snb")
    with running_cluster(folder, "alibaba4", wan=False) as cluster:
        load_files(cluster.target, [shared / "data" / "snb-sf0.1"])
        clients = [cluster.target.connect(dc) for dc in cluster.target.topology.names]
        yield Session(cluster.target, clients)
        for client in clients:
            client.close()


@pytest.fixture(scope="module")
def complex_reads(shared):
    return read_operations(shared / "data" / "snb-sf0.1-validation" / COMPLEX_READS)


def first_few(operations, name):
    named = [operation for operation in operations if operation.name == name]
    assert len(named) >= PARAMETER_SETS
    return named[:PARAMETER_SETS]


def test_every_published_answer_to_a_complex_read(shared, complex_reads, tmp_path):
    with Nodes(tmp_path, 1) as nodes:
        load_files(nodes.target, [shared / "data" / "snb-sf0.1"])
        session = Session(nodes.target, [nodes.connect(0)])
        checked = [each for each in complex_reads if each.name != "ic5"]  # the data lacks IC5's joinDate
        assert len(checked) == 13 * 16
        for operation in checked:
            rounds = session.check(operation)
            assert rounds == 0


@pytest.mark.parametrize("name", PAPERS_COMPLEX_READS)
def test_the_papers_complex_reads_with_no_copies(dcs, complex_reads, name):
    for operation in first_few(complex_reads, name):
        rounds = dcs.check(operation)
        assert rounds > 0


def test_the_papers_complex_reads_under_auto(dcs, complex_reads):
    rebalance(dcs.target, "auto")
    for name in PAPERS_COMPLEX_READS:
        for operation in first_few(complex_reads, name):
            dcs.check(operation)


def test_replay_of_updates_and_short_reads(dcs, shared):
    operations = read_operations(shared / "data" / "snb-sf0.1-validation" / SHORT_READS_AND_UPDATES)
    assert Counter(operation.expected is None for operation in operations) == {True: 155, False: 845}
    for operation in operations[:500]:
        dcs.check(operation)
    rebalance(dcs.target, "home")
    for operation in operations[500:]:
        dcs.check(operation)
