import os
from pathlib import Path

import pytest

from geolayer_cli.local_cluster import ports

SHARED = Path(__file__).resolve().parents[2] / "shared"


# They start first, so that one worker is not left alone with them at the end.
SLOWEST_FILES = (
    "cypher/test_snb.py",
    "cypher/test_tck.py",
    "importing/test_public_data.py",
    "coordinator/test_same_rows.py",
    "coordinator/test_demo.py",
    "coordinator/test_steering.py",
    "faults/test_bank.py",
    "faults/test_crashes.py",
    "coordinator/test_tuning.py",
    "evaluation/test_command.py",
)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.path.as_posix().endswith(SLOWEST_FILES))


def skip_or_fail_in_ci(reason):
    """Users may lack the public data sets or Docker. CI may not."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session", autouse=True)
def _ports_of_its_own():
    """Or one worker could take the port of a node that another has stopped for a moment."""
    with pytest.MonkeyPatch.context() as patch:
        if worker := os.environ.get("PYTEST_XDIST_WORKER"):
            usable = ports._lasting_ports(1)
            size = len(usable) // int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
            own = usable[size * int(worker.removeprefix("gw")) :][:size]
            patch.setattr(ports, "_lasting_ports", lambda _count: own)
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets, workloads and the independent scorer."""
    if not (SHARED / "data").is_dir():
        skip_or_fail_in_ci("needs the public data sets in ../shared, beside the checkout")
    return SHARED
