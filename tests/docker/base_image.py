"""A stand-in for the official Python image, for machines that reach no image registry.

It holds Debian's Python and the wheels that the Dockerfile installs, so the build needs no network.
"""

import hashlib
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = "python3,python3-pip,dash,coreutils,libstdc++6"
SETTINGS = ("PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels", "PIP_BREAK_SYSTEM_PACKAGES=1", "LANG=C.UTF-8")


def has_image(name):
    return subprocess.run(["docker", "image", "inspect", name], capture_output=True).returncode == 0


def requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    return project["project"]["dependencies"] + project["build-system"]["requires"]


def stand_in_name():
    """It changes with whatever goes into the image, so one that is present can be reused."""
    inputs = [*requirements(), (ROOT / "constraints.txt").read_text(), Path(__file__).read_text()]
    return f"geolayer-test-base:{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}"


def build_stand_in():
    with tempfile.TemporaryDirectory() as name:
        archive, wheels = Path(name, "base.tar"), Path(name, "wheels")
        debian = ["mmdebstrap", "--quiet", "--variant=extract", f"--include={PACKAGES}", "bookworm", archive]
        subprocess.run(debian, check=True, stdin=subprocess.DEVNULL)
        pip = [
            sys.executable,
            "-m",
            "pip",
            "download",
            "--quiet",
            "--only-binary=:all:",
            "--python-version=3.11",
        ]
        subprocess.run([*pip, "-c", ROOT / "constraints.txt", "-d", wheels, *requirements()], check=True)
        with tarfile.open(archive, "a") as tar:
            tar.add(wheels, "wheels")
            # The packages' scripts do not run, and one of them would have named root.
            for file, text in (("passwd", "root:x:0:0::/root:/bin/sh\n"), ("group", "root:x:0:\n")):
                Path(name, file).write_text(text)
                tar.add(Path(name, file), f"etc/{file}")
        changes = [f"--change=ENV {setting}" for setting in SETTINGS]
        subprocess.run(["docker", "import", *changes, archive, stand_in_name()], check=True)
