"""Logged requests as columns, which is how the coordinator keeps, stores and sends them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.control import Access
from geolayer.cluster.items import Ids

_STEP_MAX: Final = np.iinfo(np.int16).max
_PART_BYTES_MAX: Final = np.iinfo(np.int32).max


class Accesses(msgspec.Struct, frozen=True):
    facets: list[str]
    # One value for each request.
    origin: NDArray[np.int8]
    is_write: NDArray[np.bool_]
    weight: NDArray[np.float64]
    slo_ms: NDArray[np.float64]  # 0 if it had none
    clock_s: NDArray[np.float64]  # on the history's clock
    lengths: Ids
    # `lengths[r]` values for each request in turn.
    vertices: Ids
    facet_codes: NDArray[np.int32]  # positions in `facets`
    steps: NDArray[np.int16]
    part_bytes: NDArray[np.int32] = np.zeros(0, np.int32)  # 0: the whole item

    def __post_init__(self) -> None:
        if not len(self.part_bytes):  # a stored log may lack them
            msgspec.structs.force_setattr(self, "part_bytes", np.zeros(len(self.vertices), np.int32))

    def __len__(self) -> int:
        return len(self.origin)

    @classmethod
    def of(cls, logged: Sequence[tuple[int, Access]] = (), clock_s: Sequence[float] = ()) -> Accesses:
        """`logged` pairs each access with the DC that it was made at."""
        touched = [part for _, access in logged for part in access.touched]
        facets = sorted({part.facet for part in touched})
        code_by_facet = {facet: code for code, facet in enumerate(facets)}
        sizes = np.array([len(part.vertices) for part in touched], np.int64)
        ends = np.cumsum([0, *[len(access.touched) for _, access in logged]])
        steps = np.array([part.step for part in touched], np.int64).clip(max=_STEP_MAX)
        part_bytes = np.array([part.part_bytes for part in touched], np.int64).clip(max=_PART_BYTES_MAX)
        return cls(
            facets,
            np.array([origin for origin, _ in logged], np.int8),
            np.array([access.op == "write" for _, access in logged], np.bool_),
            np.array([access.weight for _, access in logged], np.float64),
            np.array([access.slo_ms for _, access in logged], np.float64),
            np.array(clock_s, np.float64),
            np.diff(np.append(0, sizes.cumsum())[ends]),
            np.concatenate([np.zeros(0, np.int64), *[part.vertices for part in touched]]),
            np.repeat(np.array([code_by_facet[part.facet] for part in touched], np.int32), sizes),
            np.repeat(steps.astype(np.int16), sizes),
            np.repeat(part_bytes.astype(np.int32), sizes),
        )

    @classmethod
    def joined(cls, parts: Sequence[Accesses]) -> Accesses:
        if len(parts) <= 1:
            return parts[0] if parts else cls.of()
        facets = sorted({facet for part in parts for facet in part.facets})
        recoded = [msgspec.structs.replace(part, facet_codes=part.codes_in(facets)) for part in parts]
        columns = cls.__struct_fields__[1:]
        return cls(facets, *(np.concatenate([getattr(part, name) for part in recoded]) for name in columns))

    def codes_in(self, facets: list[str]) -> NDArray[np.int32]:
        """The position in `facets` of each touched item's facet, or -1."""
        code_by_facet = {facet: code for code, facet in enumerate(facets)}
        return np.array([code_by_facet.get(facet, -1) for facet in self.facets], np.int32)[self.facet_codes]

    def rows(self) -> Ids:
        """The request that each touched item belongs to."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def where(self, kept: NDArray[np.bool_]) -> Accesses:
        touches = np.repeat(kept, self.lengths)
        return Accesses(
            self.facets,
            self.origin[kept],
            self.is_write[kept],
            self.weight[kept],
            self.slo_ms[kept],
            self.clock_s[kept],
            self.lengths[kept],
            self.vertices[touches],
            self.facet_codes[touches],
            self.steps[touches],
            self.part_bytes[touches],
        )

    def weighted(self, weight: NDArray[np.float64]) -> Accesses:
        return msgspec.structs.replace(self, weight=weight)


class Sample(msgspec.Struct, frozen=True):
    """The history at one moment. A decayed weight over `observed_s` is a rate."""

    accesses: Accesses
    observed_s: float
    clock_s: float

    def where(self, kept: NDArray[np.bool_]) -> Sample:
        """Some of the requests, standing for the same total rate."""
        weight = self.accesses.weight
        share = float(weight[kept].sum() / weight.sum()) if kept.any() else 1.0
        return Sample(self.accesses.where(kept), self.observed_s * share, self.clock_s)
