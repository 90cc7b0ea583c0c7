"""Times queries derived from LDBC SNB on one GeoLayer node, at its gRPC client, and on embedded Kùzu.

    python -m benchmarks.snb.against_kuzu ../shared/data [--rounds N] [--seed N] [--dir DIR]

Each system is started on freshly loaded data and given the same stream, in which no read comes twice and
one operation in twenty is an update. With --dir the loaded data stays there for the next run.
The run fails if the answers to a read differ.
"""

from __future__ import annotations

import argparse
import shutil
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, Final, NamedTuple

from benchmarks.snb.mix import COMPLEX, ROUNDS_MAX, SHORT, draw_mix
from benchmarks.snb.rival import Kuzu
from benchmarks.snb.single_node import single_node
from benchmarks.snb.validation import Operation, as_dicts, comparable, query_text
from geolayer_cli.importing.load import load_files

UPDATES: Final = "updates"
FIRST_ROUNDS: Final = 16  # shown apart, because caches are still filling

Ask = Callable[[str, dict[str, Any]], tuple[list[str], list[list[Any]]]]


class Outcome(NamedTuple):
    elapsed_ms: dict[str, list[float]]  # by the name of a read, or under UPDATES
    answers: list[Any]  # one for each operation

    def mean_ms(self, name: str, rounds: int | None = None) -> float:
        return statistics.mean(self.elapsed_ms[name][:rounds])


def measure(ask: Ask, mix: list[Operation]) -> Outcome:
    outcome = Outcome(defaultdict(list), [])
    for operation in mix:
        is_update = operation.expected is None
        started_s = time.perf_counter()
        answer = ask(operation.name, operation.parameters)
        outcome.elapsed_ms[UPDATES if is_update else operation.name].append(
            (time.perf_counter() - started_s) * 1000
        )
        outcome.answers.append(None if is_update else comparable(operation.name, as_dicts(*answer)))
    return outcome


def load_once(folder: Path, files: Path) -> None:
    """Leaves in `folder / "running"` both systems' stores as they were loaded, before any update."""
    running, loaded = folder / "running", folder / "loaded"
    shutil.rmtree(running, ignore_errors=True)
    if loaded.exists():
        shutil.copytree(loaded, running)
        return
    with single_node(running / "geolayer") as (target, _):
        load_files(target, [files])
    with Kuzu(running / "kuzu") as kuzu:
        kuzu.load(files)
    shutil.copytree(running, loaded)


def measure_geolayer(folder: Path, mix: list[Operation]) -> Outcome:
    with single_node(folder) as (_, db):

        def ask(name: str, parameters: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
            result = db.query(query_text(name), parameters)
            return result.columns, result.rows

        return measure(ask, mix)


def report(ours: Outcome, theirs: Outcome) -> None:
    def ratio(name: str, rounds: int | None = None) -> float:
        return ours.mean_ms(name, rounds) / theirs.mean_ms(name, rounds)

    print(f"| Query | GeoLayer, ms | Kùzu {Kuzu.version}, ms | Ratio | Ratio in the first {FIRST_ROUNDS} |")
    print("|---|--:|--:|--:|--:|")
    for name in (*SHORT, *COMPLEX, UPDATES):
        figures = (ours.mean_ms(name), theirs.mean_ms(name), ratio(name), ratio(name, FIRST_ROUNDS))
        title = name.title() if name == UPDATES else name.upper()
        print(f"| {title} | {' | '.join(f'{figure:.2f}' for figure in figures)} |")
    for title, names in (("Short", SHORT), ("Complex", COMPLEX)):
        for rounds, scope in ((None, ""), (FIRST_ROUNDS, f", first {FIRST_ROUNDS} rounds")):
            ratios = [ratio(name, rounds) for name in names]
            mean, worst = statistics.geometric_mean(ratios), max(ratios)
            print(f"{title} reads{scope}: geometric mean of the ratios {mean:.2f}, worst {worst:.2f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds snb-sf0.1 and snb-sf0.1-validation")
    parser.add_argument("--rounds", type=int, default=100, help="how often each of the 20 reads is asked")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--dir", type=Path)
    options = parser.parse_args()
    if not 1 <= options.rounds <= ROUNDS_MAX:
        parser.error(f"--rounds must be from 1 to {ROUNDS_MAX}: the published updates last no longer.")
    mix = draw_mix(options.data, options.rounds, options.seed)
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.dir or Path(temporary)
        load_once(folder, (options.data / "snb-sf0.1").resolve())
        ours = measure_geolayer(folder / "running" / "geolayer", mix)
        with Kuzu(folder / "running" / "kuzu") as kuzu:
            theirs = measure(kuzu.query, mix)
    report(ours, theirs)
    for operation, mine, other in zip(mix, ours.answers, theirs.answers, strict=True):
        if mine != other:
            raise SystemExit(
                f"the answers to {operation.name} differ for {operation.parameters}:\n{mine}\n{other}"
            )


if __name__ == "__main__":
    main()
