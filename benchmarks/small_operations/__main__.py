"""Server processor time for each small operation, beside FalkorDB's, on a SNAP edge list in one DC.

    python -m benchmarks.small_operations ../shared/data/soc-slashdot0902/soc-Slashdot0902.txt.gz

It needs the extras `bench` and `dev`. docs/speed.md has the figures.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Final, NamedTuple

import click
import numpy as np

from benchmarks.small_operations.measuring import Cost, measure
from benchmarks.small_operations.systems import System, falkordb_system, geolayer_systems
from benchmarks.tables import print_table

_START: Final = "MATCH (a:Vertex {id: $id})"
_TURNS: Final = 4  # the systems take turns, so that a change in the machine's load meets both


class Case(NamedTuple):
    text: str
    ratio_max: float
    over_bolt: bool = False


CASES: Final = {
    "point": Case(f"{_START} RETURN a.id", 3),
    "hop": Case(f"{_START}-[:EDGE]->(b) RETURN b.id ORDER BY b.id LIMIT 10", 3),
    "two-hops": Case(f"{_START}-[:EDGE]->()-[:EDGE]->(c) RETURN count(DISTINCT c.id)", 1.5),
    "write": Case(f"{_START} SET a.seen = $id", 4),
    "bolt-point": Case(f"{_START} RETURN a.id", 2, over_bolt=True),
}
_HEADER: Final = (
    "Operation", "GeoLayer, ms", "FalkorDB, ms", "Ratio", "Target", "Clients, ms", "A second", "Differing",
)  # fmt: skip


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("edge_list", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--operations", default=20_000, type=click.IntRange(100), help="Measured, of each kind.")
@click.option("--warm-up", default=2_000, type=click.IntRange(0), help="Unmeasured ones before those.")
@click.option("--clients", default=16, type=click.IntRange(1, 100))
@click.option("--only", multiple=True, type=click.Choice(list(CASES)), help="May be repeated.")
@click.option(
    "--dir", "folder", type=click.Path(path_type=Path), help="Keep the stores here, and reuse them."
)
@click.option("--seed", default=1)
def main(
    edge_list: Path,
    operations: int,
    warm_up: int,
    clients: int,
    only: tuple[str, ...],
    folder: Path | None,
    seed: int,
) -> None:
    edges = np.loadtxt(edge_list, np.int64, usecols=(0, 1), ndmin=2)
    vertices, random = np.unique(edges), np.random.default_rng(seed)
    with ExitStack() as stack:
        folder = (folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))).absolute()
        rival = stack.enter_context(falkordb_system(folder / "falkordb", edges))
        over_grpc, over_bolt = stack.enter_context(geolayer_systems(folder / "geolayer", edge_list))

        def rows() -> Iterator[list[str]]:
            for name in only or CASES:
                systems = over_bolt if CASES[name].over_bolt else over_grpc, rival
                ids = random.choice(vertices, warm_up + operations)
                yield [name, *_compare(CASES[name], systems, ids[:warm_up], ids[warm_up:], clients)]

        click.echo(
            f"{len(vertices):,} vertices, {len(edges):,} edges; {clients} clients; ids drawn evenly.\n"
            f"Each row is {operations:,} operations after {warm_up:,} unmeasured ones. The servers start "
            "once, so caches hold only what those and the rows above have read.\n"
            "Times are processor time for each operation. GeoLayer's include its coordinator's.\n"
        )
        print_table(_HEADER, rows())


def _compare(
    case: Case, systems: tuple[System, System], warm_up_ids: np.ndarray, ids: np.ndarray, clients: int
) -> list[str]:
    own, rival = costs = Cost(), Cost()
    for system in systems if len(warm_up_ids) else ():
        measure(system, case.text, warm_up_ids.tolist(), clients, Cost())
    for part in np.array_split(ids, _TURNS):
        for system, cost in zip(systems, costs, strict=True):
            measure(system, case.text, part.tolist(), clients, cost)
    ratio = own.server_ms / rival.server_ms
    return [
        f"{own.server_ms:.2f}",
        f"{rival.server_ms:.2f}",
        f"{ratio:.1f}x",
        f"{case.ratio_max:g}x, {'met' if ratio <= case.ratio_max else 'missed'}",
        f"{own.client_ms:.2f} and {rival.client_ms:.2f}",
        f"{own.per_s:,.0f} and {rival.per_s:,.0f}",
        str(sum(a != b for a, b in zip(own.answers, rival.answers, strict=True))),
    ]


if __name__ == "__main__":
    main()
