"""What an algorithm has at one site: its partition, its workers, and supersteps with the other sites."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer_node.analytics.codec import Packed, packed, unpacked
from geolayer_node.analytics.mesh import Mesh
from geolayer_node.analytics.partition import Floats, Partition
from geolayer_node.analytics.workers import Workers

Selection: TypeAlias = Mapping[int, NDArray[np.intp] | slice]  # for each peer, some columns


class _Step(msgspec.Struct, frozen=True, array_like=True):
    arrays: list[Packed]
    addend: float


class Site:
    """Peers agree once on which vertices they share, and in what order. After that only values travel."""

    def __init__(
        self, partition: Partition, mesh: Mesh, workers: Workers, on_step: Callable[[int], None]
    ) -> None:
        self.partition, self.workers = partition, workers
        self.ghosts = partition.ghosts_by_peer
        self.supersteps = 0
        self.waited_s = 0.0
        self._mesh, self._on_step = mesh, on_step

    def announce_ghosts(self) -> None:
        """Tell each peer which of its vertices have edges from here. It need not wait for this."""
        for peer, columns in self.ghosts.items():
            self._mesh.post(peer, "ghosts", packed(self.partition.numbers[columns], as_steps=True))

    @cached_property
    def mirrored(self) -> Selection:
        """For each peer, the rows that it has announced as its ghosts."""
        self._await("ghosts")
        return {
            peer: np.searchsorted(self.partition.owned, unpacked(self._mesh.take(peer, "ghosts", Packed)))
            for peer in self.ghosts
        }

    def exchange(
        self, outgoing: Mapping[int, Sequence[Packed]], addend: float = 0.0
    ) -> tuple[dict[int, list[NDArray[Any]]], float]:
        """One superstep. Returns each peer's arrays, and the sum of all sites' addends."""
        for peer in self.ghosts:
            self._mesh.post(peer, "step", _Step(list(outgoing[peer]), addend))
        self._await("step")
        steps = {peer: self._mesh.take(peer, "step", _Step) for peer in self.ghosts}
        self.supersteps += 1
        self._on_step(self.supersteps)
        # Sorted, so that every site rounds alike.
        total = sum(sorted([addend, *(step.addend for step in steps.values())]))
        return {peer: [unpacked(array) for array in step.arrays] for peer, step in steps.items()}, total

    def add_at_owners(self, sums: Floats, addend: float) -> tuple[Floats, float]:
        """Complete the owned vertices' `sums` with what the peers have added up for their ghosts."""
        incoming, total = self.exchange({p: [packed(sums[at])] for p, at in self.ghosts.items()}, addend)
        for peer, (partial,) in incoming.items():
            sums[self.mirrored[peer]] += partial
        return sums[: self.partition.owned_count], total

    def copy_to_ghosts(self, owned: Floats, addend: float) -> tuple[Floats, float]:
        """The owned vertices' values, followed by the ghosts' from their owners."""
        incoming, total = self.exchange({p: [packed(owned[at])] for p, at in self.mirrored.items()}, addend)
        return np.concatenate([owned, *(values for (values,) in incoming.values())]), total

    def swap_changes(
        self, values: NDArray[Any], changed: NDArray[np.bool_], shared: Selection
    ) -> tuple[dict[int, list[NDArray[Any]]], bool]:
        """Send each peer the changes among its `shared` columns.

        Returns the peers' (positions, values), and whether any site had a change to send.
        """
        outgoing = {}
        for peer, columns in shared.items():
            positions = np.flatnonzero(changed[columns])
            outgoing[peer] = [packed(positions, as_steps=True), packed(values[columns][positions])]
        incoming, sent = self.exchange(outgoing, sum(positions.length for positions, _ in outgoing.values()))
        return incoming, sent > 0

    def update_ghosts(self, values: NDArray[Any], changed: NDArray[np.bool_], boundary: Selection) -> bool:
        """`swap_changes` from owners to ghosts, applied to `values` and marked in `changed`."""
        incoming, any_sent = self.swap_changes(values, changed, boundary)
        for peer, (positions, news) in incoming.items():
            values[self.ghosts[peer]][positions] = news
            changed[self.ghosts[peer]][positions] = True
        return any_sent

    def _await(self, topic: str) -> None:
        started_s = time.perf_counter()
        self._mesh.arrived(self.ghosts, topic, float("inf"))
        self.waited_s += time.perf_counter() - started_s
