"""Where a vertex's items are, and what in the plan, the policy and the log puts them there."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Final, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.control import FIND_VERTEX, FoundVertex, VertexKey
from geolayer.cluster.items import OUT, RECORD, shard_of
from geolayer.cluster.placement import ItemSet
from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer_coordinator.accesses import Accesses
from geolayer_coordinator.catalog import Catalog, State
from geolayer_coordinator.compression import copies_of
from geolayer_coordinator.fleet import Fleet
from geolayer_coordinator.history import History

VERTICES_MAX: Final = 5
FACETS_MAX: Final = 50
_INTEGER: Final = re.compile(r"-?[0-9]{1,19}")

Standing = Literal["home", "copy", "absent", "forbidden"]


class Place(msgspec.Struct, frozen=True):
    dc: str
    standing: Standing
    reads: float  # from this DC, decayed
    why: str


class ItemPlaces(msgspec.Struct, frozen=True):
    name: str
    writes: float
    places: list[Place]


class Whereabouts(msgspec.Struct, frozen=True):
    id: int
    labels: list[str]
    home: str
    items: list[ItemPlaces]


def find_whereabouts(
    label: str, key: str, text: str, catalog: Catalog, fleet: Fleet, history: History
) -> list[Whereabouts]:
    """`text` is the key's value, as a number or a string. With no label it is the vertex's own id."""
    state, topology = catalog.state, catalog.topology
    values: list[int | str] = [int(text)] if _INTEGER.fullmatch(text) and abs(int(text)) < 2**63 else []
    if label:
        values.append(text)
    elif not values or not 0 <= shard_of(int(text)) < len(topology):
        raise InvalidInput(f"{text!r} is not a vertex id. Give what id(v) returns, or a label and a key.")
    found = fleet.call_any(FIND_VERTEX, VertexKey(label, key, values)).vertices[:VERTICES_MAX]
    evidence = _Evidence(state, topology, copies_of(state.plan, len(topology)), history.sample().accesses)
    return [evidence.about(vertex) for vertex in found]


@dataclass(frozen=True)
class _Evidence:
    state: State
    topology: Topology
    copies_by_dc: list[ItemSet]
    accesses: Accesses

    def about(self, vertex: FoundVertex) -> Whereabouts:
        touches = np.flatnonzero(self.accesses.vertices == vertex.id)
        rows, codes = self.accesses.rows()[touches], self.accesses.facet_codes[touches]
        code_by_facet = {facet: code for code, facet in enumerate(self.accesses.facets)}
        items = [
            self._item(vertex, facet, rows[codes == code_by_facet.get(facet, -1)])
            for facet in (RECORD, *sorted(vertex.facets)[:FACETS_MAX])
        ]
        return Whereabouts(vertex.id, list(vertex.labels), self.topology.names[shard_of(vertex.id)], items)

    def _item(self, vertex: FoundVertex, facet: str, rows: NDArray[np.int64]) -> ItemPlaces:
        accesses, topology, home = self.accesses, self.topology, shard_of(vertex.id)
        is_write, weight = accesses.is_write[rows], accesses.weight[rows]
        reads = np.bincount(accesses.origin[rows], weight * ~is_write, len(topology)).tolist()
        writes = float(weight @ is_write)
        allowed = self.state.plan.policy.allowed_mask(topology, home, vertex.labels)
        holders = [
            dc
            for dc, copies in enumerate(self.copies_by_dc)
            if dc == home or (allowed >> dc & 1 and copies.has(vertex.id, facet))
        ]
        nearest = [holders[position] for position in topology.rtt_ms[:, holders].argmin(axis=1)]
        places = []
        for dc, name in enumerate(topology.names):
            source = f"{topology.names[nearest[dc]]}, {topology.rtt_ms[dc, nearest[dc]]:g} ms away"
            standing: Standing
            if dc == home:
                standing, why = "home", "Its home, which takes its writes."
            elif not allowed >> dc & 1:
                standing, why = "forbidden", f"A residency rule forbids a copy. Nearest: {source}."
            elif dc in holders:
                readers = [
                    topology.names[other] for other, near in enumerate(nearest) if near == dc and reads[other]
                ]
                standing, why = "copy", self._why_held(vertex.id, facet, dc, readers)
            else:
                standing, why = "absent", f"{self._why_absent(reads[dc], writes)} Nearest: {source}."
            places.append(Place(name, standing, reads[dc], why))
        return ItemPlaces(_item_name(facet), writes, places)

    def _why_held(self, vertex: int, facet: str, dc: int, readers: list[str]) -> str:
        by_rule = vertex not in self.copies_by_dc[dc].vertices_by_facet.get(facet, ())
        how = "A rule copies all like it" if by_rule else f"Chosen by {self.state.choice.strategy}"
        if readers:
            return f"{how}. It serves reads from {', '.join(readers)}."
        return f"{how}, though the log has no read that it serves."

    def _why_absent(self, reads: float, writes: float) -> str:
        if not self.state.plan.copies_by_dc:
            return "The plan has no copies."
        if not reads:
            return "Not read from here."
        return (
            f"Not chosen by {self.state.choice.strategy}: {reads:.1f} reads from here, {writes:.1f} writes."
        )


def _item_name(facet: str) -> str:
    if facet == RECORD:
        return "record"
    return f"{facet[1:]} {'out' if facet[0] == OUT else 'in'}"
