"""The items that one statement has asked for, step by step, for the access log."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import Final, TypeAlias

import numpy as np

from geolayer.cluster.control import Touched
from geolayer.cluster.items import CLAIMS, KIND_MASK, RECORD, SEQUENCE_BITS, Ids
from geolayer_node.reading.column import distinct
from geolayer_node.storage.lists import Targets

TOUCHED_IDS_MAX: Final = 1_000_000  # a longer statement's later steps are not logged
IDS_PER_TOUCH: Final = 32  # a touch's own weight, counted in ids
_LISTED_MAX: Final = 16  # fewer ids are quicker without numpy, and weigh no more than an array
_TIDIED_IN_SETS_MAX: Final = 1024
_HEAD_BYTES, _ENTRY_BYTES = 32, 16  # of a fetched list, leaving out edges' properties
_KIND_BITS: Final = KIND_MASK << SEQUENCE_BITS

Touch: TypeAlias = tuple[int, str, list[int] | Ids, int]  # as in `Touched`, but an item may come again


class Trail:
    def __init__(self, is_kept: bool) -> None:
        self.is_kept = is_kept
        self.touched: list[Touch] = []
        self._room = TOUCHED_IDS_MAX
        self._step = 0

    def touch(
        self,
        facet: str,
        vertices: Collection[int] | Ids,
        limit: int | None = None,
        targets: Targets | None = None,
    ) -> None:
        """`limit` and `targets` say that only part of each list is needed."""
        if not (self.is_kept and (count := len(vertices))):
            return
        entries = sum(map(len, targets.values())) // len(targets) if targets else limit
        part_bytes = 0 if entries is None else _HEAD_BYTES + _ENTRY_BYTES * entries
        self.touched.append((self._step, facet, compact(vertices), part_bytes))
        self._room -= count + IDS_PER_TOUCH
        self.is_kept = self._room > 0

    def end_step(self) -> None:
        """What is touched from now on had to wait for what was touched so far."""
        self._step += 1


def compact(vertices: Collection[int] | Ids) -> list[int] | Ids:
    if isinstance(vertices, np.ndarray):
        return vertices
    return list(vertices) if len(vertices) <= _LISTED_MAX else np.fromiter(vertices, np.int64, len(vertices))


def size_in_ids(touches: list[Touch]) -> int:
    return IDS_PER_TOUCH * (len(touches) + 1) + sum([len(touch[2]) for touch in touches])


def first_touches(touches: list[Touch]) -> list[Touch]:
    """Each item at the step that first needed it, leaving out what every DC holds anyway."""
    touches = [touch for touch in touches if touch[1][:1] != CLAIMS]
    is_small = sum([len(touch[2]) for touch in touches]) <= _TIDIED_IN_SETS_MAX
    firsts = _firsts_by_sets(touches) if is_small else _firsts_by_arrays(touches)
    partly_read = {facet for _, facet, _, part_bytes in firsts if part_bytes}
    return list(_whole_if_ever(firsts, touches, partly_read)) if partly_read else firsts


def as_touched(touches: list[Touch]) -> list[Touched]:
    return [Touched(step, facet, np.asarray(ids, np.int64), size) for step, facet, ids, size in touches]


def _firsts_by_sets(touches: list[Touch]) -> list[Touch]:
    seen_by_facet: dict[str, set[int]] = {}
    firsts: list[Touch] = []
    for step, facet, vertices, part_bytes in touches:
        seen = seen_by_facet.setdefault(facet, set())
        new = {v for v in _listed(vertices) if v not in seen and (facet != RECORD or v & _KIND_BITS)}
        if new:
            seen |= new
            firsts.append((step, facet, sorted(new), part_bytes))
    return firsts


def _firsts_by_arrays(touches: list[Touch]) -> list[Touch]:
    seen: dict[str, Ids] = {}
    firsts: list[Touch] = []
    for step, facet, vertices, part_bytes in touches:
        new = distinct(np.asarray(vertices, np.int64))
        if facet == RECORD:
            new = new[new & _KIND_BITS != 0]
        if (before := seen.get(facet)) is not None:
            new = new[before[np.minimum(before.searchsorted(new), len(before) - 1)] != new]
        if len(new):
            seen[facet] = new if before is None else np.sort(np.concatenate([before, new]))
            firsts.append((step, facet, new, part_bytes))
    return firsts


def _whole_if_ever(firsts: list[Touch], touches: list[Touch], facets: Iterable[str]) -> Iterator[Touch]:
    """A list that is first read in part may be read whole later."""
    whole: dict[str, set[int]] = {facet: set() for facet in facets}
    for _, facet, vertices, part_bytes in touches:
        if facet in whole and not part_bytes:
            whole[facet].update(_listed(vertices))
    for first in firsts:
        step, facet, vertices, part_bytes = first
        if not (part_bytes and whole[facet]):
            yield first
            continue
        for is_whole, size_bytes in ((True, 0), (False, part_bytes)):
            if some := [vertex for vertex in _listed(vertices) if (vertex in whole[facet]) == is_whole]:
                yield step, facet, np.array(some, np.int64), size_bytes


def _listed(vertices: list[int] | Ids) -> list[int]:
    return vertices if isinstance(vertices, list) else vertices.tolist()
