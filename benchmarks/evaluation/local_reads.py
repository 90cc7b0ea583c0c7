"""Times the evaluation's walks where every DC holds everything, in this checkout and in an earlier one.

python -m benchmarks.evaluation.local_reads ../shared/data/soc-slashdot0902/soc-Slashdot0902.txt.gz EARLIER

EARLIER is a folder with the other release's source. Each side runs its own commands, nodes and client.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median
from typing import Any, Final

import click

import geolayer
from benchmarks.evaluation.suite import WALKS
from benchmarks.evaluation.workloads import Walks, draw_reads
from geolayer.cluster.topology import load_topology
from geolayer_cli.importing.formats import read_graph

RATIO_MAX: Final = 0.4
_HERE: Final = Path(__file__).resolve()
_WARM_UP_SHARE: Final = 0.2
_WARM_UP_SEED, _TEST_SEED = 1, 2


@dataclass(frozen=True)
class Checkout:
    source: Path
    folder: Path  # of its cluster

    def geolayer(self, *arguments: object) -> str:
        return self.python("-m", "geolayer_cli", *arguments, "--dir", self.folder)

    def python(self, *arguments: object, stdin: str = "") -> str:
        command = [sys.executable, *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": str(self.source), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run(
            command,
            input=stdin,
            cwd=self.source,
            env=environment,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            raise click.ClickException(f"in {self.source}, {' '.join(command[1:])} failed: {done.stderr}")
        return done.stdout

    def start(self, data: Path, topology: str) -> list[str]:
        """Returns the nodes' addresses, once each holds everything."""
        self.geolayer("up", "--topology", topology)
        if not (ready := self.folder.with_suffix(".loaded")).exists():
            self.geolayer("load", data)
            self.geolayer("rebalance", "--strategy", "full")
            ready.touch()
        return [node["address"] for node in json.loads(self.geolayer("status", "--json"))["nodes"]]


def _draw(data: Path, topology_name: str, address: str, count: int) -> dict[str, Any]:
    topology = load_topology(topology_name)
    with geolayer.connect(address) as db:
        workload = Walks(read_graph([data], topology), db)
    parts = {"warm_up": (int(_WARM_UP_SHARE * count), _WARM_UP_SEED), "reads": (count, _TEST_SEED)}
    return {
        name: [
            (read.dc, read.text, read.params) for read in draw_reads(workload, len(topology), "skewed", *part)
        ]
        for name, part in parts.items()
    }


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.argument("earlier", type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path))
@click.option("--topology", default="global8", show_default=True, help="The name of a built-in one.")
@click.option("--reads", type=click.IntRange(1), default=WALKS.test_reads, show_default=True)
@click.option("--keep", type=click.Path(resolve_path=True, path_type=Path), help="Load here once, and reuse.")
def main(data: Path, earlier: Path, topology: str, reads: int, keep: Path | None) -> None:
    job: dict[str, Any] = {}
    means_ms, answers = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for name, source in (("this", _HERE.parents[2]), ("earlier", earlier)):
            checkout = Checkout(source, (keep or Path(scratch)) / name)
            try:
                addresses = checkout.start(data, topology)
                job = job or _draw(data, topology, addresses[0], reads)
                job |= {"addresses": addresses, "reads_per_s": WALKS.reads_per_s}
                timed = json.loads(
                    checkout.python("-P", _HERE.with_name("timed_client.py"), stdin=json.dumps(job))
                )
            finally:
                if checkout.folder.exists():
                    checkout.geolayer("down")
            if remote := sum(each["wan_rounds"] > 0 for each in timed):
                raise click.ClickException(f"in {source}, {remote} reads were not local. Run it again.")
            times_ms = [each["elapsed_ms"] for each in timed]
            click.echo(
                f"{name}: mean {fmean(times_ms):.2f} ms, median {median(times_ms):.2f} ms at the client"
            )
            means_ms.append(fmean(times_ms))
            answers.append([each["rows"] for each in timed])
    if answers[0] != answers[1]:
        raise click.ClickException("the two checkouts gave different rows.")
    ratio = means_ms[0] / means_ms[1]
    click.echo(
        f"This checkout takes {ratio:.0%} of the earlier one's time (target: at most {RATIO_MAX:.0%})."
    )
    sys.exit(ratio > RATIO_MAX)


if __name__ == "__main__":
    main()
