import fnmatch
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_every_file_of_the_packages_would_be_in_the_wheel():
    """`make package-check` builds and runs one. This catches its usual fault in no time."""
    patterns = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]["*"]
    packages = [path.parent for path in ROOT.glob("geolayer*/__init__.py")]
    files = [path for package in packages for path in package.rglob("*") if path.is_file()]
    data = [path for path in files if path.suffix not in (".py", ".pyc")]
    assert len(packages) == 5
    assert [
        path for path in data if not any(fnmatch.fnmatch(path.name, pattern) for pattern in patterns)
    ] == []
