"""Times queries derived from LDBC SNB on one GeoLayer node, at its gRPC client, and on embedded Kùzu.

    python -m benchmarks.snb.against_kuzu ../shared/data [--dir DIR]

With --dir the loaded data stays there for the next run. A query whose answers differ stops the run.
"""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any, Final, NamedTuple

import geolayer
from benchmarks.snb.rival import Kuzu
from benchmarks.snb.single_node import single_node
from benchmarks.snb.validation import (
    COMPLEX_READS,
    SHORT_READS_AND_UPDATES,
    Operation,
    as_dicts,
    comparable,
    query_text,
    read_operations,
)
from geolayer_cli.importing.load import load_files

SHORT: Final = [f"is{number}" for number in range(1, 8)]
COMPLEX: Final = [f"ic{number}" for number in range(1, 15) if number != 5]  # the data lacks IC5's joinDate
PARAMETER_SETS: Final = 16
SECONDS_PER_QUERY: Final = 1.0  # passes repeat until a system has had this long
PASSES_MAX: Final = 20

Ask = Callable[[Operation], tuple[list[str], list[list[Any]]]]


class Timing(NamedTuple):
    first_ms: float  # the mean of the first pass, which fills the caches
    warm_ms: float  # the mean, over the parameter sets, of each one's median
    answers: list[Any]


def measure(ask: Ask, operations: list[Operation]) -> Timing:
    def one_pass() -> list[tuple[float, Any]]:
        timed = []
        for operation in operations:
            started_s = time.perf_counter()
            answer = ask(operation)
            timed.append(((time.perf_counter() - started_s) * 1000, answer))
        return timed

    first = one_pass()
    passes: list[list[float]] = []
    while len(passes) < PASSES_MAX and sum(map(sum, passes)) < SECONDS_PER_QUERY * 1000:
        passes.append([elapsed_ms for elapsed_ms, _ in one_pass()])
    warm_ms = statistics.mean(map(statistics.median, zip(*passes, strict=True)))
    answers = [comparable(operations[0].name, as_dicts(*answer)) for _, answer in first]
    return Timing(statistics.mean(elapsed_ms for elapsed_ms, _ in first), warm_ms, answers)


def chosen_operations(validation: Path, name: str, ours: Ask) -> list[Operation]:
    """The published short reads follow updates, which are not applied here; some then find nothing."""
    path = validation / (SHORT_READS_AND_UPDATES if name in SHORT else COMPLEX_READS)
    named = {str(each.parameters): each for each in read_operations(path) if each.name == name}
    usable = (each for each in named.values() if name in COMPLEX or ours(each)[1])
    return list(islice(usable, PARAMETER_SETS))


def compare(db: geolayer.Client, kuzu: Kuzu, validation: Path) -> None:
    def ours(operation: Operation) -> tuple[list[str], list[list[Any]]]:
        result = db.query(query_text(operation.name), operation.parameters)
        return result.columns, result.rows

    print(f"| Query | GeoLayer, ms | Kùzu {kuzu.version}, ms | Ratio | GeoLayer, first | Kùzu, first |")
    print("|---|--:|--:|--:|--:|--:|")
    ratios = {}
    for name in SHORT + COMPLEX:
        operations = chosen_operations(validation, name, ours)
        mine = measure(ours, operations)
        theirs = measure(lambda operation: kuzu.query(operation.name, operation.parameters), operations)
        published = [comparable(name, operation.expected or []) for operation in operations]
        if mine.answers != theirs.answers or (name in COMPLEX and mine.answers != published):
            raise SystemExit(f"the answers to {name} differ.")
        ratios[name] = mine.warm_ms / theirs.warm_ms
        figures = (mine.warm_ms, theirs.warm_ms, ratios[name], mine.first_ms, theirs.first_ms)
        print(f"| {name.upper()} | {' | '.join(f'{figure:.2f}' for figure in figures)} |", flush=True)
    for title, names in (("Short", SHORT), ("Complex", COMPLEX)):
        group = [ratios[name] for name in names]
        mean, worst = statistics.geometric_mean(group), max(group)
        print(f"{title} reads: the ratios' geometric mean is {mean:.2f}, and the worst is {worst:.2f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds snb-sf0.1 and snb-sf0.1-validation")
    parser.add_argument("--dir", type=Path)
    options = parser.parse_args()
    files = (options.data / "snb-sf0.1").resolve()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.dir or Path(temporary)
        with single_node(folder / "geolayer") as (target, db):
            if db.query("MATCH (n) RETURN count(n)").rows == [[0]]:
                load_files(target, [files])
            compare(db, Kuzu(folder, files), options.data / "snb-sf0.1-validation")


if __name__ == "__main__":
    main()
