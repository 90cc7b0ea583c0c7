"""CPU time and memory of the coordinator's work around the planner, on a made-up graph.

python -m benchmarks.coordinator [--items N]
"""

from __future__ import annotations

import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click
import numpy as np

from geolayer.cluster.control import Access, InventoryPart, Touched
from geolayer.cluster.items import Ids, vertex_id
from geolayer.cluster.topology import load_topology
from geolayer_coordinator.accesses import Accesses, Sample
from geolayer_coordinator.compression import compress, expand
from geolayer_coordinator.history import TOUCHES_MAX
from geolayer_coordinator.model import Model

FACETS = ("", ">A", "<A", ">B", "<B")
LINKS_PER_LIST = 3
TOUCHES_PER_STEP = 20


@contextmanager
def timed(title: str) -> Iterator[None]:
    started_s = time.process_time()
    yield
    click.echo(f"{title}: {time.process_time() - started_s:.1f} s of CPU")


def inventory(vertices: Ids, random: np.random.Generator) -> list[InventoryPart]:
    sizes, allowed = random.integers(20, 400, len(vertices)), np.full(len(vertices), 255, np.uint64)
    parts = []
    for facet in FACETS:
        counts = np.full(len(vertices) if facet else 0, LINKS_PER_LIST)
        parts.append(
            InventoryPart(facet, vertices, sizes, allowed, counts, random.choice(vertices, counts.sum()))
        )
    return parts


def full_log(vertices: Ids, dcs: int, random: np.random.Generator) -> Sample:
    logged = []
    for request in range(TOUCHES_MAX // (TOUCHES_PER_STEP * len(FACETS))):
        drawn = random.choice(vertices, TOUCHES_PER_STEP)
        touched = [Touched(step, facet, drawn) for step, facet in enumerate(FACETS)]
        logged.append((request % dcs, Access("read", touched, 1.0, 0.0, 0.0, 0, 0.0)))
    return Sample(Accesses.of(logged, [0.0] * len(logged)), 60.0, 60.0)


@click.command(help=__doc__)
@click.option("--items", default=2_000_000, show_default=True)
def main(items: int) -> None:
    topology, random = load_topology("global8"), np.random.default_rng(1)
    sequences = np.arange(items // len(FACETS) // len(topology))
    vertices = np.concatenate([vertex_id(shard, 1, 0) + sequences for shard in range(len(topology))])
    parts, sample = inventory(vertices, random), full_log(vertices, len(topology), random)
    with timed("numbering the items and links"):
        model = Model.build(topology, parts)
    with timed("turning a full log into requests"):
        problem = model.problem(sample, 30)
    holders = random.integers(0, 256, len(model.items)).astype(np.uint64) & problem.allowed | problem.homes
    with timed("compressing a random placement"):
        copies_by_dc = compress(model, holders)
    with timed("expanding it again"):
        expanded = expand(model, copies_by_dc)
    assert np.array_equal(expanded, holders)
    click.echo(
        f"{len(model.items):,} items, {len(model.links):,} links, {len(problem.reads.items):,} touches; "
        f"the plan takes {sum(len(copies.to_bytes()) for copies in copies_by_dc) / 1e6:.1f} MB, "
        f"and peak memory is {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    )


if __name__ == "__main__":
    main()
