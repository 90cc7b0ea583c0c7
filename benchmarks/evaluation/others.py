"""Runs the planner's and the analytics' own benchmarks, and keeps what they print."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path
from typing import Final

from benchmarks.evaluation.results import write_atomically
from benchmarks.evaluation.runner import Runner
from geolayer.errors import InvalidInput
from geolayer_cli.output import messages

PARTS: Final = ("planner", "analytics")


def run(part: str, runner: Runner, shared: Path, quick: bool) -> None:
    folder = runner.out.resolve() / part
    folder.mkdir(parents=True, exist_ok=True)
    commands = (
        _planner(shared.resolve(), quick) if part == "planner" else _analytics(shared.resolve(), folder)
    )
    for name, arguments in commands.items():
        if not (path := folder / f"{name}.md").exists():
            runner.check_time()
            module = f"benchmarks.{part}.{name}"
            messages.print(f"Running {module}")
            command = [sys.executable, "-m", module, *map(str, arguments)]
            finished = subprocess.run(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2])
            if finished.returncode:
                raise InvalidInput(f"{module} failed, as it says above. Leave it out with --part.")
            if finished.stdout:
                write_atomically(path, finished.stdout)


def _planner(shared: Path, quick: bool) -> dict[str, list[object]]:
    names = ["wiki-repeat"] if quick else ["wiki-repeat", "wiki-fresh", "slashdot-repeat"]
    return {
        "compare": [shared / "workloads" / name for name in names],
        "experiments": [shared / "workloads/wiki-repeat"],
        "gap": [shared / "workloads/wiki-small"],
        "scale": ["--items", 1_000_000, "--dcs", 8] if quick else [],
    }


def _analytics(shared: Path, folder: Path) -> dict[str, list[object]]:
    work = ["--work", folder / "work"]
    return {"measure": ["--data", shared / "data", *work], "report": work}
