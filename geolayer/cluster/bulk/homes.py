"""Gives each vertex of a load its home."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final, Literal

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.bulk.findings import shown
from geolayer.cluster.bulk.intake import Intake
from geolayer.cluster.bulk.source import VertexBatch, sorted_distinct
from geolayer.cluster.items import Ids
from geolayer.cluster.policy import Policy
from geolayer.errors import InvalidInput

HOME_METHODS: Final = ("auto", "partition", "hash")
# METIS needs its graph in memory, so a larger one is partitioned by a random sample of this many edges.
PARTITIONED_EDGES_MAX: Final = 4_000_000
_VERTICES_PER_DC_MIN: Final = 8  # METIS cannot balance fewer
_UNDECIDED: Final = -1
_SEED: Final = 1

Homes = NDArray[np.int8]


@dataclass(frozen=True)
class HomeOptions:
    """With a `method` other than "auto", the homes that the input itself gives are ignored."""

    method: Literal["auto", "partition", "hash"] = "auto"
    property: str = ""
    dc_by_value: Mapping[str, str] = field(default_factory=dict)


class HomeChooser:
    """The cluster's rules come first, then the chosen property, then the input's own homes."""

    def __init__(self, options: HomeOptions, dcs: Sequence[str], policy: Policy) -> None:
        self._options, self._dcs, self._policy = options, dcs, policy
        self._shards = {dc.lower(): shard for shard, dc in enumerate(dcs)}
        self._property_seen = False
        if options.method not in HOME_METHODS:
            raise InvalidInput(f"homes cannot be {options.method!r}. Choose from: {', '.join(HOME_METHODS)}.")
        if options.dc_by_value and not options.property:
            raise InvalidInput("a map of values to DCs needs the property that holds them. Name it too.")
        for dc in options.dc_by_value.values():
            if dc.lower() not in self._shards:
                raise InvalidInput(f"there is no DC named {dc!r}. Choose from: {', '.join(dcs)}.")

    def stated_homes(self, batch: VertexBatch) -> Homes:
        homes = np.full(len(batch.names), _UNDECIDED, np.int8)
        if self._policy.home:
            codes = [0] * len(homes) if batch.label_codes is None else batch.label_codes.tolist()
            pairs = zip(codes, batch.properties, strict=True)
            self._fill(homes, [self._policy.home_for(batch.label_sets[c], own) for c, own in pairs], batch)
        if self._options.property:
            self._fill(homes, self._by_property(batch), batch)
        if batch.homes is not None and self._options.method == "auto":
            self._fill(homes, batch.homes, batch)
        return homes

    def complete(self, intake: Intake, homeless: str) -> Homes:
        """Home the rest: with their owners, or else by `homeless` unless the options say otherwise."""
        if self._options.property and not self._property_seen:
            raise InvalidInput(f"no vertex has the property {self._options.property!r} to be homed by.")
        homes, automatic = intake.homes.copy(), self._options.method == "auto"
        followers = (homes == _UNDECIDED) & (intake.owners >= 0) & automatic
        free = (homes == _UNDECIDED) & intake.kept & ~followers
        undecided = homes == _UNDECIDED
        homes[undecided] = intake.hashes[undecided] % len(self._dcs)
        if (homeless if automatic else self._options.method) == "partition" and free.any():
            _partition(homes, *_sampled_edges(intake, free), len(self._dcs))
        homes[followers] = homes[intake.owners[followers]]
        return homes

    def _by_property(self, batch: VertexBatch) -> list[str | None]:
        values = [own.get(self._options.property) for own in batch.properties]
        self._property_seen |= any(value is not None for value in values)
        texts = [None if value is None else str(value) for value in values]
        if not (dc_by_value := self._options.dc_by_value):
            return texts
        folded = {str(value).casefold(): dc for value, dc in dc_by_value.items()}
        return [text and (dc_by_value.get(text) or folded.get(text.casefold())) for text in texts]

    def _fill(self, homes: Homes, names: Sequence[str | None], batch: VertexBatch) -> None:
        unknown = -2
        shards = {name: self._shards.get(name.strip().lower(), unknown) for name in set(names) if name}
        stated = np.array([shards[name] if name else _UNDECIDED for name in names], np.int8)
        np.copyto(homes, stated, where=homes == _UNDECIDED)
        if homes[row := int(homes.argmin())] == unknown:
            raise InvalidInput(
                f"{batch.origin.place(row, 1)}: the home {shown(names[row])} is none of "
                f"{', '.join(self._dcs)}. Map a property's values to DCs (--home-by, --home), or let the "
                "graph be partitioned (--homes partition)."
            )


def _sampled_edges(intake: Intake, free: NDArray[np.bool_]) -> tuple[Ids, Ids]:
    """Of those that join two free vertices."""
    share, random = PARTITIONED_EDGES_MAX / max(intake.edge_count, 1), np.random.default_rng(_SEED)
    samples = [np.empty((2, 0), np.int32)]
    for rows in intake.edge_rows.batches():
        ends = np.stack([rows["source"].to_numpy(), rows["target"].to_numpy()])
        wanted = free[ends[0]] & free[ends[1]] & (ends[0] != ends[1]) & (random.random(len(rows)) < share)
        samples.append(ends[:, wanted])
    sources, targets = np.concatenate(samples, axis=1)
    return sources, targets


def _partition(homes: Homes, sources: Ids, targets: Ids, dc_count: int) -> None:
    """Give the vertices of these edges homes that cut few of them."""
    linked = np.zeros(len(homes), np.bool_)
    linked[sources] = linked[targets] = True
    count, numbers = int(linked.sum()), np.cumsum(linked) - 1
    if dc_count == 1 or count < dc_count * _VERTICES_PER_DC_MIN:
        return
    import pymetis

    sources, targets = numbers[sources], numbers[targets]
    pairs = sorted_distinct(np.concatenate([sources << 32 | targets, targets << 32 | sources]))
    starts = pairs.searchsorted(np.arange(count + 1) << 32)
    integer = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(starts.astype(integer), (pairs & 0xFFFFFFFF).astype(integer))
    del sources, targets, pairs
    parts = pymetis.part_graph(dc_count, adjacency, recursive=False, options=pymetis.Options(seed=_SEED))
    homes[linked] = parts.vertex_part
