"""The released code, taken from this repository's history."""

import compileall
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import skip_or_fail_in_ci

RELEASE = "0a73448"
ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("geolayer", "geolayer_cli", "geolayer_coordinator", "geolayer_node", "geolayer_wan")


class Code:
    """A source tree that runs the scripts in programs/."""

    def __init__(self, folder):
        self.folder = folder

    def run(self, program, *arguments):
        """Its standard output."""
        script = Path(__file__).with_name("programs") / f"{program}.py"
        done = subprocess.run(
            [sys.executable, script, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": str(self.folder)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr[-6000:]
        return done.stdout


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    try:
        archive = subprocess.run(
            ["git", "archive", RELEASE, *PACKAGES], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        skip_or_fail_in_ci(
            f"needs git, and commit {RELEASE} in this checkout's history (git fetch --unshallow)"
        )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    compileall.compile_dir(folder, quiet=1)  # once, even where Python is told to keep no bytecode
    return Code(folder)


@pytest.fixture(scope="session")
def today():
    return Code(ROOT)
