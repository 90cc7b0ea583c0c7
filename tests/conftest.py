import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def skip_or_fail_in_ci(reason):
    """Users may lack the public data sets or Docker. CI may not."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets, workloads and the independent scorer."""
    if not (SHARED / "data").is_dir():
        skip_or_fail_in_ci("needs the public data sets in ../shared, beside the checkout")
    return SHARED
