"""A bounded sample of what was read and written, until the coordinator collects it."""

from __future__ import annotations

import random
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Final

import msgspec
import numpy as np

from geolayer.cluster.control import Access, Touched
from geolayer.cluster.items import CLAIMS, KIND_MASK, RECORD, SEQUENCE_BITS
from geolayer_node.storage.changes import Change

LOG_IDS_MAX: Final = 2_000_000  # 16 MB
IDS_PER_ARRAY: Final = 32  # an array's own weight, counted in ids
# Once the log is half full, larger reads are sampled by size. Then they cost little room and time.
LARGE_READ_IDS: Final = 50_000


class AccessLog:
    """When it is full, it keeps a random half at double weight, and samples half as often from then on."""

    def __init__(self, ids_max: int = LOG_IDS_MAX) -> None:
        self._ids_max = ids_max
        self._lock = threading.Lock()
        self._accesses: list[Access] = []
        self._ids = 0
        self._weight = 1.0

    def draw(self) -> float:
        """The weight with which to log the next request, or 0 to leave it out."""
        weight = self._weight
        return weight if weight == 1 or random.random() * weight < 1 else 0.0

    def note_read(
        self, touched: list[Touched], weight: float, slo_ms: float, elapsed_ms: float, rounds: int
    ) -> None:
        if (size := _size(touched)) > LARGE_READ_IDS and self._ids + size > self._ids_max // 2:
            if random.random() * size > LARGE_READ_IDS:
                return
            touched, weight = _first_touches(touched), weight * size / LARGE_READ_IDS
        self._add(Access("read", touched, weight, slo_ms, elapsed_ms, rounds, time.time()))

    def note_write(self, changes: list[Change]) -> None:
        if weight := self.draw():
            by_facet = defaultdict(list)
            for change in changes:
                by_facet[change.facet].append(change)
            touched = [_written(facet, own) for facet, own in by_facet.items()]
            self._add(Access("write", touched, weight, 0, 0, 0, time.time()))

    def drain(self) -> list[Access]:
        with self._lock:
            accesses, self._accesses, self._ids, self._weight = self._accesses, [], 0, 1.0
        tidied = (
            msgspec.structs.replace(access, touched=_first_touches(access.touched)) for access in accesses
        )
        return [access for access in tidied if access.touched]

    def _add(self, access: Access) -> None:
        with self._lock:
            self._accesses.append(access)
            self._ids += _size(access.touched)
            while self._ids > self._ids_max:
                kept = (each for each in self._accesses if random.random() < 0.5)
                self._accesses = [msgspec.structs.replace(each, weight=each.weight * 2) for each in kept]
                self._ids = sum(_size(each.touched) for each in self._accesses)
                self._weight *= 2


def _size(touched: list[Touched]) -> int:
    return IDS_PER_ARRAY + sum(len(each.vertices) + IDS_PER_ARRAY for each in touched)


def _written(facet: str, changes: list[Change]) -> Touched:
    """A record travels whole, but of a list only the change does."""
    part_bytes = 0 if facet == RECORD else sum(change.size_bytes() for change in changes) // len(changes)
    return Touched(0, facet, np.array([change.vertex for change in changes], np.int64), part_bytes)


def _first_touches(touched: list[Touched]) -> list[Touched]:
    """Each item at the step that first needed it, leaving out what every DC holds anyway."""
    seen: dict[str, np.typing.NDArray[np.int64]] = {}
    firsts = []
    for step, facet, vertices, part_bytes in map(msgspec.structs.astuple, touched):
        if facet[:1] == CLAIMS:
            continue
        new = np.sort(vertices)  # np.unique is many times slower
        new = new[np.diff(new, prepend=-1) != 0]
        if facet == RECORD:
            new = new[new >> SEQUENCE_BITS & KIND_MASK != 0]
        if (before := seen.get(facet)) is not None:
            new = new[before[before.searchsorted(new).clip(max=len(before) - 1)] != new]
        if len(new):
            seen[facet] = new if before is None else np.sort(np.concatenate([before, new]))
            firsts.append(Touched(step, facet, new, part_bytes))
    return list(_whole_if_ever(firsts, touched))


def _whole_if_ever(firsts: list[Touched], touched: list[Touched]) -> Iterator[Touched]:
    """A list that is first read in part may be read whole later."""
    whole: dict[str, set[int]] = {first.facet: set() for first in firsts if first.part_bytes}
    for each in touched:
        if each.facet in whole and not each.part_bytes:
            whole[each.facet].update(each.vertices.tolist())
    for first in firsts:
        if not (first.part_bytes and whole[first.facet]):
            yield first
            continue
        is_whole = np.fromiter(map(whole[first.facet].__contains__, first.vertices.tolist()), np.bool_)
        pieces = (first.vertices[is_whole], 0), (first.vertices[~is_whole], first.part_bytes)
        yield from (Touched(first.step, first.facet, *piece) for piece in pieces if len(piece[0]))
