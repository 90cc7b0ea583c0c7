"""Generate geolayer/proto/ from proto/. With --check, fail if the committed stubs differ."""

import sys
import tempfile
from pathlib import Path

from grpc_tools import protoc

ROOT = Path(__file__).resolve().parent.parent


def generate(out: Path) -> None:
    plugin = Path(sys.executable).with_name("protoc-gen-mypy")
    sources = sorted(str(path) for path in (ROOT / "proto").rglob("*.proto"))
    options = [f"-I{ROOT / 'proto'}", f"--plugin={plugin}", f"--python_out={out}", f"--mypy_out=quiet:{out}"]
    if protoc.main(["protoc", *options, *sources]):
        sys.exit("protoc failed")


def stubs(root: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in (root / "geolayer" / "proto").glob("*_pb2.py*")}


def main() -> None:
    if "--check" not in sys.argv:
        generate(ROOT)
        return
    with tempfile.TemporaryDirectory() as scratch:
        generate(Path(scratch))
        if stubs(Path(scratch)) != stubs(ROOT):
            sys.exit("geolayer/proto/ does not match proto/. Run `make stubs`.")


if __name__ == "__main__":
    main()
